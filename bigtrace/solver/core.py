"""A Newton step on the core of X alone, which closes the last of the duality gap.

Near the optimum, σ₁ exceeds λ by the first power of the error in the core K = sym(UᵀSV) + λI, but
only by the second power of any other error. A step X + U M Vᵀ with a symmetric M can set K. That
problem is small and fairly well conditioned, while the whole one has many soft directions.

Only a negative eigenvalue of K raises σ₁. A positive K_kk adds s_k K_kk to the gap, which is little
for a small component. So the step aims at a positive diagonal, which leaves room for error.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point
from bigtrace.solver.factors import balance, embed, times

# Fractions of the allowed gap that go to the positive diagonal, to σ₁'s excess over λ, and to the
# error in the diagonal.
MARGIN_SHARE, EXCESS_SHARE, ERROR_SHARE = 0.65, 0.2, 0.07
# A margin above this fraction of λ would disturb the rest of S more than it helps.
MAX_MARGIN = 1e-3
# The step is good once its error takes up no more than this fraction of the room.
MAX_ROOM_USED = 0.6
# The step is given up if it needs more Hessian products than this.
MAX_CORE_ITERATIONS = 50
# No singular value may fall below this fraction of what it was.
MIN_KEPT = 0.05
# This is added to the preconditioner's correlation matrices, so that they are positive definite.
CORRELATION_RIDGE = 0.01


def correct_core(
    loss: Objective, point: Point, lam: float, allowed: float, check: Callable[[], None]
) -> Point | None:
    """A point with the same U and V, whose core adds less than `allowed` to the duality gap.

    With margins δ_k in proportion to 1 / √s_k, conjugate gradients solve for M (rank × rank) in

        K + sym(Uᵀ f″[U M Vᵀ] V) = diag(δ) − B ∘ M,    B_kl = (δ_k δ_l / s_k s_l)^½.

    B is the curvature of a barrier that keeps X's rank. It lets the margins absorb the errors along
    which the loss is flat. Return None on failure. `check` may raise to end the work.
    """
    s, root = point.s, np.sqrt(point.s)
    margins = np.minimum(MARGIN_SHARE * allowed / (root * root.sum()), MAX_MARGIN * lam)
    # room_kl = √(a_k a_l), where a_k is how far K_kk may fall below its margin.
    room = _outer(np.sqrt(margins + EXCESS_SHARE * allowed / s.sum()))
    barrier, hessian = _outer(np.sqrt(margins / s)), _CoreHessian(loss, point)
    residual, precondition = hessian.core(lam) - np.diag(margins), hessian.preconditioner(barrier)
    M, direction, earlier = np.zeros_like(residual), np.zeros_like(residual), 1.0
    # The barrier pulls M towards this matrix.
    centre = M.copy()
    for _ in range(MAX_CORE_ITERATIONS):
        error = residual - barrier * (M - centre)
        inside = np.linalg.eigvalsh(error / room)[0] >= -MAX_ROOM_USED
        if inside and s @ error.diagonal() <= ERROR_SHARE * allowed:
            break
        check()
        if np.abs(np.linalg.eigvalsh(residual / room)).max() < MAX_ROOM_USED / 2:
            # Only the barrier still holds M back, so it starts again from here.
            residual, centre, direction = error, M.copy(), np.zeros_like(M)
        if not (r_r := np.vdot(residual, z := precondition(residual))) > 0:
            return None
        direction, earlier = r_r / earlier * direction - z, r_r
        image = hessian.apply(direction) + barrier * direction
        if not (curvature := np.vdot(direction, image)) > 0:
            return None
        M += r_r / curvature * direction
        residual += r_r / curvature * image
    else:
        return None
    # diag(s) + M = √s (I + M / √s√sᵀ) √s, so only Q needs to change.
    change = np.eye(point.rank) + M / _outer(root)
    if np.linalg.eigvalsh(change)[0] < MIN_KEPT:
        return None
    del hessian
    loss.release()
    return balance(loss, point.left, times(point.right, embed(change, point.offsets)), point.rank)


class _CoreHessian:
    """The map M ↦ sym(Uᵀ f″[U M Vᵀ] V), by a Hessian product that moves only the short side."""

    def __init__(self, loss: Objective, point: Point) -> None:
        self._loss, self._point, self._roots = loss, point, _outer(np.sqrt(point.s))
        self._Q = point.right[:, point.columns].astype(np.float32)
        self._zero = loss.shards.map(layout.like, point.left, np.float32)
        self._unused = loss.shards.map(layout.like, point.left, np.float32)

    def core(self, lam: float) -> np.ndarray:
        """K, from the small SᵀP + λQ, so that no digits cancel."""
        columns = self._point.columns
        Q, StP = self._point.right[:, columns], self._loss.evaluate(self._point).right[:, columns]
        return _symmetric(Q.T @ (StP + lam * Q) / self._roots)

    def preconditioner(self, barrier: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """An approximate inverse of this map plus the barrier, which has the same diagonal.

        If the loss's curvature H_ij were a_i b_j, the map would be M ↦ sym(A M B), where A and B
        are the Gram matrices of the data's factors under the weights a and b. Features and uneven
        counts put them far from diagonal. The generalised eigenvectors of A and B invert that map.
        """
        loss, columns = self._loss, self._point.columns
        found, data = loss.evaluate(self._point), loss.data_point(self._point)
        Q = data.right[:, columns]
        # The map's diagonal: own_kl is the curvature of f along the element M_kl.
        own = _symmetric(np.square(Q).T @ found.right_diagonal[: len(Q), columns]) / self._roots**2
        grams = (
            loss.shards.sum(_weighted_gram, data.left, found.left_diagonal, columns),
            _weighted_gram(data.right, found.right_diagonal, columns),
        )
        # Components are correlated only through the loss's share of their curvature.
        shares = np.sqrt(own.diagonal() / (own + barrier).diagonal())
        A, B = (gram * _outer(shares / np.sqrt(gram.diagonal())) for gram in grams)
        for matrix in (A, B):
            np.fill_diagonal(matrix, 1 + CORRELATION_RIDGE)
        values, T = scipy.linalg.eigh(B, A)
        scale, sums = (own + barrier) ** -0.5, (values[:, None] + values) / 2
        return lambda R: scale * (T @ (T.T @ (scale * R) @ T / sums) @ T.T)

    def apply(self, M: np.ndarray) -> np.ndarray:
        """The image of M. The move dQ = Q (M / √s√sᵀ) changes X by U M Vᵀ."""
        columns, weights = self._point.columns, M / self._roots
        scale, right = np.abs(weights).max(), layout.like(self._point.right, np.float32)
        right[:, columns] = self._Q @ (weights / scale).astype(np.float32)
        image = self._loss.hessian(self._zero, right, self._unused)()
        self._loss.passes["hessian"] += 1
        return _symmetric((self._Q.T @ image[:, columns]) * (scale / self._roots))


def _weighted_gram(X: np.ndarray, D: np.ndarray, columns: slice) -> np.ndarray:
    """Xᵀ diag(w) X over these columns, where w has the row sums of the Hessian's diagonal D."""
    total, D = np.zeros((columns.stop - columns.start,) * 2), D[: len(X)]
    for rows in layout.row_blocks(X):
        scaled = X[rows, columns] * np.sqrt(D[rows, columns].sum(axis=1, keepdims=True))
        total += scaled.T @ scaled
    return total


def _outer(x: np.ndarray) -> np.ndarray:
    return np.outer(x, x)


def _symmetric(A: np.ndarray) -> np.ndarray:
    return (A + A.T) / 2
