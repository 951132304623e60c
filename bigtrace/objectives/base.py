"""All that the solver knows of a loss."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigtrace.shards.base import ShardHandle, Shards


@dataclass(frozen=True)
class Units:
    """A loss is scaled to order 1 for float32: the user's X is `value` times the solver's, and
    the user's objective is `objective` times the solver's."""

    value: float = 1.0
    objective: float = 1.0

    @property
    def lam(self) -> float:
        return self.objective / self.value


@dataclass(frozen=True, eq=False)
class Point:
    """X = P Qᵀ in balanced form: P = U √s (long × rank) and Q = V √s (short × rank).

    `left` and `right` are padded float64 arrays. They hold the loss's `offsets` columns, then
    P or Q, then zeros. Neither changes after the point is made.
    """

    left: ShardHandle
    right: np.ndarray
    s: np.ndarray
    offsets: int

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

    The arrays are laid out like the point's. An infinite diagonal marks a fixed element.
    """

    value: float
    left: ShardHandle
    right: np.ndarray
    left_diagonal: ShardHandle
    right_diagonal: np.ndarray


class Objective(ABC):
    """f(X) for a long × short matrix X, whose rows are spread over `shards`.

    The first `offsets` columns of both factors are the loss's own variables, such as biases.
    They have no trace norm. Products and the conjugate are at the point last given to `at`.
    """

    offsets = 0
    # Whether `update_multipliers` works.
    has_multipliers = False
    # The work of a Hessian product for each row of either factor, counted in sparse entries.
    entries_per_row = math.inf

    def __init__(self, shards: Shards, shape: tuple[int, int], units: Units) -> None:
        self.shards, self.shape, self.units = shards, shape, units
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
        """Hear that the rank is about to reach this."""

    def update_multipliers(self, share: float) -> None:
        """Move the targets so that the latest point keeps its gradient if it is the optimum at
        `share` times the λ in use. A share of 1 brings back the true loss."""
        raise NotImplementedError

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        """The `offsets` columns to start from, on the long and the short side."""
        return np.zeros((self.shape[0], 0)), np.zeros((self.shape[1], 0))

    @abstractmethod
    def differentiate(self, point: Point) -> Derivatives: ...

    @abstractmethod
    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        """The Hessian of f(P Qᵀ) along (left, right), all in padded float32.

        Add the long side's part to `out`, and return a function that gives the short side's.
        """

    @abstractmethod
    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        """SᵀS times a float64 vector, or times a padded float32 block."""

    @abstractmethod
    def matmat(self, block: np.ndarray) -> ShardHandle:
        """S times a padded float32 block."""

    @abstractmethod
    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        """f's second derivative along u vᵀ, for each pair of columns of two float32 blocks."""

    @abstractmethod
    def conjugate(self, shrink: float) -> float:
        """The Fenchel conjugate f*(shrink · S), or an upper bound. The dual value is minus this."""

    @abstractmethod
    def frobenius_norm(self) -> float:
        """The Frobenius norm of S."""

    @abstractmethod
    def round_off(self) -> tuple[float, float]:
        """Allowances in operator norm: for the error of S itself, and of the S that `gram` uses."""
