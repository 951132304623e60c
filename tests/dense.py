"""Small dense problems, and their objective, gap and optimum with none of the package's code."""

import numpy as np
import pyarrow as pa


def noisy(rows=30, cols=20, rank=3, share=0.5, noise=0.3, offset=0.0, seed=0):
    """A low-rank matrix with noise and unevenly spread NaN."""
    rng = np.random.default_rng(seed)
    Y = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, cols))
    Y += offset * (1 + 0.3 * rng.standard_normal((rows, 1))) + noise * rng.standard_normal(Y.shape)
    chance = share * rng.uniform(0.4, 1.6, (rows, 1)) * rng.uniform(0.4, 1.6, cols)
    seen = rng.random(Y.shape) < chance
    seen[np.arange(rows), np.arange(rows) % cols] = True
    seen[np.arange(cols) % rows, np.arange(cols)] = True
    return np.where(seen, Y, np.nan)


def table(Y, W=None):
    i, j = np.nonzero(~np.isnan(Y))
    return pa.table({"row": i, "col": j, "value": Y[i, j]} | ({} if W is None else {"w": W[i, j]}))


def _terms(Y, W, biases, weighting):
    seen = ~np.isnan(Y)
    W, Y = np.where(seen, 1.0 if W is None else W, 0.0), np.nan_to_num(Y)
    roots = []
    for counts in (seen.sum(1), seen.sum(0)):
        scale = 1 - weighting + weighting * counts / counts[counts > 0].mean()
        roots.append(np.sqrt(np.where(counts > 0, scale, 1.0)))
    return Y - ((W * Y).sum() / W.sum() if biases else 0.0), W, np.outer(*roots)


def objective_and_gap(model, Y, W=None):
    """The model's objective, and its duality gap from a dense SVD."""
    kappa, lam = model.bias_penalty, model.lam
    Y, W, scale = _terms(Y, W, kappa is not None, model.weighting)
    X = (model.U * model.s) @ model.V.T
    a, b = (model.row_bias, model.col_bias) if kappa else (np.zeros(1), np.zeros(1))
    E = X + a[:, None] + b - Y
    primal = (W * E**2).sum() + (kappa or 0) * (a @ a + b @ b)
    primal += lam * np.linalg.svd(scale * X, compute_uv=False).sum()
    S = 2 * W * E
    M = S * lam / max(lam, np.linalg.norm(S / scale, 2))
    dual = -(M[W > 0] ** 2 / (4 * W[W > 0])).sum() - (M * Y).sum()
    if kappa:
        dual -= ((M.sum(0) ** 2).sum() + (M.sum(1) ** 2).sum()) / (4 * kappa)
    return primal, primal - dual


def assert_certified(model, Y, W=None):
    proof, (primal, gap) = model.certificate, objective_and_gap(model, Y, W)
    assert proof.status == "optimal"
    assert abs(proof.objective - primal) <= 1e-9 * primal
    assert gap <= proof.duality_gap + 1e-11 * primal
    assert proof.relative_gap <= proof.tol


def cvxpy_optimum(Y, lam, W=None, biases=False, weighting=0.0, kappa=5.0):
    import cvxpy as cp

    Y, W, scale = _terms(Y, W, biases, weighting)
    X, a, b = cp.Variable(Y.shape), cp.Variable((len(Y), 1)), cp.Variable((1, Y.shape[1]))
    E, penalty = X - Y, lam * cp.normNuc(cp.multiply(scale, X))
    if biases:
        E = E + a @ np.ones(b.shape) + np.ones(a.shape) @ b
        penalty += kappa * (cp.sum_squares(a) + cp.sum_squares(b))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(np.sqrt(W), E)) + penalty))
    return problem.solve(solver="SCS", eps=1e-9), X.value
