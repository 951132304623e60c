import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from bigtrace.certificate import Status, Step
from bigtrace.errors import InputError
from bigtrace.model import PathWriter
from bigtrace.report import report_html
from tests.report.fitted import PROOF, TRIALS, Regression, make_model, plots, start_path, verdict

FIT = ["Cost", "Duality gap", "σ₁ − λ"]
SEARCH = ["Validation error against λ", "Rank against λ", "Duality gap against λ"]
DATA = ["Singular values", "Entries per row", "Entries per column"]


def write_test(path, model, values=None, rows=range(1, 11)):
    values = model.predict(rows, 1) + 0.25 if values is None else values
    lines = [f"{row},1,{value}" for row, value in zip(rows, values, strict=True)]
    Path(path).write_text("\n".join(["user,item,rating", *lines]))


def test_a_fixed_lambda():
    page = report_html(make_model())
    assert plots(page) == FIT + DATA
    assert verdict(page).startswith("Certified optimal at rank 4")
    assert "by more than 0.00016%. The tolerance was 0.001%." in verdict(page)
    assert "has not been measured" in verdict(page)


def test_an_automatic_fit():
    page = report_html(make_model(trials=TRIALS))
    assert plots(page) == FIT + SEARCH + DATA
    assert "(RMSE) was 0.8900" in verdict(page)
    assert "What to try" not in verdict(page)
    assert page.count("chosen: λ = 8") == page.count('">biases, weighting 0.5</li>') == 3


def test_the_stated_bound_is_never_rounded_down():
    model = make_model(certificate=replace(PROOF, relative_gap=1.21e-6))
    assert "0.00013%" in verdict(report_html(model))


@pytest.mark.parametrize("status", [s for s in get_args(Status) if s != "optimal"])
def test_an_uncertified_fit_says_so_first(status):
    model = make_model(certificate=replace(PROOF, status=status, relative_gap=0.2))
    words = verdict(report_html(model))
    assert words.startswith("Not certified at rank 4: ")
    assert "up to 20% above" in words
    assert model.certificate.explain() in words
    assert "Not certified" in model._repr_html_()


@pytest.mark.parametrize(("absolute", "relative"), [(2469.0, 2.0), (np.inf, np.inf), (1, np.nan)])
def test_a_gap_that_bounds_nothing_is_no_percentage(absolute, relative):
    proof = replace(PROOF, status="interrupted", duality_gap=absolute, relative_gap=relative)
    assert "may lie far above" in verdict(report_html(make_model(certificate=proof)))


def test_a_search_that_was_cut_short_at_a_closed_gap():
    words = verdict(report_html(make_model(certificate=replace(PROOF, status="time_limit"))))
    assert words.startswith("Not certified") and "search for λ did not finish" in words


def test_paths(tmp_path):
    page = report_html(start_path(tmp_path / "a").finish("the error rose"))
    assert plots(page) == FIT + SEARCH + DATA
    assert "at rank 2This is point 1, the best of a path with 3 of its 3" in verdict(page)
    assert "Stopped: the error rose" in page
    page = report_html(start_path(tmp_path / "b", [None, None]).finish("done"))
    assert plots(page) == FIT + SEARCH[1:] + DATA
    assert "point 1, the last" in verdict(page)
    assert "smallest one tried" in report_html(start_path(tmp_path / "c", [2, 1]).finish("done"))
    empty = PathWriter(tmp_path / "d").finish("interrupted")
    assert "0 points" in empty._repr_html_()
    with pytest.raises(InputError, match="no points"):
        report_html(empty)


def test_a_regression(tmp_path):
    page = report_html(Regression())
    assert plots(page) == [*FIT, "Singular values"]
    assert "106 × 18 coefficients" in page
    assert "Certified optimal at rank 4" in Regression()._repr_html_()
    with pytest.raises(InputError, match="takes no test"):
        Regression().report(tmp_path / "r.html", test="test.csv")


@pytest.mark.parametrize(
    "history",
    [
        [],
        [Step(0, 0.0, 8.0, 0, 0.0, 0.0, 0.0)],
        [Step(0, 0.0, 8.0, 0, 5.0, np.inf, np.nan), Step(0, 0.0, 8.0, 1, 5.0, -1e-17, 8.0)],
        [Step(k, 0.0, 1e-9, k // 7, 10.0 ** (90 - k / 9), 0.9**k, 1e-9) for k in range(2000)],
    ],
)
def test_odd_histories_stay_inside_their_plots(history):
    page = report_html(make_model(rank=0, history=history))
    assert "no components" in verdict(page)
    numbers = re.findall(r' (?:cx|cy|y|width|height)="(.*?)"', page)
    numbers += " ".join(re.findall(' points="(.*?)"', page)).replace(",", " ").split()
    assert numbers
    assert all(0 <= float(number) <= 330 for number in numbers)


def test_the_command_measures_the_test_error_without_any_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    model = make_model(value_range=(-50, 50))
    model.save("bigtrace-model.zarr")
    write_test("test.csv", model)
    assert cli("report", "--test", "test.csv", "-o", "r.html", "--json").json == {
        "output": "r.html"
    }
    page = Path("r.html").read_text(encoding="utf-8")
    assert "On 10 test entries its error (RMSE) is 0.2500" in verdict(page)
    better = 1 - 0.25 / model.evaluate("test.csv").mean_rmse
    assert f"{better:.1%} better than predicting the training mean" in verdict(page)
    assert "What to try" not in verdict(page)
    assert str(Path.cwd()) not in page


def test_poor_predictions_get_advice(cli):
    model = make_model(row_bias=None, col_bias=None, bias_penalty=None, mean=0.0)
    model.save("bigtrace-model.zarr")
    write_test("test.csv", model, [3.1] * 10, range(26, 36))
    assert "warning" in cli("report", "--test", "test.csv").err
    words = verdict(Path("bigtrace-report.html").read_text(encoding="utf-8"))
    assert "predicts better. To do better, add --biases" in words
    assert "50% of the test entries have an id" in words


def test_a_data_file_is_not_overwritten(cli):
    make_model().save("bigtrace-model.zarr")
    Path("ratings.csv").write_text("mine")
    outcome = cli("report", "-o", "ratings.csv")
    assert (outcome.code, Path("ratings.csv").read_text()) == (1, "mine")
    assert "not an .html file" in outcome.err
