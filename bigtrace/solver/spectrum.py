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
from bigtrace.shards.team import Team

# With so few dimensions left, one block spans them all, and the search is exact.
WHOLE_SIDE = 64
# One cache line of float32, which a pass multiplies for little more than the cost of one vector.
BLOCK = 16
# What float32 can add to a singular value, and the least scale whose square it holds.
SEARCH_ERROR, MIN_UNIT = 1e-6, 1e-17
# This much of a random vector stays in a warm one, so that a direction that has risen is found.
RANDOM_SHARE = 0.1
# An eigenvalue of a float32 Gram matrix is noise below the first fraction of the largest. Above the
# second, one round of orthogonalisation is as exact as float32 can be.
NOISE_FLOOR, ONE_ROUND_SHARE = 1e-6, 0.01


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
        """The strongest directions."""
        return Directions(self.sigma[:count], self.vectors[:, :count], self.error)

    def after(self, count: int) -> "Directions":
        """All but the strongest directions."""
        return Directions(self.sigma[count:], self.vectors[:, count:], self.error)


def typical_singular_value(loss: Objective) -> float:
    """The root mean square of S's singular values, which costs no pass."""
    return loss.frobenius_norm() / math.sqrt(min(loss.shape))


class OutsideOperator:
    """The Gram operator divided by `unit`², for blocks or vectors that are orthogonal to V.

    `round_off` is what the S of the products may add to a singular value.
    """

    def __init__(self, loss: Objective, point: Point, unit: float, dtype: type) -> None:
        root, StP = np.sqrt(point.s), loss.evaluate(point).right[:, point.columns]
        self._loss, self.unit, self.round_off = loss, unit, loss.round_off()[1]
        self.team, Q = loss.shards.team, point.right[:, point.columns]
        self.V = self.team.copy(Q, np.empty(Q.shape, dtype), 1 / root)
        self._correction = self.team.copy(StP, np.empty(Q.shape, dtype), 1 / (root * unit))
        self._sign = -1

    def project(self, x: np.ndarray) -> np.ndarray:
        """Π x."""
        x = x.copy()
        _remove(self.team, x, self.V)
        return x

    def apply(self, x: np.ndarray) -> np.ndarray:
        """(SᵀS − SᵀU UᵀS) x / unit², in one pass. The result still has to be projected."""
        self._loss.passes["lanczos"] += 1
        team, factor = self.team, x.dtype.type(1 / self.unit)
        if x.ndim == 1:
            y = self._loss.normal_matmat(x * factor)
        else:
            block = layout.empty(len(x), layout.padded(x.shape[1]), np.float32)
            block[:, x.shape[1] :] = 0
            team.copy(x, block[:, : x.shape[1]], factor)
            y = self._loss.normal_matmat(block)[:, : x.shape[1]]
        y = team.copy(y, np.empty_like(x), factor)
        team.add_product(y, self._correction, self._sign * team.inner(self._correction, x))
        return y


class Spectrum:
    """Each search starts from the vectors that the last one found and that were not used."""

    def __init__(self, loss: Objective, seed: int) -> None:
        self._loss, self.random = loss, np.random.default_rng(seed)
        self._warm = np.empty((loss.shape[1], 0), np.float32)

    def mark_used(self, count: int) -> None:
        """Forget the first vectors, which have become part of the model."""
        self._warm = self._warm[:, count:]

    def search(self, point: Point, wanted: int, steps: int) -> Directions:
        """Estimate at least `wanted` directions by this many steps of block Lanczos.

        The result varies smoothly with S, so that round-off does not change the course of a solve.
        """
        loss, size, free = self._loss, self._loss.shape[1], min(self._loss.shape) - point.rank
        if free <= 0:
            return Directions.none(size)
        loss.evaluate(point)
        # The size of S's spectrum, near enough to keep its square within float32.
        unit = max(typical_singular_value(loss), MIN_UNIT)
        operator = OutsideOperator(loss, point, unit, np.float32)
        width = min(layout.padded(min(wanted, 2 * BLOCK)), free)
        room = min(width * steps, free)
        if size - point.rank <= WHOLE_SIDE:
            width = room = size - point.rank
        basis, projected = _block_lanczos(operator, self._first_block(width), room)
        values, vectors = np.linalg.eigh(projected, "U")
        count = min(wanted + width, len(values), free)
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        vectors = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
        self._warm = operator.team.product(basis, vectors.astype(np.float32))
        return Directions(unit * np.sqrt(values.clip(0)), self._warm, SEARCH_ERROR)

    def _first_block(self, width: int) -> np.ndarray:
        """Random columns of length about 1, most of which give way to the last search's vectors."""
        size, warm = len(self._warm), self._warm[:, :width]
        block = self.random.random((size, width), np.float32)
        block -= np.float32(0.5)
        shares = np.where(np.arange(width) < warm.shape[1], RANDOM_SHARE, 1.0)
        block *= (shares * math.sqrt(12 / size)).astype(np.float32)
        block[:, : warm.shape[1]] += warm
        return block


def _block_lanczos(
    operator: OutsideOperator, block: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis K of the Krylov space, of at most `room` columns, and KᵀAK.

    Only the upper triangle of KᵀAK is filled. V leads the array, so that one product removes both
    it and the earlier blocks from a new block.
    """
    team, rank = operator.team, operator.V.shape[1]
    basis = np.empty((len(block), rank + room), np.float32, order="F")
    team.copy(operator.V, basis[:, :rank])
    projected, start, filled, scale = np.zeros((rank + room,) * 2), rank, rank, math.inf
    _remove(team, block, operator.V)
    while (block := _orthonormal(team, block, basis[:, :filled], scale)).shape[1]:
        block = block[:, : rank + room - filled]
        recent, start, filled = start, filled, filled + block.shape[1]
        team.copy(block, basis[:, start:filled])
        block = operator.apply(block)
        if filled == rank + room:
            projected[recent:filled, start:filled] = team.inner(basis[:, recent:filled], block)
            break
        # In exact arithmetic, the product has parts only along the last two blocks and along V.
        projected[recent:filled, start:filled] = _remove(team, block, basis[:, recent:filled])
        projected[:filled, start:filled] += _remove(team, block, basis[:, :filled])
        scale = float(np.square(projected[:filled, start:filled]).sum(axis=0).max())
    return basis[:, rank:filled], projected[rank:filled, rank:filled]


def _remove(team: Team, block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Project the block off an orthonormal basis, in place. Return its parts along the basis."""
    parts = team.inner(basis, block)
    team.add_product(block, basis, -parts)
    return parts


def _orthonormal(team: Team, block: np.ndarray, basis: np.ndarray, scale: float) -> np.ndarray:
    """Orthonormal columns for a block that was projected off the basis, without the noise.

    `scale` is the squared length of the longest part that the projection removed. If little is left
    beside that, round-off is a large share of it, and a second projection follows.
    """
    values, vectors = np.linalg.eigh(team.inner(block, block).astype(float))
    top = values.max(initial=0)
    block = team.product(block, _whitening(values, vectors, max(NOISE_FLOOR * top, NOISE_FLOOR**2)))
    if block.shape[1] and values[0] < ONE_ROUND_SHARE * max(top, scale):
        _remove(team, block, basis)
        # A column that loses half its length to the second projection was noise.
        values, vectors = np.linalg.eigh(team.inner(block, block).astype(float))
        block = team.product(block, _whitening(values, vectors, 0.25))
    return block


def _whitening(values: np.ndarray, vectors: np.ndarray, least: float) -> np.ndarray:
    """(BᵀB)^-½ from the eigenpairs of BᵀB, without those whose value is `least` or less."""
    live = values > least
    factor = vectors[:, live] / np.sqrt(values[live])
    return (factor @ vectors.T if live.all() else factor[:, ::-1]).astype(np.float32)
