import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigtrace
from bigtrace.kernels import layout
from bigtrace.objectives import regression
from bigtrace.objectives.diagonal import diagonalise
from bigtrace.objectives.summary import Summary
from bigtrace.solver.factors import scatter
from tests.objectives.regressions import KINDS, objective, objective_of, problem


def summarise(X, Y, centred, step):
    summary = Summary(X.shape[1], Y.shape[1], centred)
    for at in range(0, len(X), step):
        summary.add(X[at : at + step], Y[at : at + step])
    return summary


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("n", "q", "step"), [(50, 7, 1), (50, 7, 9), (50, 40, 50), (9, 30, 2)])
def test_a_summary_keeps_every_squared_error(centred, n, q, step):
    X, Y, W = problem(n, q)
    X, Y, cut = X + 3, Y - 2, n // 3
    summary = summarise(X[cut:], Y[cut:], centred, step)
    summary.absorb(summarise(X[:cut], Y[:cut], centred, step))
    intercept = np.arange(5.0) * centred
    want = np.sqrt(np.mean((X @ W + intercept - Y) ** 2))
    assert summary.rmse(W, np.eye(5), intercept) == pytest.approx(want, rel=1e-13)
    assert summary.means == pytest.approx(np.hstack([X, Y]).mean(axis=0))
    assert len(summary.rows()) <= min(q, n + 1)


@pytest.mark.parametrize("step", [3, 500, 30_000])
def test_a_summary_is_well_within_its_allowance(step):
    X, Y, _ = problem(30_000 if step > 3 else 3000, kind="graded")
    X += 1e9 * X.std(axis=0)
    summary, data = summarise(X, Y, True, step), np.hstack([X, Y]).astype(np.longdouble)
    data -= data[0]
    data -= data.mean(axis=0)
    rows = summary.rows().astype(np.longdouble)
    miss = ((rows.T @ rows - data.T @ data) / np.outer(summary.lengths, summary.lengths))[:8]
    assert np.abs(miss).max() < 2 * summary.error / 4


@pytest.mark.parametrize("threads", [1, 3])
def test_derivatives_by_their_taylor_remainders(threads, monkeypatch):
    monkeypatch.setattr(regression, "MIN_SHARD", 1)
    X, Y, _ = problem()
    random = np.random.default_rng(1)
    loss = regression.RegressionObjective(diagonalise(summarise(X, Y, False, 40)), 1.0, threads)
    with loss.shards as shards:
        point = scatter(loss, random.normal(size=(8, 3)), random.normal(size=(5, 3)))
        P, Q = np.vstack(shards.collect(np.array, point.left)), point.right
        dP, dQ = (layout.pad(random.normal(size=(size, 3)), np.float32) for size in (8, 5))
        found, out = loss.evaluate(point), shards.scatter(np.zeros((8, 8), np.float32))
        HQ = loss.hessian(shards.scatter(dP), dQ, out)()
        GP, HP = (np.vstack(shards.collect(np.array, rows)) for rows in (found.left, out))
        slope = np.vdot(GP, dP) + np.vdot(found.right, dQ)
        bend = float(np.vdot(HP, dP) + np.vdot(HQ, dQ))
        steps = np.array([4e-3, 2e-3])
        moved = [scatter(loss, (P + t * dP)[:, :3], (Q + t * dQ)[:, :3]) for t in steps]
        first = (
            np.array([loss.evaluate(there).value for there in moved]) - found.value - steps * slope
        )
    second = first - steps**2 * bend / 2
    assert np.log2(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    assert np.log2(second[0] / second[1]) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("shape", [(40, 8, 5), (7, 15, 10)])
def test_the_gap_is_that_of_the_whole_problem(shape):
    X, Y, _ = problem(*shape)
    with pytest.warns(bigtrace.UncertifiedWarning):
        model = bigtrace.regress(X, Y, lam=2, rank_max=1)
    proof, M = model.certificate, 2 * (X @ model.coef - Y)
    assert np.linalg.norm(X.T @ M, 2) <= proof.sigma1
    M *= 2 / proof.sigma1
    dual = -np.sum(M * M / 4 + M * Y)
    assert proof.objective - proof.duality_gap == pytest.approx(dual, rel=1e-9)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_the_gap_is_never_below_the_true_one(seed):
    random = np.random.default_rng(seed)
    n, q, k = (int(random.integers(1, most)) for most in (25, 10, 6))
    X, Y, W = problem(n, q, k, random.choice([0, 1e-9, 0.5]), seed, random.choice(KINDS))
    X, Y = (side * 10.0 ** random.choice([-30, 0, 0, 30]) for side in (X, Y))
    lam = (np.linalg.norm(X.T @ Y) or 1.0) * 10.0 ** random.uniform(-15, 0)
    intercept = bool(random.integers(2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bigtrace.UncertifiedWarning)
        ways = {"tol": 0.3}, {}, {"rank_max": 1}, {"tol": 1e-12}
        models = [bigtrace.regress(X, Y, lam=lam, intercept=intercept, **way) for way in ways]
    values = [objective_of(model, X, Y) for model in models]
    lengths = np.linalg.norm(X, axis=0) + ~X.any(axis=0)
    fitted = np.linalg.lstsq(X / lengths, Y)[0] / lengths[:, None]
    rivals = [objective(X, Y, R, np.ones(k), np.eye(k), np.zeros(k), lam) for R in (W, fitted)]
    for model, value in zip(models, values, strict=True):
        assert value - min(*values, *rivals) <= model.certificate.duality_gap
        assert abs(value - model.certificate.objective) <= model.certificate.duality_gap


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("noise", "lam"), [(0.5, 3.0), (0.0, 1e-5)])
def test_hard_data_is_certified(kind, noise, lam):
    X, Y, _ = problem(noise=noise, kind=kind)
    model = bigtrace.regress(X, Y, lam=lam)
    assert model.certificate.optimal
    assert objective_of(model, X, Y) == pytest.approx(model.certificate.objective, rel=1e-7)


def test_a_huge_column_is_as_good_as_one_without_a_penalty():
    X, Y, _ = problem()
    free = np.linalg.qr(X[:, :1])[0]
    rest = [side - free @ (free.T @ side) for side in (X[:, 1:], Y)]
    want = bigtrace.regress(*rest, lam=20, tol=1e-9)
    X[:, 0] *= 1e13
    model = bigtrace.regress(X, Y, lam=20)
    assert model.certificate.objective == pytest.approx(want.certificate.objective, rel=1e-5)
    assert model.certificate.objective - model.certificate.duality_gap <= want.certificate.objective
    assert model.rank <= want.rank + 1 < 5
