import shlex
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

import bigtrace
from tests import dense

Y = dense.noisy(60, 40, offset=3)
KEYS = {
    "status",
    "lam",
    "rank",
    "objective",
    "duality_gap",
    "relative_gap",
    "iterations",
    "seconds",
}


@pytest.fixture(autouse=True)
def ratings(tmp_path):
    pyarrow.csv.write_csv(dense.table(Y), tmp_path / "my ratings.csv")


def test_the_main_job_with_default_names(cli):
    assert cli("ingest", "my ratings.csv").code == 0
    result = cli("fit", "--rank-max", 30, "--lam", 5, "--json").json
    assert result.keys() >= KEYS
    model = bigtrace.load("bigtrace-model.zarr")
    dense.assert_certified(model, Y)
    assert result["objective"] == bigtrace.fit(Y, lam=5, rank_max=30).certificate.objective
    assert cli("predict", "my ratings.csv", "--json").json["count"] == np.isfinite(Y).sum()
    assert cli("export", "bigtrace-model.zarr", "-o", "factors.npz").code == 0
    assert np.load("factors.npz")["s"].tolist() == model.s.tolist()


@pytest.mark.parametrize("seed", range(4))
def test_the_printed_command_reproduces_the_choice(cli, seed):
    pyarrow.csv.write_csv(dense.table(dense.noisy(60, 40, offset=3, seed=seed)), "my ratings.csv")
    chosen = cli("fit", "my ratings.csv", "--json").json
    again = cli(*shlex.split(chosen["command"])[1:]).json
    assert again["objective"] == pytest.approx(chosen["objective"], rel=1e-6)
    assert again["rank"] == chosen["rank"] > 0
    text = cli("fit", "my ratings.csv").out
    assert "validation RMSE" in text
    assert text.count("  chosen") == 1


def test_a_rank_limit_saves_the_model_and_says_what_to_try(cli):
    done = cli("fit", "my ratings.csv", "--rank-max", 5, "--lam", 1e-5, "--json")
    assert done.json["status"] == "rank_limit"
    assert "will overfit" in done.err
    assert "larger --lam" in done.err
    assert not bigtrace.load("bigtrace-model.zarr").certificate.optimal


@pytest.mark.parametrize("command", ["fit", "path"])
@pytest.mark.parametrize(
    "args, words",
    [
        ([], "no bigtrace-store.zarr"),
        (["absent.csv"], "absent.csv"),
        (["my ratings.csv", "--value", "stars"], "stars"),
        (["infinite.csv"], "line 3"),
        (["my ratings.csv", "--tol", -1], "--tol"),
        (["my ratings.csv", "-o", "theirs"], "theirs"),
        (["my ratings.csv", "-o", "my ratings.csv"], "my ratings.csv"),
    ],
)
def test_errors_are_one_line_and_change_nothing(cli, command, args, words):
    Path("infinite.csv").write_text("user,item,rating\n1,1,2\n1,2,inf\n")
    Path("theirs").mkdir()
    Path("theirs/notes.txt").write_text("mine")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before, done = contents(), cli(command, *args)
    assert (done.code, done.out, done.err.count("\n")) == (1, "", 1)
    assert words in done.err
    assert contents() == before


def test_a_path_and_its_best_point(cli):
    grid = ["--lam-max", 40, "--lam-min", 5, "--ratio", 0.5]
    result = cli("path", "my ratings.csv", *grid, "--validation", "my ratings.csv", "--json").json
    assert [point["lam"] for point in result["points"]] == [40, 20, 10, 5]
    assert all(point.keys() >= KEYS for point in result["points"])
    assert result["iterations"] == sum(point["iterations"] for point in result["points"]) > 0
    error = cli("evaluate", "my ratings.csv", "-m", "bigtrace-path.zarr", "--json").json["rmse"]
    assert error == pytest.approx(result["points"][3]["validation_rmse"])


def test_a_mistyped_flag_gets_a_suggestion(cli):
    done = cli("fit", "--lambda", 5)
    assert done.code == 2
    assert "did you mean --lam? (see 'bigtrace fit --help')" in done.err


@pytest.mark.parametrize(
    "flags, words", [(["--bias-penalty", 2], "without --biases"), (["--resume"], "no checkpoint")]
)
def test_a_flag_that_does_nothing_is_pointed_out(cli, flags, words):
    done = cli("fit", "my ratings.csv", "--lam", 5, *flags)
    assert done.code == 0
    assert words in done.err


def test_ctrl_c_does_not_cost_the_earlier_model(cli, monkeypatch):
    cli("fit", "my ratings.csv", "--lam", 9, "-o", "model")
    monkeypatch.setattr("bigtrace.fitting.control.Control.stop", lambda self: "interrupted")
    assert "model.previous" in cli("fit", "my ratings.csv", "--lam", 5, "-o", "model").err
    assert bigtrace.load("model").certificate.status == "interrupted"
    dense.assert_certified(bigtrace.load("model.previous"), Y)


def test_nor_does_it_in_a_regression(cli, monkeypatch):
    np.save("x.npy", np.nan_to_num(Y))
    cli("regress", "x.npy", "x.npy", "--lam", 9, "-o", "model")
    monkeypatch.setattr("bigtrace.fitting.control.Control.stop", lambda self: "interrupted")
    cli("regress", "x.npy", "x.npy", "--lam", 5, "-o", "model")
    assert (bigtrace.load("model").lam, bigtrace.load("model.previous").lam) == (5, 9)
