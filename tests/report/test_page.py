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
from bigtrace.model.evaluation import Evaluation
from bigtrace.report import report_html
from tests.report.fitted import (
    PROOF,
    TRIALS,
    Regression,
    make_model,
    plots,
    start_path,
    unseen_entries,
    verdict,
)

FIT = ["Cost", "Duality gap", "σ₁ − λ"]
SEARCH = ["Validation error against λ", "Rank against λ", "Duality gap against λ"]
DATA = ["Singular values", "Entries per row", "Entries per column"]


def write_test(path, model, values=None, rows=range(1, 11)):
    values = model.predict(rows, 20) + 0.25 if values is None else values
    lines = [f"{row},20,{value}" for row, value in zip(rows, values, strict=True)]
    Path(path).write_text("\n".join(["user,item,rating", *lines]))


def test_a_fixed_lambda():
    page = report_html(make_model())
    assert plots(page) == DATA + FIT
    assert verdict(page, "certificate").startswith("Certified optimal at rank 4")
    assert "by more than 0.00016%. The tolerance was 0.001%." in verdict(page)
    assert "has not been measured" in verdict(page)


def test_an_automatic_fit():
    page = report_html(make_model(trials=TRIALS))
    assert plots(page) == DATA + SEARCH + FIT
    assert "RMSE was 0.8900" in verdict(page)
    assert "What to try" not in verdict(page)
    assert page.count("chosen: λ = 8") == page.count('">weighting 0.5</li>') == 3


def test_the_stated_bound_is_never_rounded_down():
    model = make_model(certificate=replace(PROOF, relative_gap=1.21e-6))
    assert "0.00013%" in verdict(report_html(model))


@pytest.mark.parametrize("status", [s for s in get_args(Status) if s != "optimal"])
def test_an_uncertified_fit_says_so(status):
    model = make_model(certificate=replace(PROOF, status=status, relative_gap=0.2))
    words = verdict(report_html(model))
    assert "Not certified at rank 4: " in words
    assert "up to 20% above" in words
    assert model.certificate.explain() in words
    assert "Not certified" in model._repr_html_()


@pytest.mark.parametrize(("absolute", "relative"), [(2469.0, 2.0), (np.inf, np.inf), (1, np.nan)])
def test_a_gap_that_bounds_nothing_is_no_percentage(absolute, relative):
    proof = replace(PROOF, status="interrupted", duality_gap=absolute, relative_gap=relative)
    assert "may lie far above" in verdict(report_html(make_model(certificate=proof)))


def test_a_search_that_was_cut_short_at_a_closed_gap():
    words = verdict(report_html(make_model(certificate=replace(PROOF, status="time_limit"))))
    assert "Not certified" in words and "search for λ did not finish" in words


def test_an_automatic_fit_that_ends_at_its_smallest_lam_gets_no_advice_on_it():
    trials = [replace(t, chosen=t.lam == 8) for t in TRIALS if t.weighting == 1 and t.lam >= 8]
    assert len(trials) > 1
    assert "smallest one tried" not in report_html(make_model(trials=trials))


def test_paths(tmp_path):
    page = report_html(start_path(tmp_path / "a").finish("the error rose"))
    assert plots(page) == DATA + SEARCH + FIT
    assert "at rank 2This is point 1, the best of a path with 3 of its 3" in verdict(page)
    assert "Stopped: the error rose" in page
    page = report_html(start_path(tmp_path / "b", [None, None]).finish("done"))
    assert plots(page) == DATA + SEARCH[1:] + FIT
    assert "point 1, the last" in verdict(page)
    assert "smallest one tried" in report_html(start_path(tmp_path / "c", [2, 1]).finish("done"))
    empty = PathWriter(tmp_path / "d").finish("interrupted")
    assert "0 points" in empty._repr_html_()
    with pytest.raises(InputError, match="no points"):
        report_html(empty)


def test_a_regression(tmp_path):
    page = report_html(Regression())
    assert plots(page) == ["Singular values", *FIT]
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
    model = make_model(value_range=(-50, 50), seen=None)
    model.save("bigtrace-model.zarr")
    write_test("test.csv", model)
    assert cli("report", "--test", "test.csv", "-o", "r.html", "--json").json == {
        "output": "r.html"
    }
    page = Path("r.html").read_text(encoding="utf-8")
    assert "On 10 test entries its error (RMSE) is 0.2500" in verdict(page)
    better = 1 - 0.25 / model.evaluate("test.csv").mean_rmse
    assert f"{better:.1%} better than the training mean" in verdict(page)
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


def with_validation(evaluation, **changes):
    model = make_model(**{"trials": TRIALS} | changes)
    model.validation = evaluation
    return report_html(model)


@pytest.mark.parametrize(
    ("rmse", "tone", "headline"),
    [(0.81, "good", "10.0% better"), (0.9, "bad", "the same as"), (0.99, "bad", "10.0% worse")],
)
def test_the_page_starts_with_the_error_beside_the_best_baseline(rmse, tone, headline):
    page = with_validation(Evaluation(rmse, 0.7, 500, 0, 1.2, 1.0, 0.9, 0.8))
    assert verdict(page, f"quality {tone}").startswith(f"Predicts {headline}")
    assert "biases only0.90000.8000training mean1.2001.000" in verdict(page)
    assert ("A simple baseline" in page) == (rmse > 0.9)


def test_a_ranked_choice_is_shown_beside_popularity():
    figures = {"recall": 0.3, "ndcg": 0.25, "coverage": 0.5}
    figures |= {f"popularity_{name}": value / 3 for name, value in figures.items()}
    trials = [
        replace(t, validation_rmse=None, validation_ndcg=1.2 - t.validation_rmse) for t in TRIALS
    ]
    proof = replace(PROOF, status="rank_limit", relative_gap=0.2)
    ranking = Evaluation(None, None, 500, 0, None, None, top=20, ranked_rows=30, **figures)
    page = with_validation(ranking, trials=trials, certificate=proof)
    assert verdict(page).startswith("Finds 3.0 times as many hits as popularity")
    assert "popularity0.1000.08317%" in verdict(page)
    assert "Validation NDCG against λ" in plots(page) and "RMSE" not in page
    assert "Not certified" in verdict(page) and "overfit" not in verdict(page)


def test_the_command_ranks_and_shows_titles(cli):
    model = make_model()
    model.save("bigtrace-model.zarr")
    unseen_entries(model).to_pandas().to_csv("test.csv", index=False)
    Path("titles.csv").write_text("id,title\n" + "".join(f"{k},<i>Film {k}\n" for k in range(21)))
    assert "--top needs held-out entries" in cli("report", "--top", 5).err
    assert cli("report", "--test", "test.csv", "--top", 5, "--labels", "titles.csv").code == 0
    page = Path("bigtrace-report.html").read_text(encoding="utf-8")
    assert "Ranking on test.csv" in page and "top 5 holds 100.0%" in verdict(page)
    assert page.count("&lt;i&gt;Film") == 20


@pytest.mark.filterwarnings("ignore::bigtrace.BigtraceWarning")
def test_a_test_on_the_training_data_earns_no_praise(tmp_path):
    model = make_model()
    pairs = model.recommend(model.row_ids, 20, include_seen=True).select(["row", "col", "score"])
    seen = pairs.join(model.recommend(model.row_ids, 20), ["row", "col"], join_type="left anti")
    model.report(tmp_path / "r.html", test=seen)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert verdict(page, "quality bad").startswith("This test repeats the training data")
