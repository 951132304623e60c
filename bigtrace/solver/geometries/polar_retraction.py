"""The polar geometry's retraction, and the approximate inverse that the path's predictor uses.

A vector comes as a core and a pair of arrays laid out like the point's. Of the pair, only the
offsets count, and the parts of ξ_U B^½ and ξ_V B^½ that are orthogonal to U and V.
"""

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point
from bigtrace.shards.base import ShardHandle
from bigtrace.solver.factors import embed, overlap, times
from bigtrace.solver.geometries.polar_quotient import Quotient, TangentCore, spectral, tangent


def retraction(
    loss: Objective,
    point: Point,
    left: ShardHandle,
    right: np.ndarray,
    core: TangentCore,
    length: float,
) -> tuple[ShardHandle, np.ndarray]:
    """Factors of uf(U + ξ_U) · B^½ exp(B^-½ ξ_B B^-½) B^½ · uf(V + ξ_V)ᵀ, for ξ times `length`."""
    quotient, identity = Quotient(point.s), np.eye(point.rank)
    factor, root = quotient.exp_factor(length * core.b), quotient.root[:, None]

    def weights(turn: np.ndarray, XtZ: np.ndarray, ZtZ: np.ndarray) -> tuple[np.ndarray, ...]:
        """What the old factor X and the vector's array Z are multiplied by."""
        inside, turn = length * XtZ / quotient.roots, length * turn
        excess = length**2 * ZtZ / quotient.roots - inside.T @ inside + turn.T @ turn
        # uf(A) = A (AᵀA)^-½. Working on AᵀA − I keeps the digits of a short step.
        after = (identity + spectral(lambda x: (1 + x.clip(0)) ** -0.5 - 1, excess)) @ factor
        own = embed((identity + turn - inside) / root @ after, point.offsets)
        return own, length * embed(after / root, point.offsets)

    long = weights(core.u, *loss.shards.sum(_grams, point.left, left, point.columns))
    short = weights(core.v, *_grams(point.right, right, point.columns))
    return loss.shards.map(_combine, point.left, left, *long), _combine(point.right, right, *short)


def inverse_retraction(
    loss: Objective, point: Point, other: Point
) -> tuple[ShardHandle, np.ndarray, TangentCore]:
    """ΠΨ(U′ − U, B^½ log(B^-½ B′ B^-½) B^½, V′ − V), which leads to `other` to first order."""
    quotient, columns, root = Quotient(point.s), point.columns, np.sqrt(other.s)
    scale = np.outer(quotient.root, root)
    u = loss.shards.sum(overlap, point.left, other.left, columns) / scale
    v = overlap(point.right, other.right, columns) / scale
    # Singular vectors change sign and order, and turn within a cluster. Of the class of `other`,
    # take the member whose U′ and V′ are closest to U and V (Procrustes).
    W, _, Zt = np.linalg.svd((u + v).T)
    turn, identity = W @ Zt, np.eye(point.rank)
    core = TangentCore(u @ turn - identity, quotient.log(turn.T * root), v @ turn - identity)
    weights = (
        -embed(identity, point.offsets),
        embed(turn / root[:, None] * quotient.root, point.offsets),
    )
    left = loss.shards.map(_combine, point.left, other.left, *weights)
    return left, _combine(point.right, other.right, *weights), quotient.horizontal(tangent(core))


def _grams(X: np.ndarray, Z: np.ndarray, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    return overlap(X, Z, columns), overlap(Z, Z, columns)


def _combine(X: np.ndarray, Z: np.ndarray, A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """X A + Z C."""
    result = times(X, A)
    for rows in layout.row_blocks(X):
        result[rows] += Z[rows, : len(C)] @ C
    return result
