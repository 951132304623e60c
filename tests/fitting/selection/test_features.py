"""The automatic fit's use of features, and what must not change its choice."""

import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems import completion
from bigtrace.fitting.problems.settings import Problem
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.plan import BudgetTooSmall
from tests import dense


@pytest.fixture(scope="module")
def ratings():
    """Training and test ratings by people who mostly rate what they like."""
    rng = np.random.default_rng(0)
    taste = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 200)) / np.sqrt(3)
    seen = rng.random(taste.shape) < 0.2 / (1 + np.exp(-2 * taste))
    Y, held = 3 + 0.6 * taste + rng.normal(0, 0.7, taste.shape), rng.random(taste.shape) < 0.2
    return [dense.table(np.where(seen & part, Y, np.nan)) for part in (~held, held)]


@pytest.fixture(scope="module")
def model(ratings):
    return bigtrace.fit(ratings[0], threads=1)


def test_a_pattern_that_helps_is_kept_and_its_settings_reproduce_the_model(ratings, model):
    train, test = ratings
    without = bigtrace.fit(train, pattern=0)
    assert model.certificate.optimal and model.chosen["pattern"] > 0
    assert model.evaluate(test).rmse < 0.99 * without.evaluate(test).rmse
    again = bigtrace.fit(train, **model.chosen)
    assert again.certificate.objective == pytest.approx(model.certificate.objective, rel=1e-5)


def test_a_pattern_that_says_nothing_is_left_out():
    assert "pattern" not in bigtrace.fit(dense.noisy(300, 150, share=0.2, noise=1.0)).chosen


def test_the_choice_does_not_depend_on_the_threads(ratings, model):
    for threads in (2, 3):
        assert bigtrace.fit(ratings[0], threads=threads).chosen == model.chosen


def test_nothing_of_the_held_out_entries_reaches_the_features(ratings):
    """The features are those of a store that never had these entries."""
    store, holdout = bigtrace.ingest(ratings[0]), Holdout(0.1, 0)

    def features(store, holdout):
        problem = Problem(biases=True, weighting=0.5, pattern=0.5)
        parts = problem, Options(threads=2, tol=1e-9), Control(), Checkpoint()
        with completion.CompletionFitter(store, *parts) as fitter:
            fitter.use(problem.variant(), holdout, None)
            fitter.learn_from(fitter.solve_closely(25.0), 25.0)
            held = holdout and fitter.held_entries()
            patterns = [side.features for side in fitter.features.patterns(fitter.data_term)]
            return held, [*fitter.features.orientation.to_ids(*patterns), fitter.features.learned]

    held, before = features(store, holdout)
    table = ratings[0].to_pandas().set_index(["row", "col"])
    pairs = list(zip(held.long, store.short_order[held.short], strict=True))
    # Other values at the held-out entries change nothing at all.
    table.loc[pairs, "value"] += 3
    _, after = features(bigtrace.ingest(pa.Table.from_pandas(table.reset_index())), holdout)
    for first, second in zip(before, after, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-3)
    # Without those entries the leading patterns are the same, and with them they are not.
    _, dropped = features(bigtrace.ingest(table.drop(pairs).reset_index()), None)
    _, whole = features(store, None)
    for own, same, leaky in zip(before[:2], dropped, whole, strict=False):
        leading = [side[:, :3] @ side[:, :3].T for side in (own, same, leaky)]
        distances = [np.linalg.norm(leading[0] - other) for other in leading[1:]]
        assert distances[0] < 0.2 * distances[1]


def test_without_room_for_features_the_search_goes_on_and_says_so(ratings, monkeypatch):
    def plan(store, count, rank_max, memory, extras, planned=completion.plan_threads):
        if extras.long_features:
            raise BudgetTooSmall("no room")
        return planned(store, count, rank_max, memory, extras)

    monkeypatch.setattr(completion, "plan_threads", plan)
    with pytest.warns(bigtrace.BigtraceWarning, match="too little memory for pattern"):
        model = bigtrace.fit(ratings[0])
    assert model.certificate.optimal and not {"pattern", "reweight"} & set(model.chosen)


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_panel_is_fitted_to_its_noise(seed):
    """Strong biases lower λ_max, and what they leave is signal that falls along with λ."""
    rng = np.random.default_rng(seed)
    truth = np.outer(rng.uniform(2, 70, 30), np.linspace(1, 1.5, 20)) + rng.normal(size=(30, 20))
    blank = rng.random(truth.shape) < 0.2
    model = bigtrace.fit(np.where(blank, np.nan, truth))
    assert model.evaluate(dense.table(np.where(blank, truth, np.nan))).rmse < 1.3


def test_a_time_limit_leaves_time_for_the_last_solve(ratings, model, monkeypatch):
    def remaining(control):
        return 0.0 if "tuning" in control.label else np.inf

    monkeypatch.setattr(Control, "remaining", remaining)
    with pytest.warns(bigtrace.BigtraceWarning, match="to leave time for the last solve"):
        hurried = bigtrace.fit(ratings[0], max_time=1e6)
    assert hurried.certificate.optimal and len(hurried.trials) < len(model.trials)
