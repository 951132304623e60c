import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bigtrace
from tests.objectives.regressions import problem


@pytest.fixture
def data(cli):
    X, Y, _ = problem(60, 4, 3, noise=1)
    genes = pd.Index([f"g{i}" for i in range(60)], name="gene")
    x, y = pd.DataFrame(X, genes, list("abcd")), pd.DataFrame(Y + 5, genes, ["u", "=v", "w"])
    x.to_csv("x.csv")
    y.to_csv("y.csv")
    return x, y


def test_regress_and_every_command_on_its_model(cli, data):
    x, y = data
    fitted = cli("regress", "x.csv", "y.csv", "--lam", 30, "--intercept", "--json").json
    assert (fitted["status"], fitted["predictors"], fitted["responses"]) == ("optimal", 4, 3)
    assert cli("info", "--json").json["objective"] == fitted["objective"]
    model = bigtrace.load("bigtrace-model.zarr")
    want = x.to_numpy() @ model.coef + model.intercept

    x[list("dcab")].assign(extra=1.5).to_csv("new.csv")
    assert cli("predict", "new.csv", "-o", "out.parquet", "--json").json["count"] == 60
    out = pd.read_parquet("out.parquet").set_index("gene")
    assert (list(out), list(out.index)) == (list(y), list(y.index))
    assert out.to_numpy() == pytest.approx(want)
    assert cli("predict", "x.csv").out.startswith("gene,u,'=v,w\ng0,")

    errors = cli("evaluate", "x.csv", "y.csv", "--json").json
    assert errors["rmse"] == pytest.approx(np.sqrt(np.mean((want - y.to_numpy()) ** 2)))
    assert errors["mean_mae"] == pytest.approx((y - y.mean()).abs().to_numpy().mean())
    assert "60 observations" in cli("evaluate", "x.csv", "y.csv").out

    for name in ("w.npz", "w.csv"):
        assert cli("export", "bigtrace-model.zarr", "-o", name).code == 0
    with np.load("w.npz") as saved:
        assert saved["U"] * saved["s"] @ saved["V"].T == pytest.approx(model.coef)
        assert saved["x_names"].tolist() == list("abcd")
    table = pd.read_csv("w.csv", index_col=0).to_numpy()
    assert table == pytest.approx(np.vstack([model.intercept, model.coef]))

    assert cli("report").code == 0
    assert "Regression with 4 × 3 coefficients" in Path("bigtrace-report.html").read_text("utf-8")
    x.drop(columns="c").to_csv("short.csv")
    for command, message in (
        ("recommend g1", "is a regression model"),
        ("evaluate x.csv", "two files, X and then Y"),
        ("predict short.csv", "has no column 'c'"),
        ("predict x.csv --clip", "--clip is for completion"),
    ):
        done = cli(*command.split())
        assert (done.code, done.out) == (1, "")
        assert message in done.err


@pytest.mark.parametrize("more", [[], ["--validation", "x.csv", "y.csv"]])
def test_the_printed_command_gives_the_chosen_model(cli, data, more):
    done = cli("regress", "x.csv", "y.csv", *more, "--intercept")
    assert "validation RMSE" in done.out
    assert "  chosen" in done.out
    chosen = bigtrace.load("bigtrace-model.zarr").certificate
    words = shlex.split(done.out.partition("without the search: ")[2].splitlines()[0])
    again = cli(*words[1:], "--json").json
    assert again["lam"] == chosen.lam
    assert again["objective"] == pytest.approx(chosen.objective, rel=1e-5)


def test_path(cli, data):
    flags = "--path", "--lams", "300,30,3", "--validation", "x.csv", "y.csv", "--json"
    path = cli("regress", "x.csv", "y.csv", *flags).json
    assert ([point["lam"] for point in path["points"]], path["best"]) == ([300, 30, 3], 2)
    errors = cli("evaluate", "x.csv", "y.csv", "-m", "bigtrace-path.zarr", "--json").json
    assert errors["rmse"] == pytest.approx(path["points"][2]["validation_rmse"])
    assert cli("regress", "x.csv", "y.csv", *flags, "--resume").json == path
    assert cli("report", "-m", "bigtrace-path.zarr").code == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("x.csv y.csv --ratio 0.5", "--ratio needs --path"),
        ("x.csv y.csv --path --lam 1", "--lam is for one fit"),
        ("x.csv y.csv --path --lams 1,2", "must fall"),
        ("x.csv y.csv --path --lam-min 1e9", "above the start of the grid"),
        ("x.csv short.csv --lam 1", "X (x.csv) has 60 rows and Y (short.csv) has 50"),
        ("x.csv gap.csv --lam 1", "line 9"),
        ("x.csv absent.csv", "absent.csv"),
        ("- -", "only one of the files"),
    ],
)
def test_bad_input_gets_one_line(cli, data, command, message):
    y = data[1]
    y[:50].to_csv("short.csv")
    y.iloc[7, 0] = np.nan
    y.to_csv("gap.csv")
    done = cli("regress", *command.split(), "-q")
    assert (done.code, done.err.count("\n")) == (1, 1)
    assert message in done.err
    assert not list(Path().glob("bigtrace-*"))
