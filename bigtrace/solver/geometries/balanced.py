"""The default geometry: X = P Qᵀ with the penalty (λ/2)(‖P‖² + ‖Q‖²) and the Euclidean metric.

Steps need no projection, since every retraction returns to the singular basis. The preconditioner
is the Hessian's diagonal, and the inner iterations run in float32.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigtrace.kernels import dense, layout, updates
from bigtrace.objectives.base import Objective, Point, StepSide
from bigtrace.shards.scratch import drop_pages
from bigtrace.solver import rank as ranks
from bigtrace.solver.factors import balance, embed, overlap, times
from bigtrace.solver.geometries.coarse import Coarse, coarse_space, restrict
from bigtrace.solver.geometry import Geometry, Products, Subproblem, first_residual
from bigtrace.solver.optimality import IterateState
from bigtrace.solver.spectrum import Directions

# The rank may double, or grow by this much: a narrower factor costs the kernels just as much.
FREE_GROWTH = 6


class Balanced(Geometry):
    def subproblem(
        self, iterate: IterateState, outside: Directions | None = None, smooth: bool = False
    ) -> Subproblem:
        outside = outside or Directions.none(self.loss.shape[1])
        return _Model(self.loss, iterate, coarse_space(self.loss, iterate, outside), smooth)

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
    """One side's share of the conjugate-gradient vectors, and of any coarse space's basis.

    Without smoothing, y is empty.
    """

    x: np.ndarray
    y: np.ndarray
    r: np.ndarray
    d: np.ndarray
    Hd: np.ndarray
    inverse: np.ndarray
    basis: np.ndarray | None
    ridge: np.ndarray
    lanes: tuple[int, ...]

    def cut(self, rows: slice) -> "_Vectors":
        """A view of some of the rows."""
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            r=self.r[rows],
            d=self.d[rows],
            Hd=self.Hd[rows],
            inverse=self.inverse[rows],
            basis=None if self.basis is None else self.basis[rows],
        )


class _Model(Subproblem):
    """The short side's vectors are cut into `_parts` for the threads, as the long side's are."""

    def __init__(
        self, loss: Objective, iterate: IterateState, coarse: Coarse | None, smooth: bool
    ) -> None:
        self.smooths = smooth
        self._loss, self._point, self.scale = loss, iterate.point, 1 / iterate.gradient_norm
        point, ridge, shards, team = iterate.point, iterate.ridge, loss.shards, loss.shards.team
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
        bases = (coarse.left, coarse.right) if coarse else (None, None)
        self._right = _start(short, found.right_diagonal, ridge, bases[1], smooth)
        # The gradient goes before the other vectors come.
        loss.release()
        del found
        self._left = shards.map(_start, r, inverse, ridge, bases[0], smooth)
        self._d, self._Hd = (shards.map(getattr, self._left, name) for name in ("d", "Hd"))
        self._coarse, self._columns = coarse, coarse.columns if coarse else None
        spans = team.spans(short, len(coarse.inverse) // 2 if coarse else 0)
        self._parts = [(rows, self._right.cut(rows)) for rows in spans]
        if coarse is not None:
            # The residual and the Hessian's product in the coarse space.
            self._r = shards.sum(restrict, coarse.left, r, coarse.columns)
            self._r += restrict(coarse.right, short, coarse.columns)
            self._h = np.zeros_like(self._r)
        self.cg_update(0.0, 0.0)

    def apply_hessian(self) -> Products:
        shards, coarse = self._loss.shards, self._coarse
        reply = self._variables.hessian(self._d, self._right.d, self._Hd)
        long = shards.sum(_products, self._left, self._columns)
        short = shards.team.each(_add_and_products, self._parts, reply(), self._columns)
        sums, h = shards.team.add([long, *short])
        if coarse is not None:
            self._h = h
            pairs = (self._r, self._r), (self._r, h), (h, h)
            sums[1:] += [np.vdot(a * coarse.inverse, b) for a, b in pairs]
        return Products(*sums.tolist())

    def cg_update(self, alpha: float, beta: float, weight: float = 1.0) -> None:
        shards, amounts = self._loss.shards, None
        if self._coarse is not None:
            self._r += alpha * self._h
            amounts = (self._coarse.inverse * self._r).astype(np.float32)
        update = (alpha, beta, weight), self._columns, amounts
        shards.do(_cg_update, self._left, *update)
        shards.team.each(_cg_update, [part for _, part in self._parts], *update)

    def retract(self) -> Point:
        name = "y" if self.smooths else "x"
        self._step = self._loss.shards.map(getattr, self._left, name), getattr(self._right, name)
        del self._left, self._right, self._parts, self._d, self._Hd, self._coarse
        self._variables.to_step(*self._step)
        del self._variables
        return self.shorten(1.0)

    def shorten(self, share: float) -> Point:
        point, length, shards = self._point, share / self.scale, self._loss.shards
        right = layout.empty(*point.right.shape)
        shards.team.collect(_move_to, (right, point.right, self._step[1]), length)
        # No name here holds the moved long factor, so that `balance` can free it.
        moved = _moved, point.left, self._step[0], length
        return balance(self._loss, shards.map(*moved), right, point.rank)


def _start(
    r: np.ndarray, inverse: np.ndarray, ridge: np.ndarray, basis: np.ndarray | None, smooth: bool
) -> _Vectors:
    x, d, Hd = (layout.like(r, np.float32) for _ in range(3))
    y = layout.like(r if smooth else r[:0], np.float32)
    return _Vectors(x, y, r, d, Hd, inverse, basis, ridge.astype(np.float32), layout.lanes(r))


def _cg_update(
    v: _Vectors,
    sizes: tuple[float, float, float],
    columns: slice | None,
    amounts: np.ndarray | None,
) -> None:
    """`sizes` are α, β and the weight. The direction also gets `amounts` of the coarse space."""
    updates.cg_update(v.x, v.y, v.r, v.d, v.Hd, v.inverse, v.ridge, *sizes, v.lanes)
    if v.basis is not None:
        for rows in dense.runs(v.basis):
            change = v.basis[rows] @ amounts
            v.d[rows, columns] -= change
            change *= v.ridge[columns]
            v.Hd[rows, columns] -= change


def _products(v: _Vectors, columns: slice) -> tuple[np.ndarray, np.ndarray | float]:
    """These rows' shares of the inner products, and of Hd in the coarse space."""
    sums = np.array(updates.inner_products(v.r, v.d, v.Hd, v.inverse, v.lanes))
    return sums, 0.0 if v.basis is None else restrict(v.basis, v.Hd, columns)


def _add_and_products(
    part: tuple[slice, _Vectors], product: np.ndarray, columns: slice
) -> tuple[np.ndarray, np.ndarray | float]:
    rows, v = part
    v.Hd += product[rows]
    return _products(v, columns)


def _moved(X: np.ndarray, step: np.ndarray, length: float) -> np.ndarray:
    moved = layout.empty(*X.shape)
    _move_to(moved, X, step, length)
    return moved


def _move_to(out: np.ndarray, X: np.ndarray, step: np.ndarray, length: float) -> None:
    for rows in dense.runs(X):
        np.multiply(step[rows], length, out=out[rows], dtype=float)
        out[rows] += X[rows]


def _beyond(previous: np.ndarray, X: np.ndarray, turn: np.ndarray, step: float) -> np.ndarray:
    result = times(previous, turn)
    drop_pages(previous)
    result -= X
    result *= -step
    result += X
    return result
