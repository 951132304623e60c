"""The default geometry: X = P Qᵀ with the penalty (λ/2)(‖P‖² + ‖Q‖²) and the Euclidean metric.

Steps need no projection, since every retraction returns to the singular basis. The preconditioner
is the Hessian's diagonal, and the inner iterations run in float32.
"""

from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import layout, updates
from bigtrace.objectives.base import Objective, Point, StepSide
from bigtrace.solver import rank as ranks
from bigtrace.solver.factors import balance, embed, overlap, times
from bigtrace.solver.geometries.coarse import Coarse, coarse_space, restrict
from bigtrace.solver.geometry import Geometry, Products, Subproblem, first_residual
from bigtrace.solver.optimality import IterateState
from bigtrace.solver.spectrum import Directions

# The rank may double, or grow by this much: a narrower factor costs the kernels just as much.
FREE_GROWTH = 6


class Balanced(Geometry):
    def subproblem(self, iterate: IterateState, outside: Directions | None = None) -> Subproblem:
        outside = outside or Directions.none(self.loss.shape[1])
        return _Model(self.loss, iterate, coarse_space(self.loss, iterate, outside))

    def extrapolate(self, previous: Point, point: Point, step: float) -> Point:
        shards, columns = self.loss.shards, point.columns
        long = shards.sum(overlap, previous.left, point.left, columns)
        W, _, Zt = np.linalg.svd(long + overlap(previous.right, point.right, columns))
        # The rotation that takes the earlier factors closest to the later ones (Procrustes).
        turn = embed(W @ Zt, point.offsets)
        left = shards.map(_beyond, previous.left, point.left, turn, step)
        return balance(
            self.loss, left, _beyond(previous.right, point.right, turn, step), point.rank
        )

    def max_growth(self, rank: int) -> int:
        return max(rank, FREE_GROWTH)

    def grow(self, iterate: IterateState, directions: Directions) -> Point | None:
        return ranks.grow(self.loss, iterate, directions)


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
    def __init__(self, loss: Objective, iterate: IterateState, coarse: Coarse | None) -> None:
        self._loss, self._point, self.scale = loss, iterate.point, 1 / iterate.gradient_norm
        point, ridge, shards = iterate.point, iterate.ridge, loss.shards
        found = loss.evaluate(point)
        r = shards.map(
            first_residual, point.left, found.left, found.left_diagonal, ridge, self.scale
        )
        inverse = found.left_diagonal
        short = first_residual(point.right, found.right, found.right_diagonal, ridge, self.scale)
        self._variables = loss.step_variables(
            ridge,
            StepSide(residual=r, inverse=inverse),
            StepSide(residual=short, inverse=found.right_diagonal),
        )
        self._right = _start(short, found.right_diagonal, ridge)
        # The gradient goes before the other vectors come.
        loss.release()
        del found
        self._left = shards.map(_start, r, inverse, ridge)
        self._d, self._Hd = (shards.map(getattr, self._left, name) for name in ("d", "Hd"))
        self._coarse = coarse
        if coarse is not None:
            # The residual and the Hessian's product in the coarse space.
            self._r = shards.sum(restrict, coarse.left, r, coarse.columns)
            self._r += restrict(coarse.right, short, coarse.columns)
            self._h = np.zeros_like(self._r)
        self.cg_update(0.0, 0.0)

    def apply_hessian(self) -> Products:
        shards, coarse, right = self._loss.shards, self._coarse, self._right
        short = self._variables.hessian(self._d, right.d, self._Hd)
        if coarse is not None:
            h = shards.sum_later(restrict, coarse.left, self._Hd, coarse.columns)
        long = shards.sum(_products, self._left)
        right.Hd += short()
        sums = np.add(long, _products(right))
        if coarse is not None:
            self._h = h() + restrict(coarse.right, right.Hd, coarse.columns)
            pairs = (self._r, self._r), (self._r, self._h), (self._h, self._h)
            sums[1:] += [np.vdot(a * coarse.inverse, b) for a, b in pairs]
        return Products(*sums.tolist())

    def cg_update(self, alpha: float, beta: float) -> None:
        shards, coarse = self._loss.shards, self._coarse
        shards.do(_cg_update, self._left, alpha, beta)
        _cg_update(self._right, alpha, beta)
        if coarse is not None:
            self._r += alpha * self._h
            amounts = (coarse.inverse * self._r).astype(np.float32)
            shards.do(_correct, self._left, coarse.left, coarse.columns, amounts)
            _correct(self._right, coarse.right, coarse.columns, amounts)

    def retract(self) -> Point:
        self._x = self._loss.shards.map(getattr, self._left, "x"), self._right.x
        del self._left, self._right, self._d, self._Hd, self._coarse
        self._variables.to_step(*self._x)
        del self._variables
        return self.shorten(1.0)

    def shorten(self, share: float) -> Point:
        point, length = self._point, share / self.scale
        left = self._loss.shards.map(_moved, point.left, self._x[0], length)
        return balance(self._loss, left, _moved(point.right, self._x[1], length), point.rank)


def _start(r: np.ndarray, inverse: np.ndarray, ridge: np.ndarray) -> _Vectors:
    x, d, Hd = (layout.like(r, np.float32) for _ in range(3))
    return _Vectors(x, r, d, Hd, inverse, ridge.astype(np.float32), layout.lanes(r))


def _correct(v: _Vectors, basis: np.ndarray, columns: slice, amounts: np.ndarray) -> None:
    change = basis @ amounts
    v.d[:, columns] -= change
    change *= v.ridge[columns]
    v.Hd[:, columns] -= change


def _cg_update(v: _Vectors, alpha: float, beta: float) -> None:
    updates.cg_update(v.x, v.r, v.d, v.Hd, v.inverse, v.ridge, alpha, beta, v.lanes)


def _products(v: _Vectors) -> tuple[float, ...]:
    return updates.inner_products(v.r, v.d, v.Hd, v.inverse, v.lanes)


def _moved(X: np.ndarray, step: np.ndarray, length: float) -> np.ndarray:
    moved = np.multiply(step, length, out=layout.empty(*X.shape), dtype=float)
    moved += X
    return moved


def _beyond(previous: np.ndarray, X: np.ndarray, turn: np.ndarray, step: float) -> np.ndarray:
    result = times(previous, turn)
    result -= X
    result *= -step
    result += X
    return result
