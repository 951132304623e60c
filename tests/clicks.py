"""Small implicit problems: their objective, gap and optimum, by none of the package's code."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


def counts(rows=24, cols=15, groups=3, liked=0.6, other=0.08, seed=0):
    """Heavy-tailed counts of rows that each favour one group of columns. 0 means no entry."""
    rng = np.random.default_rng(seed)
    same = np.arange(rows)[:, None] % groups == np.arange(cols) % groups
    chance = np.where(same, liked, other) * rng.uniform(0.4, 1.6, (rows, 1))
    seen = rng.random(same.shape) < chance * rng.uniform(0.4, 1.6, cols)
    seen[np.arange(rows), np.arange(rows) % cols] = True
    seen[np.arange(cols) % rows, np.arange(cols)] = True
    return seen * np.ceil(np.exp(rng.normal(1, 2, same.shape)))


def table(C, W=None):
    i, j = np.nonzero(C)
    columns = {"row": i, "col": j, "value": C[i, j].astype(float)}
    return pa.table(columns | ({} if W is None else {"weight": W[i, j]}))


def confidences(C, power):
    typical = np.exp(np.log(C[C > 0]).mean())
    return np.where(C > 0, np.log2(1 + C / typical) ** power, 0.0)


@dataclass
class DenseProblem:
    """Σ W (X − 1)² + pull ‖X‖² + λ ‖Z‖_*, for X = A Z Bᵀ. W is 0 where there is no entry."""

    W: np.ndarray
    pull: float
    lam: float
    weighting: float = 0.0
    F: np.ndarray | None = None
    H: np.ndarray | None = None

    def maps(self):
        for axis, features in ((1, self.F), (0, self.H)):
            counts = (self.W > 0).sum(axis)
            share = 1 - self.weighting + self.weighting * counts / counts[counts > 0].mean()
            diagonal = np.diag(np.where(counts > 0, share, 1.0) ** -0.5)
            yield diagonal if features is None else np.hstack([diagonal, features])

    def objective_and_gap(self, X):
        (A, B), W, pull = self.maps(), self.W, self.pull
        roots = [np.linalg.cholesky(M @ M.T) for M in (A, B)]
        Z = np.linalg.solve(roots[0], np.linalg.solve(roots[1], X.T).T)
        primal = (W * (X - 1) ** 2).sum() + pull * (X**2).sum()
        primal += self.lam * np.linalg.svd(Z, compute_uv=False).sum()
        S = 2 * W * (X - 1) + 2 * pull * X
        M = S * self.lam / max(self.lam, np.linalg.norm(A.T @ S @ B, 2))
        return primal, primal + ((M + 2 * W) ** 2 / (4 * (W + pull)) - W).sum()

    def cvxpy_optimum(self):
        import cvxpy as cp

        A, B = self.maps()
        Z = cp.Variable((A.shape[1], B.shape[1]))
        X = A @ Z @ B.T
        loss = cp.sum_squares(cp.multiply(np.sqrt(self.W), X - 1)) + self.pull * cp.sum_squares(X)
        problem = cp.Problem(cp.Minimize(loss + self.lam * cp.normNuc(Z)))
        return problem.solve(solver="SCS", eps=1e-9), X.value

    def assert_certifies(self, model):
        proof, (primal, gap) = model.certificate, self.objective_and_gap(dense(model))
        assert proof.status == "optimal" and model.rank > 0
        assert abs(proof.objective - primal) <= 1e-7 * primal
        assert gap <= proof.duality_gap + 1e-7 * primal


def dense(model):
    return (model.U * model.s) @ model.V.T
