"""What people expect of any command line, and what a terminal shows in place of CSV."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from bigtrace.cli import output
from tests.report.fitted import make_model, start_path

NAMES = {"row": "userId", "col": "[b]film", "value": "stars"}


@pytest.fixture
def model(cli):
    model = make_model(column_names=NAMES)
    model.save("bigtrace-model.zarr")
    Path("test.csv").write_text("userId,film,stars\n1,19,4\n2,20,3\n")
    return model


@pytest.fixture
def screen(cli, monkeypatch):
    """Run a command with standard output on a terminal, and return the cells of its lines."""
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "80")

    def run(*args):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        outcome = cli(*args)
        assert outcome.code == 0, outcome.err
        lines = [line.strip() for line in outcome.out.splitlines() if line.strip("─ ")]
        return [re.split(r"\s\s+", line) for line in lines]

    return run


def test_the_bare_command_prints_help(cli):
    assert cli() == cli("--help")
    assert (cli().code, "recommend" in cli().out) == (0, True)


@pytest.mark.parametrize(
    ("typed", "meant"), [("recomend", "recommend"), ("FIT", "fit"), ("impute", "complete")]
)
def test_a_mistyped_command_gets_a_suggestion(cli, typed, meant):
    outcome = cli(typed, "data.csv")
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
    assert f"did you mean 'bigtrace {meant}'?" in outcome.err


def test_info_and_export_take_the_model_flag(cli):
    make_model(rank=2).save("other.zarr")
    assert cli("info", "-m", "other.zarr", "--json").json["rank"] == 2
    assert cli("export", "-m", "other.zarr", "-o", "factors.npz").out == "Wrote factors.npz\n"
    assert cli("info", "a.zarr", "-m", "other.zarr").code == 2


def test_tables_have_the_users_names_and_rounded_numbers(screen, model):
    header, first, _ = screen("predict", "test.csv")
    assert header == ["userId", "[b]film", "predicted stars"]
    assert first == ["1", "19", f"{model.predict(1, 19):.3f}"]
    assert screen("recommend", 1)[0] == ["userId", "rank", "[b]film", "predicted stars"]
    assert screen("recommend", "--similar", 1)[0] == ["rank", "[b]film", "similarity"]
    assert ["predicting stars", "RMSE", "MAE"] in screen("evaluate", "test.csv")
    assert screen("info")[-1][:3] == ["columns", "[b]film", "20"]
    assert screen("recommend", 1, 99)[-1][-1] == "yes"
    assert screen("predict", "test.csv", "-o", "-")[0] == ["row,col,prediction,unknown"]


def test_a_paths_table_marks_its_best_point(screen, tmp_path):
    start_path(tmp_path / "path.zarr").finish("done")
    assert [line[-1] for line in screen("info", "path.zarr")[1:4]] == ["optimal", "best", "optimal"]


def test_a_long_table_is_cut_and_says_so(cli, model, monkeypatch):
    monkeypatch.setattr(output, "MAX_SHOWN_LINES", 4)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    outcome = cli("recommend", "--all", "--top", 2)
    assert (outcome.out.count("\n"), "first 4 of 60 lines" in outcome.err) == (6, True)


def test_help_and_pipes_do_not_import_rich(model):
    script = """
import sys
from bigtrace.cli.main import build_parser, main
build_parser().format_help()
assert not {"rich", "numpy"} & set(sys.modules)
for line in ("predict test.csv", "evaluate test.csv", "recommend 1", "info"):
    assert main(line.split()) == 0 and "rich" not in sys.modules, line
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
