"""The polar geometry's Riemannian Hessian, and conjugate gradients on it.

The kernels work on P = U B^½ and Q = V B^½, so a direction is kept as a pair (dP, dQ), which stands
for the horizontal vector that changes X by dP Qᵀ + P dQᵀ. Gradients and Hessian products come back
through the adjoint of that map, L. With D the diagonal of the Hessian in P and Q, the
preconditioner is then L D⁻¹ Lᵀ, which is symmetric and positive on the horizontal space.
"""

import numpy as np

from bigtrace.kernels import layout, updates
from bigtrace.objectives.base import Objective, Point
from bigtrace.shards.base import ShardHandle
from bigtrace.solver.factors import balance, overlap
from bigtrace.solver.geometries.polar_quotient import Quotient, TangentCore, sym
from bigtrace.solver.geometries.polar_retraction import retraction
from bigtrace.solver.geometry import Products, Subproblem, first_residual
from bigtrace.solver.optimality import IterateState


class Hessian:
    """Products at one point, on padded float32 pairs. Offsets are Euclidean variables."""

    def __init__(self, loss: Objective, point: Point, lam: float) -> None:
        self._loss, self._point = loss, point
        self.quotient = quotient = Quotient(point.s)
        Q, StP = point.right[:, point.columns], loss.evaluate(point).right[:, point.columns]
        self._Q, self._StP = Q.astype(np.float32), StP.astype(np.float32)
        UtSV = StP.T @ Q / quotient.roots
        self._slope = sym(UtSV) + lam * np.eye(point.rank)
        # Sym(Uᵀ∇_U) and Sym(Vᵀ∇_V), which bring in the curvature of the Stiefel manifolds.
        self._bend_u, self._bend_v = (
            (sym(K * point.s) / quotient.roots).astype(np.float32) for K in (UtSV, UtSV.T)
        )

    def align(self, left: ShardHandle, right: np.ndarray, PtdP: np.ndarray) -> TangentCore:
        """Make a pair (ξ_U B^½, ξ_V B^½ + V ξ_B B^-½), with no change to X, and return ξ's core.

        With all of ξ_B on the short side, a product needs no gradient on the long one.
        """
        q, s = self.quotient, self._point.s
        u, v = PtdP / q.roots, self._Q.T @ right[:, self._point.columns] / q.roots
        core = q.lift(u * s + (v * s).T)
        self._shift(left, right, core.u - u, core.v + core.b / s - v)
        return core

    def apply(
        self, left: ShardHandle, right: np.ndarray, core: TangentCore, out: ShardHandle
    ) -> np.ndarray:
        """For an aligned pair, fill `out`, which starts as zero, and return the short side.

        The Euclidean product gives the parts outside U and V, once the Stiefel curvature is taken
        off. The parts inside them are then replaced by the quotient's own rank × rank Hessian.
        """
        point, q, columns = self._point, self.quotient, self._point.columns
        short = self._loss.hessian(left, right, out)
        PtH = self._loss.shards.sum(_bend, out, left, self._bend_u, point.left, columns)
        H, stretch = short(), (core.b / q.roots).astype(np.float32)
        turning = right[:, columns] - self._Q @ stretch
        # ξ_UᵀSV + UᵀS*V + UᵀSξ_V, where S* is the derivative of S.
        b = (H[:, columns].T @ self._Q + self._StP.T @ turning) / q.roots
        H[:, columns] += self._StP @ stretch - turning @ self._bend_v
        u, v = PtH / q.roots, self._Q.T @ H[:, columns] / q.roots
        lowered = q.lower(q.hessian(core, self._slope, TangentCore(u * point.s, b, v * point.s)))
        self._shift(out, H, lowered - u, lowered.T - v)
        return H

    def _shift(self, left: ShardHandle, right: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
        """Add (U u B^½, V v B^½) to a pair."""
        point, root = self._point, self.quotient.root
        u, v = ((K * root / root[:, None]).astype(np.float32) for K in (u, v))
        self._loss.shards.do(_add, left, point.left, u, point.columns)
        right[:, point.columns] += self._Q @ v


class Side:
    """One side's share of the conjugate-gradient vectors, beside its factor X."""

    def __init__(self, X: np.ndarray, r: np.ndarray, inverse: np.ndarray) -> None:
        self.X, self.r, self.inverse, self._lanes = X, r, inverse, layout.lanes(r)
        self.x, self.d, self.Hd = (layout.like(r, np.float32) for _ in range(3))
        self._no_ridge = np.zeros(r.shape[1], np.float32)
        self.cg_update(0.0, 0.0)

    def cg_update(self, alpha: float, beta: float) -> None:
        vectors = self.x, self.x[:0], self.r, self.d, self.Hd, self.inverse
        updates.cg_update(*vectors, self._no_ridge, alpha, beta, 1.0, self._lanes)

    def products(self) -> np.ndarray:
        return np.array(updates.inner_products(self.r, self.d, self.Hd, self.inverse, self._lanes))

    def preconditioned(self, columns: slice) -> np.ndarray:
        """Xᵀ M⁻¹ Hd."""
        total = np.zeros((columns.stop - columns.start,) * 2)
        for rows in layout.row_blocks(self.X):
            scaled = self.inverse[rows] * self.Hd[rows]
            total += self.X[rows, columns].astype(np.float32).T @ scaled[:, columns]
        return total


class PolarModel(Subproblem):
    """A Hessian product takes two round trips, since the projections need sums over all rows."""

    def __init__(self, loss: Objective, iterate: IterateState) -> None:
        self._loss, self._point, self.scale = loss, iterate.point, 1 / iterate.gradient_norm
        point, shards, found = iterate.point, loss.shards, loss.evaluate(iterate.point)
        self._hessian = Hessian(loss, point, iterate.lam)
        terms, inverse = (iterate.ridge, self.scale), found.left_diagonal
        # Lᵀ takes the Riemannian gradient to the balanced geometry's own.
        r = shards.map(first_residual, point.left, found.left, inverse, *terms)
        short = first_residual(point.right, found.right, found.right_diagonal, *terms)
        self._right = Side(point.right, short, found.right_diagonal)
        loss.release()
        del found
        self._left = shards.map(Side, point.left, r, inverse)
        self._d, self._Hd = (shards.map(getattr, self._left, name) for name in ("d", "Hd"))
        # Pᵀd and PᵀM⁻¹r follow by recurrence from here on, which saves a third round trip.
        self._PtdP = shards.sum(overlap, point.left, self._d, point.columns)
        self._PtMr = -self._PtdP
        self._step = np.zeros((3, point.rank, point.rank))

    def apply_hessian(self) -> Products:
        shards, right = self._loss.shards, self._right
        self._core = self._hessian.align(self._d, right.d, self._PtdP)
        right.Hd += self._hessian.apply(self._d, right.d, self._core, self._Hd)
        later = shards.sum_later(Side.products, self._left)
        self._PtMHd = shards.sum(Side.preconditioned, self._left, self._point.columns)
        return Products(*(later() + right.products()).tolist())

    def cg_update(self, alpha: float, beta: float, weight: float = 1.0) -> None:
        self._loss.shards.do(Side.cg_update, self._left, alpha, beta)
        self._right.cg_update(alpha, beta)
        self._step += alpha * np.array(self._core)
        self._PtMr += alpha * self._PtMHd
        self._PtdP = beta * self._hessian.quotient.roots * self._core.u - self._PtMr

    def retract(self) -> Point:
        self._x = self._loss.shards.map(getattr, self._left, "x"), self._right.x
        del self._left, self._right, self._d, self._Hd, self._hessian
        return self.shorten(1.0)

    def shorten(self, share: float) -> Point:
        loss, point = self._loss, self._point
        factors = retraction(loss, point, *self._x, TangentCore(*self._step), share / self.scale)
        return balance(loss, *factors, point.rank)


def _add(Z: np.ndarray, X: np.ndarray, matrix: np.ndarray, columns: slice) -> None:
    for rows in layout.row_blocks(X):
        Z[rows, columns] += X[rows, columns].astype(np.float32) @ matrix


def _bend(
    H: np.ndarray, d: np.ndarray, bend: np.ndarray, X: np.ndarray, columns: slice
) -> np.ndarray:
    """H −= d · bend. Return XᵀH."""
    total = np.zeros(bend.shape)
    for rows in layout.row_blocks(X):
        H[rows, columns] -= d[rows, columns] @ bend
        total += X[rows, columns].astype(np.float32).T @ H[rows, columns]
    return total
