"""The step on the core, and the exact test of σ₁ that follows it."""

import numpy as np
import pytest

import bigtrace
from bigtrace.solver import certification, decisions
from tests import clicks, dense

pytestmark = pytest.mark.filterwarnings("ignore::bigtrace.errors.DiagnosticWarning")


@pytest.fixture
def closed_by_core(monkeypatch):
    """Let small problems take the step. The list says of each attempt whether it ended a solve."""
    outcomes, close = [], certification._close_by_core

    def spy(*args):
        status = close(*args)
        outcomes.append(status is not None)
        return status

    monkeypatch.setattr(decisions, "MIN_CORE_ELEMENTS", 0)
    monkeypatch.setattr(certification, "_close_by_core", spy)
    return outcomes


@pytest.mark.parametrize("cols", [50, 120])
@pytest.mark.parametrize("variant", [{}, {"biases": True, "weighting": 0.5}])
def test_its_gap_is_a_true_bound(closed_by_core, cols, variant):
    for seed in range(3):
        Y = dense.noisy(200, cols, share=0.2, noise=1.0, seed=seed)
        dense.assert_certified(bigtrace.fit(Y, lam=13, seed=seed, **variant), Y)
    assert any(closed_by_core)


def test_its_gap_is_a_true_bound_for_clicks(closed_by_core):
    counts = clicks.counts(150, 110, liked=0.3, other=0.03)
    model = bigtrace.fit(clicks.table(counts), lam=7, unobserved_weight=0.2, weighting=0.5)
    clicks.DenseProblem(clicks.confidences(counts, 1), 0.2, 7, 0.5).assert_certifies(model)
    assert any(closed_by_core)


def test_a_wrong_step_is_never_certified(closed_by_core, monkeypatch):
    def too_long(loss, point, *rest):
        return certification.correct_core.__wrapped__(loss, point, 0.99 * rest[0], *rest[1:])

    too_long.__wrapped__ = certification.correct_core
    monkeypatch.setattr(certification, "correct_core", too_long)
    Y = dense.noisy(200, 120, share=0.2, noise=1.0)
    dense.assert_certified(bigtrace.fit(Y, lam=13), Y)
    assert closed_by_core and not any(closed_by_core)


def test_it_is_taken_only_where_it_pays():
    large, small = (10**5, 1000), (30, 20)
    assert decisions.core_step_goal(1e-6, large, 10, 0.1) == pytest.approx(np.sqrt(1e-6))
    assert decisions.core_step_goal(0.1, large, 10, 0.1) == decisions.MAX_CORE_STATIONARITY
    for tol, shape, stiffness in ((1e-9, large, 0.1), (1e-6, small, 0.1), (1e-6, large, 2.0)):
        assert decisions.core_step_goal(tol, shape, 10, stiffness) == 0


def test_it_is_not_taken_where_a_dense_check_of_its_result_would_be_out_of_reach():
    assert decisions.core_step_goal(1e-6, (10**5, 10**4), 10, 0.1) == 0
