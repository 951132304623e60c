"""The loss of multivariate regression, ‖B − diag(d) Z‖² + rest, in the singular basis of X.

The Hessian's diagonal holds all of X's conditioning there, so the preconditioner removes it.
Everything is computed in float64, because d may span more digits than float32 has.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Derivatives, Objective, Point, Units
from bigtrace.objectives.completion import power_of_four
from bigtrace.objectives.diagonal import Diagonal
from bigtrace.objectives.summary import EPSILON
from bigtrace.shards.base import ShardHandle
from bigtrace.shards.threads import ThreadShards

# A singular value of X is known if its error is below this share of it.
KNOWN = 1e-5
# Below this many elements of Z for each, threads lose more in handing over than they gain.
MIN_SHARD = 50_000


@dataclass
class _Part:
    """A shard's rows of d (as a column), of B and of the two errors, and its current point."""

    d: np.ndarray
    B: np.ndarray
    errors: np.ndarray
    P: np.ndarray = field(init=False)
    Q: np.ndarray = field(init=False)
    S: np.ndarray = field(init=False)


class RegressionObjective(Objective):
    """`weight` multiplies the loss. The loss has shards of its own, which the caller closes."""

    def __init__(self, problem: Diagonal, weight: float, threads: int) -> None:
        x_unit = power_of_four(float(problem.d.max()))
        y_unit = power_of_four(math.hypot(np.linalg.norm(problem.B), math.sqrt(problem.rest)))
        d, B = problem.d / x_unit, problem.B / y_unit
        errors = np.column_stack([problem.errors, problem.mean_errors]) / x_unit
        count = max(1, min(threads, B.size // MIN_SHARD))
        bounds = [len(B) * k // count for k in range(count + 1)]
        parts = [_Part(d[a:b, None], B[a:b], errors[a:b]) for a, b in pairwise(bounds)]
        units = Units(y_unit / x_unit, weight * y_unit**2)
        super().__init__(ThreadShards(bounds, parts), (len(B), B.shape[1]), units)

        self._rest = problem.rest / y_unit**2
        self._y_errors = np.array([problem.y_error, problem.y_mean_error]) / y_unit
        self._outside = problem.outside / x_unit
        # The true X has a dual point near ours. Along a known direction it can be moved to give
        # the same S, at a small cost in value. Along any other, S itself is in doubt.
        known = errors[:, 0] < KNOWN * d
        self._moved = float(np.linalg.norm(errors[known, 0] / d[known]))
        self._doubt = float(np.linalg.norm(errors[~known, 0]))
        self._squares = self._pairing = self._energy = 0.0
        # How far round-off in the data may have moved the gap, at the latest point.
        self.weight, self.slack = weight, 0.0

    def differentiate(self, point: Point) -> Derivatives:
        shards, Q = self.shards, point.right
        sums = shards.sum_later(_move, shards.data, point.left, Q)
        GP, DP = shards.map(_long_gradient, shards.data), shards.map(_long_diagonal, shards.data)
        (squares, pairing, self._energy), misses, GQ, curvature = sums()
        # What no W can fit is part of the residual, and so of the dual point.
        self._squares, self._pairing = squares + self._rest, pairing - 2 * self._rest
        # Round-off moves the residual by `miss`, which the primal and the dual each feel.
        (miss, mean_miss), residual = misses + self._y_errors, math.sqrt(self._squares)
        self.slack = 4 * residual * miss + (miss + mean_miss + self._moved * residual) ** 2
        DQ = layout.pad(np.broadcast_to(curvature, Q.shape), np.float32)
        return Derivatives(float(self._squares), GP, layout.aligned(GQ), DP, DQ)

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        reply = self.shards.sum_later(_hessian, self.shards.data, left, right, out)
        return lambda: layout.pad(reply(), np.float32)

    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        return self.shards.sum(_gram, self.shards.data, block).astype(block.dtype)

    def matmat(self, block: np.ndarray) -> ShardHandle:
        return self.shards.map(_multiply, self.shards.data, block)

    def rmatmat(self, block: ShardHandle) -> np.ndarray:
        return self.shards.sum(_transposed_multiply, self.shards.data, block)

    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        lengths = np.square(right, dtype=float).sum(axis=0)
        return self.shards.sum(_curvatures, self.shards.data, left) * lengths

    def conjugate(self, shrink: float) -> float:
        return float(shrink * (shrink * self._squares + self._pairing) + self.slack)

    def frobenius_norm(self) -> float:
        return math.sqrt(self._energy)

    def round_off(self) -> tuple[float, float]:
        dual, size = 2 * math.sqrt(self._squares), self.frobenius_norm()
        # What lies outside the basis is orthogonal to S, so the two add in squares.
        least = size / math.sqrt(self.shape[1])
        outside = math.hypot(least, self._outside * dual) - least
        return self._doubt * dual + outside + EPSILON * size, EPSILON * size


def _move(part: _Part, P: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the squares, the pairing with B and ‖S‖²; the errors of XW; SᵀP and its diagonal."""
    S = (part.d * P) @ Q.T
    S -= part.B
    squares, pairing = (np.einsum("ij,ij->i", S, other).sum() for other in (S, part.B))
    S *= 2 * part.d
    part.P, part.Q, part.S = P, Q, S
    row_lengths = np.sqrt(np.square(P) @ np.square(Q).sum(axis=0))
    sums = np.array([squares, 2 * pairing, np.vdot(S, S)])
    return sums, row_lengths @ part.errors, S.T @ P, _curvatures(part, P)


def _long_gradient(part: _Part) -> np.ndarray:
    return layout.pad(part.S @ part.Q)


def _long_diagonal(part: _Part) -> np.ndarray:
    return layout.pad(2 * part.d**2 * np.square(part.Q).sum(axis=0), np.float32)


def _hessian(part: _Part, dP: np.ndarray, dQ: np.ndarray, HP: np.ndarray) -> np.ndarray:
    P, Q, S, twice = part.P, part.Q, part.S, 2 * part.d**2
    dP, dQ, weighted = dP.astype(float), dQ.astype(float), twice * P
    HP += twice * (dP @ (Q.T @ Q)) + weighted @ (dQ.T @ Q) + S @ dQ
    return Q @ (dP.T @ weighted) + dQ @ (P.T @ weighted) + S.T @ dP


def _gram(part: _Part, block: np.ndarray) -> np.ndarray:
    return part.S.T @ (part.S @ block)


def _multiply(part: _Part, block: np.ndarray) -> np.ndarray:
    return layout.pad(part.S @ block, np.float32)


def _transposed_multiply(part: _Part, block: np.ndarray) -> np.ndarray:
    return layout.pad(part.S.T @ block, block.dtype)


def _curvatures(part: _Part, U: np.ndarray) -> np.ndarray:
    return 2 * np.square(part.d * U).sum(axis=0)
