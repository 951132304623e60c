import csv
from pathlib import Path

import pytest

import bigtrace
from bigtrace.demo import MODEL, NOISE, OUTPUTS, RECORD, claimed
from bigtrace.errors import InputError

FOLDER = Path("bigtrace-demo")


def test_the_demo_runs_the_whole_job_and_its_commands_repeat_it(cli, monkeypatch):
    result = cli("demo", "--json").json
    assert result["status"] == "optimal"
    assert NOISE < result["rmse"] < 0.85 * result["bias_rmse"]
    assert list(Path().iterdir()) == [FOLDER]
    assert {path.name for path in FOLDER.iterdir()} == {*OUTPUTS, RECORD}
    report = Path(result["report"]).read_text(encoding="utf-8")
    assert f"Certified optimal at rank {result['rank']}" in report
    assert report.count("<svg") == 9

    again = cli("demo")
    assert (again.code, "warning" in again.err) == (0, False)
    assert again.out.splitlines()[-1].startswith(f"Wrote {FOLDER / 'report.html'}")
    monkeypatch.chdir(FOLDER)
    tables = {name: read_table(name) for name in ("predictions.csv", "recommendations.csv")}
    commands = [line.split()[2:] for line in again.out.splitlines() if line.startswith("$ ")]
    assert len(commands) == 6
    for command in commands:
        outcome = cli(*command)
        assert outcome.code == 0, outcome.err
    assert bigtrace.load(MODEL).certificate.objective == pytest.approx(result["objective"], 1e-5)
    for name, rows in tables.items():
        assert [row[:2] for row in read_table(name)] == [row[:2] for row in rows]


def read_table(name):
    with open(name, newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("mine", ["bigtrace-demo", "bigtrace-demo/notes.txt"])
def test_what_the_demo_did_not_make_is_left_alone(cli, mine):
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("mine")
    before = sorted(Path().rglob("*"))
    outcome = cli("demo")
    assert (outcome.code, "left untouched" in outcome.err) == (1, True)
    assert (sorted(Path().rglob("*")), Path(mine).read_text()) == (before, "mine")


def test_only_unchanged_outputs_are_replaced(tmp_path):
    folder = tmp_path / "demo"
    with pytest.raises(KeyboardInterrupt), claimed(folder):
        (folder / "ratings.csv").write_text("ours")
        raise KeyboardInterrupt
    (folder / "notes.txt").write_text("mine")
    with claimed(folder):
        pass
    for name, change in [
        ("report.html", lambda path: path.write_text("mine")),
        ("test.csv", lambda path: path.symlink_to(tmp_path / "elsewhere")),
        ("ratings.csv", lambda path: path.write_text("edited")),
    ]:
        change(folder / name)
        with pytest.raises(InputError, match=f"{name} is not as the demo left it"), claimed(folder):
            pass
        (folder / name).unlink()
