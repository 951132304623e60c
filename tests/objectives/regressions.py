"""Regression problems, easy and hard, and their objective in exact arithmetic."""

from fractions import Fraction

import numpy as np

KINDS = ("plain", "ill-conditioned", "collinear", "graded", "one huge column", "offset")


def problem(n=40, q=8, k=5, noise=0.5, seed=0, kind="plain"):
    """X, Y, and the W of rank 2 that made Y."""
    random = np.random.default_rng(seed)
    X, W = random.normal(size=(n, q)), random.normal(size=(q, 2)) @ random.normal(size=(2, k))
    if kind == "ill-conditioned":
        U, d, Vt = np.linalg.svd(X, full_matrices=False)
        X = U * d * np.logspace(0, -13, len(d)) @ Vt
    if kind == "collinear":
        X[:, 0], X[:, -1] = 0, X[:, q // 2]
    Y = X @ W + noise * random.normal(size=(n, k))
    scales = {"graded": np.logspace(-6, 6, q), "one huge column": np.r_[1e10, np.ones(q - 1)]}
    scale = random.permutation(scales.get(kind, np.ones(q)))
    return X * scale + 1e7 * (kind == "offset"), Y, W / scale[:, None]


def objective(X, Y, U, s, V, intercept, lam):
    """The squared error has no round-off at all."""
    exact = np.vectorize(Fraction, otypes=[object])
    errors = (exact(X) @ exact(U) * exact(s)) @ exact(V).T if len(s) else 0
    errors = errors + exact(intercept) - exact(Y)
    return float((errors * errors).sum()) + lam * np.linalg.svd((U * s) @ V.T)[1].sum()


def objective_of(model, X, Y):
    return objective(X, Y, model.U, model.s, model.V, model.intercept, model.lam)
