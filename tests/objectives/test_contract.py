"""What the solver relies on, for every objective. Add a new one to `OBJECTIVES`.

Each is built on several shards. Nothing here knows a formula: the gradient S is read off through
`rmatmat`, and everything else is checked against S and against the values.
"""

from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

import bigtrace
from bigtrace.kernels import layout
from bigtrace.objectives.base import Point
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.composition import compose
from bigtrace.objectives.confidence import Confidence
from bigtrace.objectives.diagonal import diagonalise
from bigtrace.objectives.entrywise import EntrywiseObjective, as_loss
from bigtrace.objectives.holdout import Holdout
from bigtrace.objectives.implicit import ImplicitObjective
from bigtrace.objectives.maps import SideMap
from bigtrace.objectives.regression import RegressionObjective
from bigtrace.objectives.summary import Summary
from bigtrace.shards.entries import Entries
from bigtrace.shards.threads import ThreadShards
from bigtrace.solver.factors import gather, scatter
from bigtrace.solver.geometries.balanced import Balanced
from bigtrace.solver.optimality import cost, evaluate_iterate
from bigtrace.solver.solver import Callback, Settings, Solver
from bigtrace.solver.trust_region import trust_region_step
from tests import dense
from tests.objectives.own_losses import Poisson

RANK, BOUNDS = 3, [0, 11, 19, 30]
Y = dense.noisy(offset=2)


@contextmanager
def completion(term, values=Y, *, widths=(0, 0), holdout=None, weighted=False, **variant):
    """A data term behind features of these widths. The first one of a side stays out of biases."""
    rng, variant = np.random.default_rng(1), Variant(**variant)
    source = dense.table(values, rng.uniform(0.5, 3, Y.shape) if weighted else None)
    store = bigtrace.ingest(source, weight="w" if weighted else None)
    with ThreadShards(BOUNDS, [Entries(store, *span, 10**9) for span in pairwise(BOUNDS)]) as own:
        data_term, maps = term(own, store, variant, holdout), []
        for scale, width in zip((data_term.long_scale, data_term.short_scale), widths, strict=True):
            F = rng.standard_normal((len(scale), width))
            maps.append(SideMap.of(scale, [(F[:, :1], 0.5, 0.0), (F[:, 1:], 0.3, 2.0)]))
        yield compose(data_term, *maps, variant.bias_penalty)


@contextmanager
def regression():
    rng, summary = np.random.default_rng(1), Summary(12, 7, centred=False)
    X = rng.standard_normal((40, 12))
    summary.add(X, X @ rng.standard_normal((12, 7)) + rng.standard_normal((40, 7)))
    objective = RegressionObjective(diagonalise(summary), 1.0, 1)
    with objective.shards:
        yield objective


SQUARED = partial(completion, CompletionObjective)
SIGNS, COUNTS = np.sign(Y - 2), np.ceil(np.abs(Y))
LOGISTIC = partial(completion, partial(EntrywiseObjective, loss=as_loss("logistic")), SIGNS)
POISSON = partial(completion, partial(EntrywiseObjective, loss=Poisson()), COUNTS)
COUNTED = Confidence(power=1, typical=2)
IMPLICIT = partial(completion, partial(ImplicitObjective, confidence=COUNTED), COUNTS)
EVERYTHING = {"weighting": 0.5, "weighted": True, "holdout": Holdout(0.2, 1), "widths": (4, 3)}
OBJECTIVES = {
    "squared": SQUARED,
    "biases and weighting": partial(SQUARED, bias_penalty=5.0, weighting=0.5),
    "features of the long side": partial(SQUARED, widths=(4, 0)),
    "features of the short side": partial(SQUARED, widths=(0, 3), bias_penalty=2.0),
    "squared with everything": partial(SQUARED, bias_penalty=5.0, **EVERYTHING),
    "logistic": LOGISTIC,
    "logistic with everything": partial(LOGISTIC, bias_penalty=5.0, **EVERYTHING),
    "a user's loss": partial(POISSON, bias_penalty=5.0),
    "implicit": partial(IMPLICIT, unobserved_weight=0.3),
    "implicit with everything": partial(IMPLICIT, unobserved_weight=0.3, **EVERYTHING),
    "regression": regression,
}


@pytest.fixture(params=OBJECTIVES)
def objective(request):
    with OBJECTIVES[request.param]() as objective:
        objective.reserve(RANK)
        yield objective


def whole(objective, handle):
    return np.vstack(objective.shards.collect(np.array, handle))


def block(objective, rows, dtype=np.float32):
    return objective.shards.scatter(rows, partial(layout.pad, dtype=dtype))


def factors(objective, seed):
    rng = np.random.default_rng(seed)
    return [np.hstack([own, rng.normal(0, 0.2, (len(own), RANK))]) for own in objective.origin()]


def evaluate(objective, P, Q):
    point = Point(block(objective, P, float), layout.pad(Q), np.ones(RANK), objective.offsets)
    return objective.evaluate(point)


def direction(objective, found, seed):
    """A random move of the elements that are not fixed."""
    rng, width = np.random.default_rng(seed), objective.offsets + RANK
    diagonals = whole(objective, found.left_diagonal), found.right_diagonal
    return [rng.normal(0, 0.2, (len(D), width)) * np.isfinite(D[:, :width]) for D in diagonals]


def hessian_product(objective, dP, dQ):
    out, width = block(objective, 0 * dP), dP.shape[1]
    short = objective.hessian(block(objective, dP), layout.pad(dQ, np.float32), out)()
    return whole(objective, out)[:, :width], short[:, :width]


def gradient_matrix(objective):
    size = objective.shape[0]
    return objective.rmatmat(block(objective, np.eye(size), float))[:, :size].T


def assert_close(found, expected):
    found = found[..., : expected.shape[-1]]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_taylor_remainders_fall_at_second_and_third_order(objective):
    P, Q = factors(objective, 0)
    here = evaluate(objective, P, Q)
    dP, dQ = direction(objective, here, 1)
    slope = np.vdot(whole(objective, here.left), layout.pad(dP))
    slope += np.vdot(here.right, layout.pad(dQ))
    curvature = sum(map(np.vdot, hessian_product(objective, dP, dQ), (dP, dQ)))
    steps = np.array([8e-3, 4e-3, 2e-3])
    values = [evaluate(objective, P + t * dP, Q + t * dQ).value for t in steps]
    first = np.array(values) - here.value - steps * slope
    for remainder, order in ((first, 2), (first - steps**2 * curvature / 2, 3)):
        fitted = np.polyfit(np.log(steps), np.log(np.abs(remainder)), 1)[0]
        assert fitted == pytest.approx(order, abs=0.15)


def test_the_hessian_is_symmetric(objective):
    here = evaluate(objective, *factors(objective, 0))
    x, y = direction(objective, here, 1), direction(objective, here, 2)
    xHy, yHx = (sum(map(np.vdot, a, hessian_product(objective, *b))) for a, b in ((x, y), (y, x)))
    assert xHy == pytest.approx(yHx, rel=1e-4)


def test_all_products_are_those_of_one_gradient(objective):
    P, Q = factors(objective, 0)
    found, own = evaluate(objective, P, Q), slice(objective.offsets, objective.offsets + RANK)
    S, P, Q = gradient_matrix(objective), P[:, own], Q[:, own]
    assert_close(whole(objective, found.left)[:, own], S @ Q)
    assert_close(found.right[:, own], S.T @ P)
    assert_close(whole(objective, objective.matmat(layout.pad(Q, np.float32))), S @ Q)
    assert_close(objective.rmatmat(block(objective, P)), S.T @ P)
    assert_close(objective.normal_matmat(layout.pad(Q, np.float32)), S.T @ S @ Q)
    assert_close(objective.normal_matmat(Q[:, 0].copy()), S.T @ S @ Q[:, 0])
    assert 0.2 < objective.frobenius_norm() / np.linalg.norm(S) < 5


def test_curvatures_are_second_derivatives_along_one_component(objective):
    P, Q = factors(objective, 0)
    here, t, own = evaluate(objective, P, Q).value, 1e-3, slice(objective.offsets, None)
    found = objective.curvatures(block(objective, P[:, own]), layout.pad(Q[:, own], np.float32))
    for k in range(RANK):
        move = t * P * (np.arange(P.shape[1]) == objective.offsets + k)
        up, down = (evaluate(objective, P + sign * move, Q).value for sign in (1, -1))
        assert found[k] == pytest.approx((up - 2 * here + down) / t**2, rel=1e-3)


def test_the_conjugate_bounds_every_point_from_below(objective):
    """Weak duality: at λ = ‖shrink · S‖, no cost is below −f*(shrink · S)."""
    solver = Solver(Balanced(objective), Settings(rank_max=20, tol=1e-7), Callback())
    lam = 0.4 * solver.lam_max()
    proof = solver.solve(lam)
    assert proof.optimal and proof.rank > 0
    best, lam = proof.objective / objective.units.objective, lam / objective.units.lam
    (P, a), (Q, b) = gather(objective, solver.point)
    for size in (0.7, 0.99, 1.01):
        point = scatter(objective, np.hstack([a, size * P]), np.hstack([b, Q]))
        assert cost(objective, point, lam) > best
        shrink = min(1, lam / np.linalg.norm(gradient_matrix(objective), 2))
        assert (
            best - (np.inf if size < 0.9 else 0.2 * abs(best)) < -objective.conjugate(shrink) < best
        )


def test_steps_converge_fast_near_the_optimum(objective):
    """This holds only if the step's variables, gradient and Hessian agree with each other."""
    solver = Solver(Balanced(objective), Settings(rank_max=20, tol=1e-9), Callback())
    lam = 0.4 * solver.lam_max()
    solver.solve(lam)
    iterate = evaluate_iterate(objective, solver.point, 1.001 * lam / objective.units.lam)
    after = trust_region_step(solver.geometry, iterate, 1e6, 1e-4).iterate
    assert after.gradient_norm < 0.02 * iterate.gradient_norm
