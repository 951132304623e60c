"""The default geometry: X = P Qᵀ with the penalty (λ/2)(‖P‖² + ‖Q‖²) and the Euclidean metric.

Steps need no projection, since every retraction returns to the singular basis. The preconditioner
is the Hessian's diagonal, and the inner iterations run in float32.
"""

from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import layout, updates
from bigtrace.losses.base import Point, SmoothLoss
from bigtrace.solver import rank as ranks
from bigtrace.solver.factors import balance, embed, times
from bigtrace.solver.geometry import Geometry, Products, Subproblem
from bigtrace.solver.optimality import Standing
from bigtrace.solver.spectrum import Directions

# The rank may double, or grow by this much: a narrower factor costs the kernels just as much.
FREE_GROWTH = 6


class Balanced(Geometry):
    def subproblem(self, standing: Standing) -> Subproblem:
        return _Model(self.loss, standing)

    def extrapolate(self, previous: Point, point: Point, step: float) -> Point:
        shards, columns = self.loss.shards, point.columns
        overlap = shards.sum(_overlap, previous.left, point.left, columns)
        W, _, Zt = np.linalg.svd(overlap + _overlap(previous.right, point.right, columns))
        # The rotation that takes the earlier factors closest to the later ones (Procrustes).
        turn = embed(W @ Zt, point.offsets)
        left = shards.map(_beyond, previous.left, point.left, turn, step)
        return balance(
            self.loss, left, _beyond(previous.right, point.right, turn, step), point.rank
        )

    def most_growth(self, rank: int) -> int:
        return max(rank, FREE_GROWTH)

    def grow(self, standing: Standing, directions: Directions) -> Point | None:
        return ranks.grow(self.loss, standing, directions)


@dataclass
class _Vectors:
    """One side's share of the conjugate-gradient vectors."""

    x: np.ndarray
    r: np.ndarray
    d: np.ndarray
    Hd: np.ndarray
    inverse: np.ndarray
    ridge: np.ndarray
    lanes: tuple[int, ...]


class _Model(Subproblem):
    def __init__(self, loss: SmoothLoss, standing: Standing) -> None:
        self._loss, self._point, self.scale = loss, standing.point, 1 / standing.gradient_norm
        point, ridge, shards = standing.point, standing.ridge, loss.shards
        found = loss.at(point)
        r = shards.map(_residual, point.left, found.left, found.left_diagonal, ridge, self.scale)
        inverse = found.left_diagonal
        short = _residual(point.right, found.right, found.right_diagonal, ridge, self.scale)
        self._right = _start(short, found.right_diagonal, ridge)
        # The gradient goes before the other vectors come.
        loss.release()
        del found
        self._left = shards.map(_start, r, inverse, ridge)
        self._d, self._Hd = (shards.map(getattr, self._left, name) for name in ("d", "Hd"))

    def probe(self) -> Products:
        short = self._loss.hessian(self._d, self._right.d, self._Hd)
        long = self._loss.shards.sum(_products, self._left)
        self._right.Hd += short()
        return Products(*map(sum, zip(long, _products(self._right), strict=True)))

    def advance(self, alpha: float, beta: float) -> None:
        self._loss.shards.do(_advance, self._left, alpha, beta)
        _advance(self._right, alpha, beta)

    def retract(self) -> Point:
        point, shards = self._point, self._loss.shards
        x, right = shards.map(getattr, self._left, "x"), self._right.x
        del self._left, self._right, self._d, self._Hd
        left = shards.map(_moved, point.left, x, 1 / self.scale)
        del x
        return balance(self._loss, left, _moved(point.right, right, 1 / self.scale), point.rank)


def _residual(
    X: np.ndarray, G: np.ndarray, D: np.ndarray, ridge: np.ndarray, scale: float
) -> np.ndarray:
    r = layout.empty(*X.shape, np.float32)
    updates.begin(X, G, D, np.array(ridge), scale, r, layout.lanes(X))
    return r


def _start(r: np.ndarray, inverse: np.ndarray, ridge: np.ndarray) -> _Vectors:
    x, d, Hd = (layout.zeros(*r.shape, np.float32) for _ in range(3))
    vectors = _Vectors(x, r, d, Hd, inverse, ridge.astype(np.float32), layout.lanes(r))
    _advance(vectors, 0.0, 0.0)
    return vectors


def _advance(v: _Vectors, alpha: float, beta: float) -> None:
    updates.advance(v.x, v.r, v.d, v.Hd, v.inverse, v.ridge, alpha, beta, v.lanes)


def _products(v: _Vectors) -> tuple[float, ...]:
    return updates.inner_products(v.r, v.d, v.Hd, v.inverse, v.lanes)


def _moved(X: np.ndarray, step: np.ndarray, length: float) -> np.ndarray:
    moved = np.multiply(step, length, out=layout.empty(*X.shape), dtype=float)
    moved += X
    return moved


def _overlap(X: np.ndarray, Y: np.ndarray, columns: slice) -> np.ndarray:
    return X[:, columns].T @ Y[:, columns]


def _beyond(previous: np.ndarray, X: np.ndarray, turn: np.ndarray, step: float) -> np.ndarray:
    result = times(previous, turn)
    result -= X
    result *= -step
    result += X
    return result
