"""The top of the spectrum of U⊥ᵀ S V⊥, the gradient with the point's own subspaces taken out.

At the optimum, `rank` singular values of S equal λ, and on such a cluster Lanczos can miss a larger
one. Everything here works on the short side, with the Gram operator Π (SᵀS − SᵀU UᵀS) Π, where
Π = I − V Vᵀ. A block method in float32 finds where to grow. `bounds` certifies, in float64.
"""

import math
from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point

# With so few dimensions left, one block spans them all, and the search is exact.
WHOLE_SIDE = 64
# One cache line of float32, which a pass multiplies for little more than the cost of one vector.
BLOCK = 16
# What float32 can add to a singular value, and the least scale whose square it holds.
SEARCH_ERROR, MIN_UNIT = 1e-6, 1e-17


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


def typical_singular_value(loss: Objective) -> float:
    """The root mean square of S's singular values, which costs no pass."""
    return loss.frobenius_norm() / math.sqrt(min(loss.shape))


class OutsideOperator:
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
        self._loss, self.random = loss, np.random.default_rng(seed)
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
        unit = max(typical_singular_value(self._loss), MIN_UNIT)
        operator = OutsideOperator(self._loss, point, unit, np.float32)
        width = min(layout.padded(min(wanted, 2 * BLOCK)), free)
        room = size - point.rank if size - point.rank <= WHOLE_SIDE else min(width * steps, free)
        width = room if room == size - point.rank <= WHOLE_SIDE else width
        basis = np.empty((size, point.rank + room), np.float32, order="F")
        basis[:, : point.rank] = operator.V
        block = self.random.standard_normal((size, width), np.float32) * np.float32(size**-0.5)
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


def _orthonormal(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal columns for a block that was projected off the basis once, without the noise."""
    for again in (True, False):
        values, vectors = np.linalg.eigh((block.T @ block).astype(float))
        live = values > max(1e-6 * values.max(initial=0), 1e-12 if again else 0.25)
        block = block @ (vectors[:, live] / np.sqrt(values[live]))[:, ::-1].astype(np.float32)
        if again:
            block -= basis @ (basis.T @ block)
    return block
