"""The rivals that are told the rank. Both start from the data's truncated SVD and ignore λ."""

from typing import Any

import numpy as np
import pymanopt
from scipy.sparse.linalg import svds

from benchmarks.paper.setting import Instance, LowRank
from benchmarks.paper.thresholding import Record

# LMaFit relaxes further when an iteration leaves more than this share of the residual.
SLOW = 0.7
# Keeps one trust-region iteration from running far past the time cap.
MAX_PRODUCTS = 50


def _start(instance: Instance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    U, s, Vt = svds(instance.observed, instance.rank, tol=1e-2, v0=np.ones(min(instance.shape)))
    return U, s / instance.share, Vt


def lmafit(instance: Instance, lam: float, record: Record) -> None:
    """Our implementation of Wen, Yin and Zhang (2012): alternation with over-relaxation."""
    U, s, Vt = _start(instance)
    X = LowRank(U, Vt.T * s)
    residuals, weight, rise = instance.residuals(X), 1.0, 1.0
    while True:
        S = instance.spread(-weight * residuals)
        U = np.linalg.qr(X.left @ (X.right.T @ X.right) + S @ X.right)[0]
        trial = LowRank(U, X.right @ (X.left.T @ U) + S.T @ U)
        after = instance.residuals(trial)
        ratio = np.linalg.norm(after) / np.linalg.norm(residuals)
        if ratio >= 1 and weight > 1:
            weight, rise = 1.0, 0.1 * max(weight - 1, rise)
        else:
            X, residuals = trial, after
            if ratio > SLOW:
                rise = max(rise, (weight - 1) / 4)
                weight += rise
        record(X, residuals)


class _Embedded(pymanopt.manifolds.FixedRankEmbedded):
    def to_tangent_space(self, point: Any, vector: Any) -> Any:
        """pymanopt's own forms U Uᵀ, which at 50000 rows takes 20 GB."""
        (U, _, Vt), (Up, M, Vp) = point, vector
        return type(vector)(Up - U @ (U.T @ Up), M, Vp - Vt.T @ (Vt @ Vp))


def lrgeom(instance: Instance, lam: float, record: Record) -> None:
    """pymanopt's trust region on its embedded geometry, with the Hessian of Vandereycken (2013)."""
    manifold = _Embedded(*instance.shape, instance.rank)
    function, latest = pymanopt.function.numpy(manifold), {}

    def residuals(U: np.ndarray, s: np.ndarray, Vt: np.ndarray) -> np.ndarray:
        if latest.get("U") is not U:
            latest.update(U=U, residuals=instance.residuals(LowRank(U * s, Vt.T)))
        return latest["residuals"]

    @function
    def cost(U, s, Vt):
        # Called once an iteration, so that refused steps count, as ours do.
        record(LowRank(U * s, Vt.T), residuals(U, s, Vt))
        return residuals(U, s, Vt) @ residuals(U, s, Vt) / 2

    @function
    def gradient(U, s, Vt):
        return manifold.projection((U, s, Vt), instance.spread(residuals(U, s, Vt)))

    @function
    def hessian(U, s, Vt, Up, M, Vp):
        S, point = instance.spread(residuals(U, s, Vt)), (U, s, Vt)
        change = instance.sample(LowRank(U @ M + Up, Vt.T).plus(1, LowRank(U, Vp)))
        flat = manifold.projection(point, instance.spread(change))
        curved = S @ Vp / s, 0 * M, S.T @ Up / s
        return manifold.to_tangent_space(point, flat + curved)

    start = _start(instance)
    problem = pymanopt.Problem(
        manifold, cost, riemannian_gradient=gradient, riemannian_hessian=hessian
    )
    pymanopt.optimizers.TrustRegions(min_gradient_norm=0, verbosity=0).run(
        problem, initial_point=start, maxinner=MAX_PRODUCTS, Delta_bar=np.linalg.norm(start[1])
    )
