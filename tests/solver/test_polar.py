"""The polar geometry through the public interface."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigtrace


def planted(rows, cols, strengths, noise=0.0):
    """The full matrix, and a copy with 40% of its entries missing."""
    rng = np.random.default_rng(0)
    full = rng.standard_normal((rows, len(strengths))) * strengths
    full = full @ rng.standard_normal((len(strengths), cols))
    seen = full + noise * rng.standard_normal(full.shape)
    return full, np.where(rng.random(full.shape) < 0.6, seen, np.nan)


def low_rank(model):
    return model.U * model.s @ model.V.T


@pytest.fixture(scope="module")
def noisy():
    return planted(40, 55, [2, 1, 0.5], noise=0.5)[1] + 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"biases": True},
        {"weighting": 1.0},
        {"biases": True, "weighting": 0.5, "threads": 2},
        {"rank_start": 5, "threads": 2},
        {"lam": 1e4, "biases": True},
    ],
    ids=str,
)
def test_same_optimum_as_balanced(noisy, options):
    options = {"lam": 5.0, "tol": 1e-9, **options}
    polar, balanced = (bigtrace.fit(noisy, geometry=g, **options) for g in ("polar", "balanced"))
    assert polar.certificate.optimal
    assert polar.rank == balanced.rank
    assert (polar.rank > 5) == (polar.lam == 5)
    assert polar.certificate.objective == pytest.approx(balanced.certificate.objective, rel=2e-9)
    assert_allclose(low_rank(polar), low_rank(balanced), atol=1e-4)
    if options.get("biases"):
        assert_allclose(polar.row_bias, balanced.row_bias, atol=1e-4)
        assert_allclose(polar.col_bias, balanced.col_bias, atol=1e-4)


def test_weighted_optimum_meets_the_convex_conditions(noisy):
    rows, cols = np.nonzero(~np.isnan(noisy))
    weights = np.random.default_rng(1).uniform(0.1, 3, len(rows))
    table = {"row": rows, "col": cols, "value": noisy[rows, cols], "weight": weights}
    model = bigtrace.fit(table, lam=8, tol=1e-9, geometry="polar", weight="weight")
    S = np.zeros(noisy.shape)
    S[rows, cols] = 2 * weights * (low_rank(model)[rows, cols] - noisy[rows, cols])
    assert model.rank > 3
    assert_allclose(S @ model.V, -8 * model.U, atol=1e-5)
    assert np.linalg.norm(S, 2) <= 8 * (1 + 1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (7, 5)])
def test_a_full_matrix_has_its_singular_values_shrunk(shape):
    values = np.random.default_rng(0).standard_normal(shape)
    U, s, Vt = np.linalg.svd(values, full_matrices=False)
    model = bigtrace.fit(values, lam=0.02, tol=1e-9, geometry="polar")
    assert_allclose(low_rank(model), U * (s - 0.01) @ Vt, atol=1e-6)


def test_rank_grows_by_one_and_the_cost_falls(noisy):
    history = bigtrace.fit(noisy, lam=5, geometry="polar").history
    growths = [(a, b) for a, b in pairwise(history) if b.rank > a.rank]
    assert len(growths) > 5
    assert all(b.rank == a.rank + 1 for a, b in growths)
    assert all(b.cost < a.cost for a, b in growths if a.lam == b.lam)


def test_recovers_components_of_very_different_sizes():
    full, seen = planted(60, 50, [1, 1e-2, 1e-4])
    model = bigtrace.fit(seen, lam=1e-6, geometry="polar")
    assert model.rank == 3
    assert np.linalg.norm(low_rank(model) - full) < 1e-7 * np.linalg.norm(full)


def test_path_is_certified_and_the_predictor_helps():
    seen = planted(40, 30, [2, 1.5, 1])[1]
    grid = {"lam_max": 20, "lam_min": 4, "ratio": 0.9}
    predicted = bigtrace.path(seen, geometry="polar", **grid)
    warm = bigtrace.path(seen, geometry="polar", predictor=False, **grid)
    balanced = bigtrace.path(seen, **grid)
    for ours, theirs in zip(predicted.points, balanced.points, strict=True):
        assert ours.optimal
        assert ours.objective == pytest.approx(theirs.objective, rel=2e-5)
    assert predicted.iterations < warm.iterations
    inaccuracy = [
        result.model(-1).history[0].cost - result.points[-1].objective
        for result in (predicted, warm)
    ]
    assert inaccuracy[0] < inaccuracy[1] / 100
