"""Reports on what the solver itself produces."""

from dataclasses import replace

import numpy as np
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, UncertifiedWarning
from bigtrace.report import report_html
from bigtrace.report.plots import PLOTS
from bigtrace.report.subject import Subject
from data_tools.synthetic import paper
from tests.report.fitted import plots, verdict


@pytest.fixture(scope="module")
def data():
    return paper(80, 50, 4, entries=2400, noise=0.3).tables()


def test_the_plots_follow_a_fit_from_start_to_end(data):
    model = bigtrace.fit(data[0], lam=4)
    gap, cost = (PLOTS[kind](Subject.of(model)) for kind in ("gap", "cost"))
    points, proof = gap.series[0].points, model.certificate
    assert points[0][0] < proof.iterations / 2
    assert points[-1] == (proof.iterations, proof.relative_gap)
    marks = [rule.at for rule in cost.verticals]
    assert (marks, cost.verticals[-1].label) == (sorted(set(marks)), str(model.rank))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lam": 4, "gap_tol": 100, "tol": 1e-12}, "another stopping rule"),
        ({"lam": 4, "max_time": 1e-9}, "ran out of time"),
        ({"lam": 1e-5, "rank_max": 2}, "may lie far above the best possible"),
    ],
)
def test_fits_that_end_early(data, options, words):
    with pytest.warns(UncertifiedWarning):
        page = report_html(bigtrace.fit(data[0], **options))
    assert verdict(page, "certificate").startswith("Not certified") and words in verdict(page)


def test_an_automatic_fit_claims_only_what_it_measured(data):
    model = bigtrace.fit(data[0])
    page = report_html(model)
    assert len(plots(page)) == 9
    assert "the chosen trial's" in verdict(page) and "Fit time" not in verdict(page)
    assert "--rank-max" not in verdict(page)
    model.certificate = replace(model.certificate, lam=2 * model.lam)
    assert "so a larger one was fitted" in verdict(report_html(model))


def test_a_best_point_at_the_rank_limit_is_not_said_to_overfit(data):
    with pytest.warns(BigtraceWarning, match="stopped early"):
        path = bigtrace.path(data[0], validation=data[1], ratio=0.5, rank_max=3)
    words = verdict(report_html(path))
    assert "needs a rank above 3. Raise --rank-max" in words and "overfit" not in words


def test_a_point_of_a_path_without_validation_is_not_called_best(data):
    path = bigtrace.path(data[0], lams=[1e4, 20])
    for k in range(2):
        words = verdict(report_html(path.model(k)))
        assert "held-out error" not in words and "best λ" not in words


def test_a_logistic_fit_reports_its_signs(data, tmp_path):
    train, test = (t.to_pandas().assign(value=np.sign(t["value"].to_numpy())) for t in data)
    model = bigtrace.fit(train, lam=2, loss="logistic")
    model.report(tmp_path / "r.html", test=test)
    right = np.mean(np.sign(model.predict(test["row"], test["col"])) == test["value"])
    words = verdict((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert f"{right:.1%} of the signs" in words
