import shlex

import numpy as np
import pyarrow.csv
import pytest

import bigtrace
from bigtrace.errors import DiagnosticWarning, UncertifiedWarning
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.implicit import ImplicitFitter
from bigtrace.fitting.problems.settings import Problem
from bigtrace.fitting.selection import implicit, implicit_ranking
from bigtrace.fitting.selection.implicit_trials import RankingSearch
from bigtrace.objectives.holdout import Holdout
from tests import clicks
from tests.clicks import DenseProblem

ALL = clicks.counts(300, 200, groups=10, liked=0.6, other=0.02)
HELD = np.random.default_rng(5).random(ALL.shape) < 0.1
TRAIN, TEST = ALL * ~HELD, ALL * HELD


def pairs(counts):
    return clicks.table(counts).select(["row", "col"])


@pytest.fixture(scope="module")
def model():
    return bigtrace.fit(pairs(TRAIN), threads=1)


def test_bare_pairs_give_a_certified_model_that_beats_popularity(model):
    H = model.col_features and model.col_features.matrix
    problem = DenseProblem(
        1.0 * (TRAIN > 0), model.unobserved_weight, model.lam, model.weighting, H=H
    )
    problem.assert_certifies(model)
    result = model.evaluate(pairs(TEST), top=20)
    assert result.recall > 2.5 * result.popularity_recall
    (chosen,) = (trial for trial in model.trials if trial.chosen)
    assert model.validation.ndcg == chosen.validation_ndcg > model.validation.popularity_ndcg


def test_the_choice_is_the_same_on_any_number_of_threads(model):
    assert bigtrace.fit(pairs(TRAIN), threads=3).chosen == model.chosen


def test_the_printed_command_gives_the_same_model(cli):
    pyarrow.csv.write_csv(pairs(TRAIN), "clicks.csv")
    result = cli("fit", "clicks.csv", "--reweight", 1.5, "--weighting", 0.4, "--json").json
    first = bigtrace.load(result["output"])
    assert {trial.weighting for trial in first.trials} == {0.4}
    assert first.chosen["reweight"] == 1.5
    again = bigtrace.load(cli(*shlex.split(result["command"])[1:]).json["output"])
    assert not again.trials
    np.testing.assert_allclose(clicks.dense(again), clicks.dense(first), atol=5e-3)


def test_recall_is_not_given_up_for_a_certificate():
    with pytest.warns(UncertifiedWarning, match="rank above 6"):
        model = bigtrace.fit(pairs(TRAIN), rank_max=6)
    assert (model.certificate.status, model.rank, model.chosen["rank_max"]) == ("rank_limit", 6, 6)
    free = max(trial.validation_ndcg for trial in model.trials if trial.rank < 6)
    assert model.validation.ndcg > 1.1 * free
    problem = DenseProblem(1.0 * (TRAIN > 0), model.unobserved_weight, model.lam, model.weighting)
    assert problem.objective_and_gap(clicks.dense(model))[1] <= model.certificate.duality_gap


def test_the_rank_limit_doubles_while_that_pays(monkeypatch, model):
    monkeypatch.setattr(implicit, "FIRST_RANK_CAP", 3)
    grown = bigtrace.fit(pairs(TRAIN))
    assert grown.rank > 6 and grown.validation.ndcg > 0.97 * model.validation.ndcg


def test_counts_are_used_if_they_tell_taste_from_accident():
    liked = np.arange(300)[:, None] % 10 == np.arange(200) % 10
    counts = (clicks.counts(300, 200, groups=10, liked=0.3, other=0.05) > 0) * (1 + 99 * liked)
    assert bigtrace.fit(clicks.table(counts), implicit=True).chosen["confidence"] > 0


def test_pairs_without_tastes_are_warned_of():
    chance = np.linspace(0.9, 0.1, 60) ** 4
    seen = np.random.default_rng(0).random((400, 60)) < chance / 4
    with pytest.warns(DiagnosticWarning, match="no better than a list of the most popular"):
        assert bigtrace.fit(pairs(seen)).rank > 0


def test_a_rating_setting_or_a_refusal_keeps_ones_explicit():
    for settings in ({"implicit": False}, {"biases": True}):
        with pytest.warns(match="every value is 1"):
            assert not bigtrace.fit(clicks.table(TRAIN > 0), **settings).implicit


def test_an_interrupted_search_resumes_to_the_same_choice(tmp_path, monkeypatch, model):
    settings = {"checkpoint": tmp_path / "checkpoint", "threads": 1}

    def announce(search):
        if len(search.results) == 5:
            monkeypatch.setattr(search.fitter.control, "stop", lambda: "time_limit")

    with monkeypatch.context() as patch, pytest.warns(UncertifiedWarning):
        patch.setattr(RankingSearch, "announce", announce)
        cut = bigtrace.fit(pairs(TRAIN), **settings)
    assert len(cut.trials) == 5
    resumed = bigtrace.fit(pairs(TRAIN), resume=True, **settings)
    assert resumed.trials[4].validation_ndcg == cut.trials[4].validation_ndcg
    assert resumed.chosen == model.chosen and resumed.validation.ndcg > 0


@pytest.mark.parametrize("counts", [TRAIN, TRAIN.T], ids=["tall", "wide"])
def test_held_out_lists_match_a_dense_ranking(counts, monkeypatch):
    monkeypatch.setattr(implicit_ranking, "MIN_ROWS", 50)
    monkeypatch.setattr(implicit_ranking, "MAX_ROWS", 50)
    store, rng = bigtrace.ingest(pairs(counts)), np.random.default_rng(0)
    parts = Problem(implicit=True), Options(threads=3), Control(), Checkpoint()
    with ImplicitFitter(store, *parts) as fitter:
        fitter.use(fitter.variant, Holdout(0.2, 0), None)
        lists = fitter.on_data_term(lambda term: implicit_ranking.HeldOutLists(term, 0))
        entries = fitter.data_term.held
    held = np.zeros(counts.shape, bool)
    (held.T if store.transposed else held)[entries.long, store.short_order[entries.short]] = True
    U, V = (rng.standard_normal((size, 4)) for size in counts.shape)
    scores = np.where((counts > 0) & ~held, -np.inf, U @ V.T)[lists._rows]
    hits = np.take_along_axis(held[lists._rows], np.argsort(-scores)[:, :20], axis=1)
    sums = lists.judge(Estimate(U, np.ones(4), V, 1.0))
    assert sums.rows == 50
    assert sums.recall == pytest.approx(np.mean(hits.sum(1) / held[lists._rows].sum(1)))
