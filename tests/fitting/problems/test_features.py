"""Fits with features, judged by dense algebra and cvxpy on the features that the model keeps."""

from dataclasses import dataclass

import numpy as np
import pytest

import bigtrace
from bigtrace.fitting.problems import completion
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::bigtrace.errors.DiagnosticWarning")
ALL_SOURCES = {"biases": True, "weighting": 0.5, "pattern": 0.5, "reweight": 1.0}


@dataclass
class DenseProblem:
    """The problem of docs/certificate.md: X = A Z Bᵀ, and each bias is its own map's image."""

    model: bigtrace.Model
    Y: np.ndarray
    W: np.ndarray | None = None

    def __post_init__(self):
        model, seen = self.model, ~np.isnan(self.Y)
        self.W = np.where(seen, 1.0 if self.W is None else self.W, 0.0)
        self.Y = np.nan_to_num(self.Y) - model.mean
        self.maps, self.bias_maps = [], []
        for counts, kept in ((seen.sum(1), model.row_features), (seen.sum(0), model.col_features)):
            scale = (1 - model.weighting + model.weighting * counts / counts.mean()) ** -0.5
            F = np.empty((len(counts), 0)) if kept is None else kept.matrix
            G = F if kept is None else F * kept.bias_scales
            # A square root of A Aᵀ gives the same penalty as A, with fewer unknowns.
            for maps, d, M in ((self.maps, scale, F), (self.bias_maps, np.ones(len(F)), G)):
                maps.append(np.linalg.cholesky(np.diag(d**2) + M.astype(float) @ M.T))

    def objective_and_gap(self):
        model, (A, B), W = self.model, self.maps, self.W
        X, kappa = (model.U * model.s) @ model.V.T, model.bias_penalty
        E = X - self.Y + (model.row_bias[:, None] + model.col_bias if kappa else 0)
        Z = np.linalg.solve(A, np.linalg.solve(B, X.T).T)
        primal = (W * E**2).sum() + model.lam * np.linalg.norm(Z, "nuc")
        M = 2 * W * E * model.lam / max(model.lam, np.linalg.norm(A.T @ (2 * W * E) @ B, 2))
        dual = -(M[W > 0] ** 2 / (4 * W[W > 0])).sum() - (M * self.Y).sum()
        sides = zip(self.bias_maps, (model.row_bias, model.col_bias), (1, 0), strict=True)
        for C, bias, axis in sides if kappa else ():
            primal += kappa * np.square(np.linalg.solve(C, bias)).sum()
            dual -= np.square(C.T @ M.sum(axis)).sum() / (4 * kappa)
        return primal, primal - dual

    def assert_certified(self):
        proof, (primal, gap) = self.model.certificate, self.objective_and_gap()
        assert proof.status == "optimal" and self.model.rank > 0
        assert proof.objective == pytest.approx(primal, rel=1e-7)
        assert gap <= proof.duality_gap + 1e-7 * primal

    def cvxpy_optimum(self):
        import cvxpy as cp

        (A, B), (rows, cols), kappa = self.maps, self.Y.shape, self.model.bias_penalty
        Z, a, b = cp.Variable((rows, cols)), cp.Variable((rows, 1)), cp.Variable((cols, 1))
        E, penalty = A @ Z @ B.T - self.Y, self.model.lam * cp.normNuc(Z)
        if kappa:
            C, D = self.bias_maps
            E = E + C @ a @ np.ones((1, cols)) + np.ones((rows, 1)) @ (D @ b).T
            penalty += kappa * (cp.sum_squares(a) + cp.sum_squares(b))
        loss = cp.sum_squares(cp.multiply(np.sqrt(self.W), E))
        return cp.Problem(cp.Minimize(loss + penalty)).solve(solver="SCS", eps=1e-9)


@pytest.mark.parametrize(
    ("shape", "sides", "weighted", "settings"),
    [
        ((18, 12), ["row"], False, {}),
        ((18, 12), ["col"], True, {"weighting": 0.5}),
        ((12, 18), ["row"], True, {"biases": True}),
        ((12, 18), ["row", "col"], False, {"biases": True, "weighting": 1.0}),
        ((18, 12), [], False, {"pattern": 0.7, "biases": True}),
        ((12, 18), [], False, {"reweight": 2.0}),
        ((18, 12), ["row", "col"], True, ALL_SOURCES),
        ((12, 18), ["row", "col"], True, ALL_SOURCES | {"geometry": "polar"}),
    ],
)
def test_the_optimum_is_cvxpys(shape, sides, weighted, settings):
    Y, rng = dense.noisy(*shape, offset=2), np.random.default_rng(1)
    W = rng.uniform(0.2, 5, shape) if weighted else None
    sizes = dict(zip(("row", "col"), shape, strict=True))
    tables = {f"{side}_features": rng.normal(size=(sizes[side], 3)) for side in sides}
    reading = {"weight": "w"} if weighted else {}
    model = bigtrace.fit(dense.table(Y, W), lam=3, tol=1e-8, **tables, **settings, **reading)
    problem = DenseProblem(model, Y, W)
    problem.assert_certified()
    assert model.certificate.objective == pytest.approx(problem.cvxpy_optimum(), rel=1e-6)


@pytest.mark.parametrize("shape", [(220, 130), (130, 220)])
def test_threads_and_streaming_give_one_certified_optimum(shape, monkeypatch):
    Y = dense.noisy(*shape, share=0.2, noise=1.0, offset=2)
    alone = bigtrace.fit(Y, lam=20, threads=1, **ALL_SOURCES)
    in_memory = completion.Entries
    monkeypatch.setattr(completion, "Entries", lambda *span: in_memory(*span[:3], 0))
    streamed = bigtrace.fit(Y, lam=20, threads=3, **ALL_SOURCES)
    for model in (alone, streamed):
        DenseProblem(model, Y).assert_certified()
    assert streamed.certificate.objective == pytest.approx(alone.certificate.objective, rel=1e-4)


def test_every_point_of_a_path_is_certified():
    Y = dense.noisy(40, 30, offset=2)
    path = bigtrace.path(Y, lams=[12, 8, 5], **ALL_SOURCES)
    for k in range(3):
        DenseProblem(path.model(k), Y).assert_certified()


def test_features_predict_the_signs_of_rows_with_few_entries():
    rng = np.random.default_rng(0)
    F, V = rng.normal(size=(200, 2)), rng.normal(size=(30, 2))
    signs = np.sign(F @ V.T)
    Y = np.where(
        (rng.random(signs.shape) < 0.05) | np.eye(30)[np.arange(200) % 30].astype(bool),
        signs,
        np.nan,
    )
    test = dense.table(np.where(np.isnan(Y), signs, np.nan))
    plain = bigtrace.fit(Y, lam=1, loss="logistic")
    described = bigtrace.fit(Y, lam=1, loss="logistic", row_features=F, feature_weight=1)
    assert described.certificate.optimal
    assert described.evaluate(test).accuracy > max(0.85, plain.evaluate(test).accuracy + 0.1)
