"""The top of the spectrum of U⊥ᵀ S V⊥, the gradient with the point's own subspaces taken out.

At the optimum, `rank` singular values of S equal λ, and on such a cluster Lanczos can miss a larger
one. Everything here works on the short side, with the Gram operator Π (SᵀS − SᵀU UᵀS) Π, where
Π = I − V Vᵀ. A block method in float32 finds where to grow, and ARPACK in float64 certifies.
"""

import inspect
import math
from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point

# With so few dimensions left, the whole operator costs no more than a Lanczos run.
DENSE_SIDE = 64
# One cache line of float32, which a pass multiplies for little more than the cost of one vector.
BLOCK = 16
# The chance allowed for a random start to hide the top singular value from a short Lanczos run.
MISS_CHANCE = 1e-10
SHORT_RUN = 40
# What float32 can add to a singular value, and the least scale whose square it holds.
SEARCH_ERROR, MIN_UNIT = 1e-6, 1e-17
# Where there is less room than a short run needs, ARPACK converges this far, on a basis this wide.
ARPACK_TOLERANCE = 1e-8
ARPACK_BASIS = 40


@dataclass(frozen=True)
class Directions:
    """Estimates, from below, of the top singular values, and their right vectors in columns.

    Round-off may have made the values too high by the share `error`.
    """

    sigma: np.ndarray
    vectors: np.ndarray
    error: float = 0.0

    @classmethod
    def none(cls, size: int) -> "Directions":
        """No directions, in a space of this size."""
        return cls(np.empty(0), np.empty((size, 0), np.float32))

    @property
    def top(self) -> float:
        return float(self.sigma[0]) if len(self.sigma) else 0.0

    def first(self, count: int) -> "Directions":
        return Directions(self.sigma[:count], self.vectors[:, :count], self.error)

    def after(self, count: int) -> "Directions":
        return Directions(self.sigma[count:], self.vectors[:, count:], self.error)


class _Operator:
    """The Gram operator divided by `unit`², for blocks or vectors that are orthogonal to V."""

    def __init__(self, loss: Objective, point: Point, unit: float, dtype: type) -> None:
        self._loss, self.unit = loss, unit
        root = np.sqrt(point.s)
        self.V = np.divide(point.right[:, point.columns], root, dtype=float).astype(dtype)
        self._StU = (loss.evaluate(point).right[:, point.columns] / (root * unit)).astype(dtype)

    def project(self, x: np.ndarray) -> np.ndarray:
        return x - self.V @ (self.V.T @ x)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The result still has to be projected."""
        self._loss.passes["lanczos"] += 1
        if x.ndim == 1:
            y = self._loss.normal_matmat(x / self.unit)
        else:
            y = self._loss.normal_matmat(layout.pad(x * np.float32(1 / self.unit), np.float32))
            y = y[:, : x.shape[1]]
        return y * (1 / self.unit) - self._StU @ (self._StU.T @ x)


class Spectrum:
    """Each search starts from the vectors that the last one found and that were not used."""

    def __init__(self, loss: Objective, seed: int) -> None:
        self._loss, self._random = loss, np.random.default_rng(seed)
        self._warm = np.empty((loss.shape[1], 0), np.float32)

    def mark_used(self, count: int) -> None:
        """Forget the first vectors, which have become part of the model."""
        self._warm = self._warm[:, count:]

    def search(self, point: Point, wanted: int, steps: int) -> Directions:
        """Block Lanczos, for at least `wanted` directions."""
        size, free = self._loss.shape[1], min(self._loss.shape) - point.rank
        if free <= 0:
            return Directions(np.empty(0), np.empty((size, 0)))
        self._loss.evaluate(point)
        # The size of S's spectrum, near enough to keep its square within float32.
        unit = max(self._loss.frobenius_norm() / math.sqrt(min(self._loss.shape)), MIN_UNIT)
        operator = _Operator(self._loss, point, unit, np.float32)
        width = min(layout.padded(min(wanted, 2 * BLOCK)), free)
        room = size - point.rank if size - point.rank <= DENSE_SIDE else min(width * steps, free)
        width = room if room == size - point.rank <= DENSE_SIDE else width
        basis = np.empty((size, point.rank + room), np.float32, order="F")
        basis[:, : point.rank] = operator.V
        block = self._random.standard_normal((size, width), np.float32) * np.float32(size**-0.5)
        # A little of the random block stays, so that a direction that has newly risen is found.
        warm = self._warm[:, :width]
        block[:, : warm.shape[1]] = warm + np.float32(0.1) * block[:, : warm.shape[1]]
        projected, filled = np.zeros((room, room)), point.rank
        block -= operator.V @ (operator.V.T @ block)
        while (block := _orthonormal(block, basis[:, :filled])).shape[1]:
            block = block[:, : basis.shape[1] - filled]
            start, filled = filled, filled + block.shape[1]
            basis[:, start:filled] = block
            block = operator.apply(block)
            overlap = basis[:, :filled].T @ block
            own = slice(start - point.rank, filled - point.rank)
            projected[: own.stop, own] = overlap[point.rank :]
            if filled == basis.shape[1]:
                break
            block -= basis[:, :filled] @ overlap
        found = filled - point.rank
        values, vectors = np.linalg.eigh(projected[:found, :found], "U")
        count = min(wanted + width, found, free)
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count].astype(np.float32)
        self._warm = basis[:, point.rank : filled] @ vectors
        return Directions(unit * np.sqrt(values.clip(0)), self._warm, SEARCH_ERROR)

    def bound(
        self, point: Point, lam: float, estimate: float, hurry: bool = False
    ) -> tuple[float, Directions]:
        """An upper bound on the top singular value, and the direction that comes closest to it.

        In a `hurry`, the bound is as sure but may be some percent too high.
        """
        size = self._loss.shape[1]
        if point.rank >= min(self._loss.shape):
            return 0.0, Directions(np.empty(0), np.empty((size, 0)))
        # Without a rank there is nothing at λ, and the answer is λ_max, which should be sharp.
        unit = max(estimate, lam if point.rank else 0.0) or lam
        operator = _Operator(self._loss, point, unit, np.float64)
        if size - point.rank <= DENSE_SIDE:
            value, upper, vector = _dense(operator)
        else:
            # Kuczyński and Woźniakowski (1992): after k steps from a random start, Lanczos is low
            # by a share ε or more with a chance of at most 1.648 √size exp(−√ε (2k − 1)).
            exponent = math.log(1.648 * math.sqrt(size) / MISS_CHANCE)
            room = 1 - (1.1 * estimate / lam) ** 2 if point.rank else 0.0
            steps = math.ceil((exponent / math.sqrt(room) + 1) / 2) if room > 0 else math.inf
            steps, upper = SHORT_RUN if hurry else steps, math.inf
            if steps <= SHORT_RUN:
                value, _, vector = self._arpack(operator, int(steps), math.inf)
                upper = value / (1 - (exponent / (2 * steps - 1)) ** 2)
            if upper >= 1 - 1e-2 and not hurry:
                value, residual, vector = self._arpack(operator, ARPACK_BASIS, ARPACK_TOLERANCE)
                upper = value + residual
        best = Directions(unit * np.sqrt([value]), vector[:, None].astype(np.float32))
        self._warm = np.hstack([best.vectors, self._warm[:, 1:]])
        return unit * math.sqrt(upper) + self._loss.round_off()[1], best

    def _arpack(
        self, operator: _Operator, basis: int, tolerance: float
    ) -> tuple[float, float, np.ndarray]:
        """The top Ritz value, the norm of its residual, and its vector."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        def shifted(x: np.ndarray) -> np.ndarray:
            # The shift makes ARPACK's tolerance absolute, and keeps a zero operator legal.
            return operator.project(operator.apply(operator.project(x))) + x

        size = len(operator.V)
        seeded = {"rng": self._random} if "rng" in inspect.signature(eigsh).parameters else {}
        values, vectors = eigsh(
            LinearOperator((size, size), shifted, dtype=float),
            k=1,
            which="LA",
            ncv=basis,
            tol=min(tolerance, 1.0),
            v0=self._random.standard_normal(size),
            **seeded,
        )
        residual = np.linalg.norm(shifted(vectors[:, 0]) - values[0] * vectors[:, 0])
        return max(float(values[0]) - 1, 0.0), float(residual), vectors[:, 0]


def _dense(operator: _Operator) -> tuple[float, float, np.ndarray]:
    """The top eigenvalue, the same with its round-off, and its vector."""
    rank = operator.V.shape[1]
    complement = np.linalg.qr(operator.V, mode="complete")[0][:, rank:]
    images = np.array([operator.apply(x) for x in complement.T])
    values, vectors = np.linalg.eigh(images @ complement)
    value = max(float(values[-1]), 0.0)
    return value, value + 1e-13 * max(value, 1.0), complement @ vectors[:, -1]


def _orthonormal(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal columns for a block that was projected off the basis once, without the noise."""
    for again in (True, False):
        values, vectors = np.linalg.eigh((block.T @ block).astype(float))
        live = values > max(1e-6 * values.max(initial=0), 1e-12 if again else 0.25)
        block = block @ (vectors[:, live] / np.sqrt(values[live]))[:, ::-1].astype(np.float32)
        if again:
            block -= basis @ (basis.T @ block)
    return block
