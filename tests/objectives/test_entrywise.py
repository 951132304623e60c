import pickle
import warnings
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import bigtrace
from bigtrace.errors import InputError
from bigtrace.objectives.completion import Variant
from bigtrace.objectives.composition import compose
from bigtrace.objectives.entrywise import EntrywiseObjective, as_loss
from bigtrace.objectives.holdout import Holdout
from bigtrace.objectives.maps import SideMap
from bigtrace.shards.entries import Entries
from bigtrace.shards.threads import ThreadShards
from bigtrace.solver.geometries.balanced import Balanced
from bigtrace.solver.solver import Callback, Settings, Solver
from tests.objectives.own_losses import Huber, Poisson, Square, sample, table

LOSSES = {"logistic": "logistic", "huber": Huber(), "poisson": Poisson()}
ATOMS = {
    "logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "huber": lambda z, y: cp.huber(z - y),
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
}


def optimum(kind, rows, cols, values, weights, lam, mean=None, weighting=0.0):
    shape = rows.max() + 1, cols.max() + 1
    X, a, b = cp.Variable(shape), cp.Variable(shape[0]), cp.Variable(shape[1])
    counts = np.bincount(rows), np.bincount(cols)
    R, C = (np.diag(np.sqrt(1 - weighting + weighting * n / n.mean())) for n in counts)
    z, cost = X[rows, cols], lam * cp.normNuc(R @ X @ C)
    if mean is not None:
        z, cost = z + mean + a[rows] + b[cols], cost + 5 * (cp.sum_squares(a) + cp.sum_squares(b))
    return cp.Problem(cp.Minimize(cost + weights @ ATOMS[kind](z, values))).solve(cp.CLARABEL)


def fit(data, weighted=False, **options):
    source = table(*data) if weighted else table(*data[:3])
    return bigtrace.fit(source, **options, **({"weight": "weight"} if weighted else {}))


@pytest.mark.parametrize(
    ("kind", "lam", "weighted", "biases", "weighting", "shape"),
    [
        ("logistic", 0.7, False, False, 0.0, (14, 9)),
        ("logistic", 0.7, True, False, 0.0, (9, 14)),
        ("logistic", 0.7, False, True, 0.0, (9, 14)),
        ("logistic", 0.7, True, True, 0.5, (14, 9)),
        ("huber", 3.0, False, False, 1.0, (14, 9)),
        ("huber", 3.0, True, True, 0.0, (14, 9)),
        ("poisson", 3.0, True, True, 0.5, (14, 9)),
    ],
)
def test_optimum_agrees_with_cvxpy(kind, lam, weighted, biases, weighting, shape):
    rows, cols, values, weights = data = sample(kind, shape)
    weights = weights if weighted else np.ones(len(rows))
    options = {"lam": lam, "loss": LOSSES[kind], "biases": biases, "weighting": weighting}
    model = fit(data, weighted, **options, tol=1e-7)
    best = optimum(
        kind, rows, cols, values, weights, lam, model.mean if biases else None, weighting
    )
    assert model.certificate.optimal
    assert 0 < model.rank < min(shape)
    assert model.certificate.objective == pytest.approx(best, rel=1e-6)

    loss = as_loss(LOSSES[kind])
    penalty = (
        5 * (model.row_bias @ model.row_bias + model.col_bias @ model.col_bias) if biases else 0
    )
    again = weights @ loss.value(model.predict(rows, cols), values) + penalty + lam * model.s.sum()
    assert again == pytest.approx(model.certificate.objective, rel=1e-10)
    if biases:
        slopes = loss.derivatives(np.full(len(rows), model.mean), values)[0]
        assert abs(weights @ slopes) < 1e-8 * weights @ np.abs(slopes)

    for early in ({"tol": 0.3}, {"rank_max": 1}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bigtrace.UncertifiedWarning)
            proof = fit(data, weighted, **options, **early).certificate
        assert proof.objective - proof.duality_gap <= best + 1e-7 * abs(best)


def test_logistic_gap_is_the_one_of_its_dual():
    rows, cols, y, _ = data = sample("logistic", (40, 25))
    model = fit(data, lam=1.5, loss="logistic", tol=1e-3)
    S = np.zeros(model.shape)
    S[rows, cols] = -y * expit(-y * model.predict(rows, cols))
    assert np.linalg.norm(S, 2) <= model.certificate.sigma1
    p = -y * S[rows, cols] * min(1, 1.5 / model.certificate.sigma1)
    dual = -(p * np.log(p) + (1 - p) * np.log1p(-p)).sum()
    assert model.certificate.duality_gap == pytest.approx(model.certificate.objective - dual, 1e-4)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_a_squared_loss_of_ones_own_matches_the_built_in_one(scale):
    rows, cols, values, weights = sample("huber", (30, 20))
    data, options = (rows, cols, scale * values, weights), {"biases": True, "weighting": 0.5}
    own, built_in = (fit(data, True, lam=30 * scale, loss=x, **options) for x in (Square(), None))
    assert own.rank == built_in.rank > 0
    assert own.certificate.objective == pytest.approx(
        built_in.certificate.objective, rel=1e-5, abs=0
    )


class Pickling(ThreadShards):
    """Calls arrive as a worker would get them."""

    def execute(self, calls):
        return super().execute(pickle.loads(pickle.dumps(calls)))


def shards_of(store, bounds, room=10**9):
    spans = pairwise(bounds)
    return Pickling(bounds, [Entries(store, first, last, room) for first, last in spans])


def test_shards_out_of_core_give_the_same_optimum(tmp_path, monkeypatch):
    monkeypatch.setattr("bigtrace.objectives.entrywise_passes.BLOCK", 50)
    store = bigtrace.ingest(table(*sample("logistic", (40, 25))), tmp_path / "s", weight="weight")
    results = []
    for bounds, room in (([0, 40], 10**9), ([0, 7, 25, 40], 0)):
        with shards_of(store, bounds, room) as shards:
            variant = Variant(bias_penalty=5, weighting=0.5)
            term = EntrywiseObjective(shards, store, variant, Holdout(0.2, 1), as_loss("logistic"))
            loss = compose(term, SideMap.of(term.long_scale), SideMap.of(term.short_scale), 5)
            solver = Solver(Balanced(loss), Settings(rank_max=25, tol=1e-8), Callback())
            proof = solver.solve(2.0)
            assert proof.optimal
            assert proof.rank > 1
            results.append(
                (proof.objective, np.square(term.held_out_predictions(solver.point)).sum())
            )
    assert results[0] == pytest.approx(results[1], rel=1e-6)


def test_automatic_choice_and_path_predict_signs():
    rows, cols, values, _ = sample("logistic", (90, 50))
    test = np.random.default_rng(0).random(len(rows)) < 0.15
    train, held = (table(rows[own], cols[own], values[own]) for own in (~test, test))
    model = bigtrace.fit(train, loss="logistic")
    errors = model.evaluate(held)
    assert model.certificate.optimal
    assert errors.accuracy > 0.72
    assert errors.rmse < 0.9 * errors.bias_rmse
    assert model.info()["validation_rmse"] == pytest.approx(errors.rmse, rel=0.1)

    path = bigtrace.path(train, loss="logistic", lams=[8, 3, 1.5], validation=held)
    for k, trial in enumerate(path.trials):
        assert trial.validation_rmse == pytest.approx(path.model(k).evaluate(held).rmse)


def test_values_of_one_sign_have_an_optimum():
    model = bigtrace.fit(np.ones((6, 5)), lam=0.5, loss="logistic", biases=True)
    assert model.certificate.optimal
    assert model.mean == 0
    assert model.predict(0, 0) > 1


@pytest.mark.parametrize("shape", [(14, 9), (9, 14)])
def test_other_values_are_named(shape, cli):
    rows, cols, values, _ = sample("logistic", shape)
    values[40] = 0
    np.savetxt(
        "a.csv", np.c_[rows, cols, values], "%d", ",", header="user,item,rating", comments=""
    )
    done = cli("fit", "a.csv", "--loss", "logistic", "--lam", 1, "-q")
    assert done.code == 1
    assert f"or else all 0 or 1, and that of row {rows[40]}, column {cols[40]} is 0" in done.err


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("hinge", "must be 'squared', 'logistic' or a bigtrace.Loss, not 'hinge'"),
        (abs, "or a bigtrace.Loss"),
        (Huber, r"write Huber\(\)"),
        (type("Nameless", (Huber,), {"name": None})(), "Nameless needs a `name`"),
        (type("Twin", (Huber,), {"name": "logistic"})(), "'logistic' is built in"),
    ],
)
def test_what_is_not_a_loss_is_refused(loss, message):
    with pytest.raises(InputError, match=message):
        bigtrace.fit(np.ones((2, 2)), lam=1, loss=loss)
