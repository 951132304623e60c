"""How far a point is from the optimum: its stationarity, and the duality gap.

With S = ∇f(X), a stationary point has S V = −λU and SᵀU = −λV. It is the global optimum if
besides no singular value of S exceeds λ.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigtrace.certificate import Status
from bigtrace.kernels import layout
from bigtrace.kernels.updates import column_sums, worst_row
from bigtrace.objectives.base import Derivatives, Objective, Point

# Sums of 10⁹ terms in float64, row by row, are good to this many units in the last place.
SUM_ERROR = 64 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class IterateState:
    """A point at one λ. `ridge` is λ under each column that the trace norm penalises.

    `slopes` are ∂cost/∂s_k, which includes λ. `curvatures` estimate ∂²f/∂s_k² from the short side's
    diagonal. `gradient_norm` is the Frobenius norm of the cost's gradient in both factors.
    `stationarity` is the largest error in a column of S V = −λU or SᵀU = −λV, as a share of λ.
    """

    point: Point
    lam: float
    cost: float
    ridge: np.ndarray
    gradient_norm: float
    stationarity: float
    slopes: np.ndarray
    curvatures: np.ndarray

    @property
    def stiffness(self) -> float:
        """The least of curvature × s over λ. Below 1, some component owes its size mostly to λ."""
        return float((self.curvatures * self.point.s).min(initial=math.inf)) / self.lam


def evaluate_iterate(loss: Objective, point: Point, lam: float) -> IterateState:
    """Measure a point at this λ. It costs a gradient pass, unless the loss is there already.

    With the gradient E = S Q + λP (and SᵀP + λQ), the stationarity is max_k ‖E_k‖ / (λ √s_k).
    """
    found, s, columns = loss.evaluate(point), point.s, point.columns
    ridge = np.full(point.right.shape[1], lam)
    ridge[: point.offsets] = 0
    left = loss.shards.sum(_column_sums, point.left, found.left, found.left_diagonal, ridge)
    right = loss.shards.team.sum(_column_sums, _short_side(point, found), ridge)
    errors = [*(np.maximum(left[0], right[0])[columns] / s)]
    # An offset multiplies a column of ones, whose squared length plays the part of s.
    errors += [
        *left[0, : point.offsets] / loss.shape[1],
        *right[0, : point.offsets] / loss.shape[0],
    ]
    return IterateState(
        point,
        lam,
        cost(loss, point, lam),
        ridge,
        math.sqrt(left[0].sum() + right[0].sum()),
        math.sqrt(max(errors, default=0.0)) / lam,
        right[1, columns] / s,
        right[2, columns] / s**2,
    )


def row_error(loss: Objective, iterate: IterateState) -> float:
    """How far the error of any one row or column may raise S's singular values, over λ.

    With the gradient E and the Hessian's diagonal D, a Newton step in row i changes that row of S
    by about (h Σ_k E_ik² / D_ik)^½, where the loss's curvature h is about 2 in the solver's units.
    The stationarity sees only 1/√n of that, so on a huge matrix it can hide there.
    """
    point, ridge, found = iterate.point, iterate.ridge, loss.evaluate(iterate.point)
    long = loss.shards.collect(_worst_row, point.left, found.left, found.left_diagonal, ridge)
    short = loss.shards.team.collect(_worst_row, _short_side(point, found), ridge)
    return math.sqrt(2 * max(*long, *short)) / iterate.lam


def cost(loss: Objective, point: Point, lam: float) -> float:
    """f(X) + λ‖X‖_*."""
    return loss.evaluate(point).value + lam * float(point.s.sum())


@dataclass(frozen=True)
class Blocks:
    """The norms of UᵀSV, UᵀSV⊥ and U⊥ᵀSV, and of UᵀSV + λI."""

    inside: float
    top_right: float
    bottom_left: float
    core_error: float

    def sigma1(self, outside: float) -> float:
        """A bound on ‖S‖, given one on ‖U⊥ᵀSV⊥‖: the norm of the 2×2 matrix of block norms."""
        a, b, c, d = self.inside, self.top_right, self.bottom_left, outside
        return (math.hypot(a + d, b - c) + math.hypot(a - d, b + c)) / 2

    def highest_outside(self, sigma1: float) -> float:
        """The largest ‖U⊥ᵀSV⊥‖ whose bound on ‖S‖ is at most `sigma1`, by bisection."""
        low, high = 0.0, sigma1
        while low < (middle := (low + high) / 2) < high:
            low, high = (middle, high) if self.sigma1(middle) <= sigma1 else (low, middle)
        return low


def blocks(loss: Objective, point: Point, lam: float) -> Blocks:
    """Measure three blocks of S in the bases U and V, from rank × rank matrices.

    It works on S V + λU and SᵀU + λV, which are small, so that no digits cancel.
    """
    if point.rank == 0:
        return Blocks(0.0, 0.0, 0.0, 0.0)
    found, columns = loss.evaluate(point), point.columns
    scale = np.outer(*[point.s**-0.5] * 2)
    left = loss.shards.sum(_error_gram, point.left, found.left, lam, columns) * scale
    short = point.right, found.right
    right, K = loss.shards.team.sum(_error_grams, short, lam, columns, depth=point.rank) * scale
    inside = K - lam * np.eye(point.rank)
    across = (_largest(g - k @ k.T, np.trace(g)) for g, k in ((right, K), (left, K.T)))
    top_right, bottom_left = across
    return Blocks(_largest(inside.T @ inside), top_right, bottom_left, _largest(K.T @ K))


@dataclass(frozen=True)
class Gap:
    """The cost, a lower bound on the optimum, and the bound on σ₁ that gave it.

    `excess` is σ₁ − λ, or if larger how far a singular value that should be λ is from it.
    """

    sigma1: float
    excess: float
    primal: float
    dual: float

    @property
    def absolute(self) -> float:
        return duality_gap(self.primal, self.dual)[0]

    @property
    def relative(self) -> float:
        return duality_gap(self.primal, self.dual)[1]


def gap(
    loss: Objective, point: Point, lam: float, outside: float, least: float | None = None
) -> Gap:
    """The duality gap, given that ‖U⊥ᵀSV⊥‖ is at most `outside`, and at least `least`."""
    norms = blocks(loss, point, lam)
    return gap_from_bracket(loss, point, lam, norms, norms.sigma1(outside), least)


def gap_from_bracket(
    loss: Objective, point: Point, lam: float, norms: Blocks, sigma1: float, least: float | None
) -> Gap:
    """The duality gap, given that ‖S‖ is at most `sigma1`, and at least `least` and the `norms`."""
    found = gap_from_sigma1(loss, point, lam, sigma1)
    if least is not None:
        # Far from the optimum, too high a σ₁ can give a better dual point. That gap is true, but
        # one recomputed from the exact σ₁ must not exceed ours. The dual is concave in between.
        lowest = max(norms.inside, norms.top_right, norms.bottom_left, least)
        other = gap_from_sigma1(loss, point, lam, lowest)
        found = replace(found, dual=min(found.dual, other.dual))
    return replace(found, excess=max(found.excess, norms.core_error))


def gap_from_sigma1(loss: Objective, point: Point, lam: float, sigma1: float) -> Gap:
    """The gap against the dual point min(1, λ/σ₁) S, with round-off counted against us."""
    primal = cost(loss, point, lam)
    sigma1 = sigma1 * (1 + SUM_ERROR) + loss.round_off()[0]
    dual = -loss.conjugate(lam / max(sigma1, lam))
    return Gap(sigma1, sigma1 - lam, primal, dual)


def duality_gap(primal: float, dual: float) -> tuple[float, float]:
    """primal − dual with an allowance for round-off, and that as a fraction of |dual|."""
    absolute = max(primal - dual, 0.0) + SUM_ERROR * abs(primal)
    return absolute, absolute / abs(dual) if dual else math.inf if absolute else 0.0


class Verdict(NamedTuple):
    """The three fields of a `Certificate` that a primal and a dual value decide."""

    status: Status
    duality_gap: float
    relative_gap: float


def certify(primal: float, dual: float, tol: float, otherwise: Status) -> Verdict:
    """Judge an objective against a lower bound on the optimum. Only this says "optimal".

    `otherwise` is the status if the relative gap is above `tol`. A bound above the objective shows
    that one of the two is wrong by at least that much, so it counts as a gap too.
    """
    absolute, relative = duality_gap(*((dual, primal) if dual > primal else (primal, dual)))
    return Verdict("optimal" if relative <= tol else otherwise, absolute, relative)


def _largest(gram: np.ndarray, cancelled: float = 0.0) -> float:
    """The norm of a matrix from its Gram matrix, from which a part of this size was subtracted."""
    return math.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0.0) + SUM_ERROR * cancelled)


def _short_side(point: Point, found: Derivatives) -> tuple[np.ndarray, ...]:
    return point.right, found.right, found.right_diagonal


def _column_sums(X: np.ndarray, G: np.ndarray, D: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """With E = G + ridge X, the column sums of E², E X and D X², as 3 × width."""
    sums = np.zeros((3, X.shape[1]))
    column_sums(X, G, D, np.array(ridge), sums, layout.lanes(X))
    return sums


def _worst_row(X: np.ndarray, G: np.ndarray, D: np.ndarray, ridge: np.ndarray) -> float:
    """With E = G + ridge X, the largest row sum of E² / (D + ridge)."""
    return float(worst_row(X, G, D, np.array(ridge), layout.lanes(X)))


def _error_gram(X: np.ndarray, G: np.ndarray, lam: float, columns: slice) -> np.ndarray:
    """EᵀE for E = G + λX, as rank × rank."""
    total = np.zeros((columns.stop - columns.start,) * 2)
    for rows in layout.row_blocks(X):
        error = G[rows, columns] + lam * X[rows, columns]
        total += error.T @ error
    return total


def _error_grams(X: np.ndarray, G: np.ndarray, lam: float, columns: slice) -> np.ndarray:
    """EᵀE and EᵀX for E = G + λX, as 2 × rank × rank."""
    total = np.zeros((2, columns.stop - columns.start, columns.stop - columns.start))
    for rows in layout.row_blocks(X):
        error = G[rows, columns] + lam * X[rows, columns]
        total += error.T @ error, error.T @ X[rows, columns]
    return total
