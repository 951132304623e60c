"""All that the solver knows of the smooth part f of the problem min f(X) + λ‖X‖_*."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.shards.base import ShardHandle, Shards


@dataclass(frozen=True)
class Units:
    """An objective is scaled to order 1 for float32. The user's X is `value` times the solver's,
    and the user's objective is `objective` times the solver's."""

    value: float = 1.0
    objective: float = 1.0

    @property
    def lam(self) -> float:
        return self.objective / self.value


@dataclass(frozen=True, eq=False)
class Point:
    """X = P Qᵀ in balanced form: P = U √s (long × rank) and Q = V √s (short × rank).

    `left` and `right` are padded float64 arrays. They hold the objective's `offsets` columns, then
    P or Q, then zeros. Neither changes after the point is made, so an objective may refer to them
    while the point lives. A `temporary` point lives only for the call that it is given to.
    """

    left: ShardHandle
    right: np.ndarray
    s: np.ndarray
    offsets: int
    temporary: bool = False

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def columns(self) -> slice:
        """Where P and Q lie."""
        return slice(self.offsets, self.offsets + self.rank)


@dataclass(frozen=True)
class Derivatives:
    """With S = ∇f(X): f, its gradients S Q and Sᵀ P, and their Hessian's diagonal in float32.

    The arrays are laid out like the point's. An infinite diagonal marks a fixed element. The
    solver inverts both diagonals in place, so neither may be an array that is kept.
    """

    value: float
    left: ShardHandle
    right: np.ndarray
    left_diagonal: ShardHandle
    right_diagonal: np.ndarray


@dataclass(frozen=True, kw_only=True)
class StepSide:
    """One side's float32 blocks at the start of conjugate gradients: handles, or arrays.

    `inverse` is the diagonal preconditioner. Beside the trace norm's, the side may have a penalty
    on one `column`, with the curvature `row_ridge` in each row.
    """

    residual: Any
    inverse: Any
    row_ridge: Any = None
    column: int = -1


class StepVariables:
    """The variables u in which a step is sought. These are the factors' own, so the step is u."""

    def __init__(self, hessian: Callable[..., Callable[[], np.ndarray]]) -> None:
        self._hessian = hessian

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        """As `Objective.hessian`, for the whole cost's Hessian in u, less ridge · u."""
        return self._hessian(left, right, out)

    def to_step(self, left: ShardHandle, right: np.ndarray) -> None:
        """Turn u into the change of the factors, in place. No product may follow."""


class Objective(ABC):
    """A smooth convex f(X) for a long × short matrix X, whose rows are spread over `shards`.

    The first `offsets` columns of both factors are the objective's own variables, such as biases.
    They have no trace norm. The gradient S = ∇f(X) is an operator, with the products `matmat`,
    `rmatmat` and `normal_matmat`. Those, the Hessian and the conjugate are at the point last given
    to `differentiate`. A "block" is an array whose width is padded by `kernels.layout`.
    """

    offsets = 0
    # Whether `update_multipliers` works.
    has_multipliers = False
    # The work of a Hessian product for each row of either factor, counted in sparse entries.
    entries_per_row = math.inf

    def __init__(self, shards: Shards, shape: tuple[int, int], units: Units) -> None:
        self.shards, self.shape, self.units = shards, shape, units
        # No optimum has a higher rank. Features add rows and columns to X, but do not raise this.
        self.max_rank = min(shape)
        self.passes: Counter[str] = Counter()
        self._latest: tuple[Point, Derivatives] | None = None

    def evaluate(self, point: Point) -> Derivatives:
        """Move to the point. Only the latest derivatives are remembered, to bound memory."""
        if self._latest is None or self._latest[0] is not point:
            self._latest = None
            self._latest = point, self.differentiate(point)
            self.passes["gradient"] += 1
        return self._latest[1]

    def release(self) -> None:
        """Forget the derivatives, because they are large or were overwritten. Products go on."""
        self._latest = None

    def reserve(self, rank: int) -> None:  # noqa: B027
        """Make room for factors of this rank."""

    def update_multipliers(self, share: float) -> None:
        """Move the targets so that the latest point keeps its gradient if it is the optimum at
        `share` times the λ in use. A share of 1 brings back the true objective."""
        raise NotImplementedError

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        """The `offsets` columns to start from, on the long and the short side."""
        return np.zeros((self.shape[0], 0)), np.zeros((self.shape[1], 0))

    def data_point(self, point: Point) -> Point:
        """The factors that the innermost objective sees, with one row for each of the data's."""
        return point

    def step_variables(self, ridge: np.ndarray, long: StepSide, short: StepSide) -> StepVariables:
        """Choose the variables of a step, and rewrite each side's blocks in them.

        `ridge` is the trace norm's curvature in each column. An objective need only override this
        if the diagonal is a poor preconditioner in the factors themselves.
        """
        return StepVariables(self.hessian)

    @abstractmethod
    def differentiate(self, point: Point) -> Derivatives:
        """The derivatives of f(P Qᵀ), in new arrays. The factors need not be balanced."""

    @abstractmethod
    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        """The Hessian of f(P Qᵀ) along (left, right), all in float32 blocks.

        Add the long side's part to `out`, and return a function that gives the short side's.
        """

    @abstractmethod
    def matmat(self, block: np.ndarray) -> ShardHandle:
        """S times a float32 block (short × w)."""

    @abstractmethod
    def rmatmat(self, block: ShardHandle) -> np.ndarray:
        """Sᵀ times a float32 or float64 block (long × w), in the block's type."""

    @abstractmethod
    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        """SᵀS times a float64 vector, or times a float32 block."""

    @abstractmethod
    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        """f's second derivative along u vᵀ, for each pair of columns of two float32 blocks.

        A new component's size is its gain over this, so where f is flat, return a positive floor.
        """

    @abstractmethod
    def conjugate(self, shrink: float) -> float:
        """The Fenchel conjugate f*(shrink · S), or an upper bound. The dual value is minus this."""

    @abstractmethod
    def frobenius_norm(self) -> float:
        """‖S‖_F, or a number of that size. It sets scales, and proves nothing."""

    @abstractmethod
    def round_off(self) -> tuple[float, float]:
        """Bounds in operator norm: on the error of the computed S, and on any further error of the
        S that the products use. In float64, 10⁻¹⁴ times the norm of the data is ample for both."""


class Wrapper(Objective):
    """An objective made from another. It overrides only what it changes."""

    def __init__(self, inner: Objective, shape: tuple[int, int] | None = None) -> None:
        super().__init__(inner.shards, shape or inner.shape, inner.units)
        self.inner, self.offsets, self.max_rank = inner, inner.offsets, inner.max_rank
        self.has_multipliers, self.entries_per_row = inner.has_multipliers, inner.entries_per_row

    def reserve(self, rank: int) -> None:
        self.inner.reserve(rank)

    def update_multipliers(self, share: float) -> None:
        self.inner.update_multipliers(share)
        self.release()

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.origin()

    def data_point(self, point: Point) -> Point:
        return self.inner.data_point(point)

    def differentiate(self, point: Point) -> Derivatives:
        return self.inner.differentiate(point)

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        return self.inner.hessian(left, right, out)

    def matmat(self, block: np.ndarray) -> ShardHandle:
        return self.inner.matmat(block)

    def rmatmat(self, block: ShardHandle) -> np.ndarray:
        return self.inner.rmatmat(block)

    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        return self.inner.normal_matmat(block)

    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        return self.inner.curvatures(left, right)

    def conjugate(self, shrink: float) -> float:
        return self.inner.conjugate(shrink)

    def frobenius_norm(self) -> float:
        return self.inner.frobenius_norm()

    def round_off(self) -> tuple[float, float]:
        return self.inner.round_off()
