import re
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import bigtrace
from bigtrace.errors import InputError
from bigtrace.fitting.control import Control
from bigtrace.memory import resident
from tests.objectives.regressions import problem


@pytest.mark.parametrize("geometry", ["balanced", "polar"])
@pytest.mark.parametrize(
    ("shape", "lam", "intercept", "scaled"),
    [
        ((40, 8, 5), 15, False, False),
        ((40, 8, 5), 0.05, True, True),
        ((7, 20, 6), 8, True, False),
        ((30, 4, 12), 25, False, False),
        ((25, 1, 1), 1, True, False),
    ],
)
def test_optimum_agrees_with_cvxpy(geometry, shape, lam, intercept, scaled):
    X, Y, _ = problem(*shape)
    X, Y, (n, q, k) = X + 0.5, Y + 2 * intercept, shape
    W, b = cp.Variable((q, k)), cp.Variable((1, k))
    fitted = X @ W + (np.ones((n, 1)) @ b if intercept else 0)
    cost = cp.sum_squares(fitted - Y) / (n * k if scaled else 1) + lam * cp.normNuc(W)
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    options = {"intercept": intercept, "scaled": scaled, "geometry": geometry}
    model = bigtrace.regress(X, Y, lam=lam, tol=1e-8, **options)
    assert model.rank == np.linalg.matrix_rank(W.value, tol=1e-4) > 0
    assert model.certificate.objective == pytest.approx(best, rel=1e-7)
    assert model.predict(X) == pytest.approx(fitted.value, abs=2e-3)


def test_degenerate_data_has_rank_zero():
    X, Y, _ = problem()
    for x, y, intercept in ((0 * X, Y, False), (X, 0 * Y, False), (X, 0 * Y + 0.1, True)):
        for lam in (1.0, None):
            model = bigtrace.regress(
                np.vstack([x, x]), np.vstack([y, y]), lam=lam, intercept=intercept
            )
            assert (model.rank, model.certificate.optimal) == (0, True)
    assert model.predict(X[0]).tolist() == [0.1] * 5


def test_sources_and_blocks_make_no_difference(tmp_path, monkeypatch):
    X, Y, _ = problem(200)
    want = bigtrace.regress(X, Y, intercept=True)
    x, y = pd.DataFrame(X).add_prefix("x"), pd.DataFrame(Y).add_prefix("y")
    x.index = y.index = pd.Index([f"g{i}" for i in range(200)], name="gene")
    x.to_csv(tmp_path / "x.csv")
    y.to_parquet(tmp_path / "y.parquet")
    np.save(tmp_path / "x.npy", X)
    monkeypatch.setattr("bigtrace.io.readers.table.PIECE_CELLS", 64)
    for sources in (x, y), (tmp_path / "x.csv", tmp_path / "y.parquet"), (tmp_path / "x.npy", y):
        model = bigtrace.regress(*sources, intercept=True)
        assert (model.lam, model.observations, model.y_names) == (want.lam, 200, list(y))
        assert model.coef == pytest.approx(want.coef, abs=1e-4)


def peak_bytes(*sources, **options):
    tracemalloc.start()
    try:
        return bigtrace.regress(*sources, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_grows_neither_with_rows_nor_with_the_square_of_predictors():
    X, Y, W = problem(20_000)
    bigtrace.regress(X, Y, lam=1)
    model, peak = peak_bytes([X] * 40, [Y] * 40, lam=1)
    assert model.observations == 800_000
    assert model.coef == pytest.approx(W, abs=0.02)
    assert peak < 40 * X.nbytes / 4

    X, Y, _ = problem(12, 50_000)
    model, peak = peak_bytes(X, Y, lam=50, intercept=True)
    assert model.rank > 1
    assert peak < 8 * X.nbytes


def test_a_small_budget_is_refused_with_the_amount_needed():
    X, budget = np.broadcast_to(1.0, (3000, 2500)), resident() + 400_000_000
    with pytest.raises(InputError, match="too small for 2,500 predictors") as refusal:
        bigtrace.regress(X, X[:, :2], lam=1, memory=budget)
    named = bigtrace.memory.parse_memory(re.search(r"memory='(\S+)'", str(refusal.value))[1])
    assert named > resident() + 10 * 8 * 2500**2


@pytest.mark.parametrize("kind", ["plain", "one huge column"])
def test_the_chosen_lam_is_near_the_best(kind):
    X, Y, _ = problem(2150, 30, 8, noise=4, kind=kind)
    train, test = (X[:150], Y[:150]), (X[150:], Y[150:])
    model = bigtrace.regress(*train, intercept=True)
    errors = [
        bigtrace.regress(*train, lam=lam, intercept=True).evaluate(*test).rmse
        for lam in (1, 200, 400, 800)
    ]
    assert model.evaluate(*test).rmse < 1.02 * min(errors) < 0.98 * errors[0]
    again = bigtrace.regress(*train, lam=model.lam, intercept=True)
    assert model.certificate.objective == pytest.approx(again.certificate.objective, rel=1e-5)


def test_the_choice_follows_the_scaling_and_validation_data():
    X, Y, _ = problem(200, noise=3)
    plain, scaled = (bigtrace.regress(X, Y, scaled=scaled) for scaled in (False, True))
    assert scaled.lam * Y.size == pytest.approx(plain.lam, rel=0.1)
    held = X[100:], Y[100:]
    model = bigtrace.regress(X[:100], Y[:100], validation=held, intercept=True)
    assert model.observations == 100
    assert model.info()["validation_rmse"] == pytest.approx(model.evaluate(*held).rmse, rel=1e-3)


def test_noiseless_data_gets_a_tiny_lam():
    X, Y, W = problem(100, noise=0)
    model = bigtrace.regress(X, Y)
    assert model.rank == 2
    assert model.coef == pytest.approx(W, abs=1e-5)


@pytest.mark.parametrize("geometry", ["balanced", "polar"])
def test_path(geometry):
    X, Y, _ = problem(130, 12, 6, noise=2)
    train, held = (X[:30], Y[:30]), (X[30:], Y[30:])
    path = bigtrace.regress_path(*train, ratio=0.7, validation=held, geometry=geometry)
    assert path.points[0].lam == pytest.approx(2 * np.linalg.norm(train[0].T @ train[1], 2))
    assert all(point.optimal for point in path.points)
    assert 0 < path.best < len(path) - 1
    best = path.model()
    assert path.trials[path.best].validation_rmse == pytest.approx(best.evaluate(*held).rmse)
    cold = bigtrace.regress(*train, lam=best.lam)
    assert best.certificate.objective == pytest.approx(cold.certificate.objective, rel=1e-5)


@pytest.mark.parametrize("lam", [5.0, None])
def test_resume(lam, tmp_path, monkeypatch):
    X, Y, _ = problem(80, 12, 15)
    want, calls = bigtrace.regress(X, Y, lam=lam), iter(range(12))
    options = {"lam": lam, "checkpoint": tmp_path / "saved"}
    with monkeypatch.context() as patch:
        patch.setattr(
            Control, "stop", lambda _: "time_limit" if next(calls, None) is None else None
        )
        with pytest.warns(bigtrace.UncertifiedWarning, match="time limit"):
            bigtrace.regress(X, Y, **options)
    with pytest.raises(InputError, match="other data"):
        bigtrace.regress(X, Y[::-1], resume=True, **options)
    model = bigtrace.regress(X, Y, resume=True, **options)
    assert model.certificate.objective == pytest.approx(want.certificate.objective, rel=0.01)
    assert model.certificate.optimal
    assert not (tmp_path / "saved").exists()


def test_warm_start():
    X, Y, _ = problem(40, 6, 9)
    cold = bigtrace.regress(X, Y, lam=10)
    warm = bigtrace.regress(X, Y, lam=10, warm_start=cold)
    assert warm.certificate.iterations < cold.certificate.iterations / 2
    with pytest.raises(InputError, match="6 × 9 coefficients"):
        bigtrace.regress(X, Y[:, :3], lam=10, warm_start=cold)


def named(values, names):
    return pd.DataFrame(values, pd.Index(names, name="id")).add_prefix("c")


def test_row_names_must_agree_unless_they_are_two_countings():
    X, Y, _ = problem(6)
    texts, numbers = list("abcdef"), [3, 5, 8, 9, 20, 21]
    for ours, theirs, place in (
        (texts, list("abdcef"), "3 is named 'c' in X and 'd' in Y"),
        (texts, texts[::-1], "1 is named 'a'"),
        (numbers, [5, 3, 8, 9, 20, 21], "1 is named '3'"),
        (numbers, [3, 5, 8, 20, 21, 22], "4 is named '9'"),
    ):
        with pytest.raises(InputError, match=f"observation {place}"):
            bigtrace.regress(named(X, ours), named(Y, theirs), lam=1)
    with pytest.warns(bigtrace.BigtraceWarning, match="paired in order"):
        assert bigtrace.regress(named(X, numbers), named(Y, range(10, 16)), lam=1).shape == (8, 5)


def with_cell(array, value):
    array = array.copy()
    array[3, 1] = value
    return array


X, Y, _ = problem()


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, Y[:30], {}, "X has 40 rows and Y has 30"),
        (X[:0], Y[:0], {}, "no rows"),
        (X[:, :0], Y, {}, "no columns"),
        (X, None, {}, "Y is None"),
        (X, with_cell(Y, np.nan), {}, "Y: .*row 3, column 1: the value is missing"),
        (with_cell(X, np.inf), Y, {}, "X: .*row 3, column 1: the value is infinite"),
        (with_cell(X, -1e200), Y, {}, r"X reaches 1e\+200"),
        (X, Y * 1e-200, {}, "Y reaches .*e-[12]"),
        (X, Y, {"lam": -1}, "lam"),
        (X, Y, {"intercept": "no"}, "intercept= must be True or False"),
        (X[:4], Y[:4], {"lam": None}, "fewer than 5 observations"),
        (X, Y, {"validation": (X, Y)}, "leave out lam="),
        (X, Y, {"lam": None, "validation": X}, "a pair"),
        (X, Y, {"lam": None, "validation": (Y, X)}, "validation X has 5 columns"),
    ],
)
def test_bad_input(x, y, options, message):
    with pytest.raises(InputError, match=message):
        bigtrace.regress(x, y, **{"lam": 1, **options})
