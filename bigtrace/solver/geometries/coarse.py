"""A second level for the preconditioner: the soft directions of the smallest components.

Take a pair of singular vectors with S v = −σu and σ close to λ. Moving a small component k along
(u, v) has the curvature 2(λ − σ) + O(s_k), far below the diagonal's 2λ. On real ratings dozens of
singular values crowd around λ, from inside the model and outside it, and those few directions are
what keeps conjugate gradients slow. Here each gets a curvature of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective
from bigtrace.shards.base import ShardHandle
from bigtrace.solver.optimality import IterateState
from bigtrace.solver.rank import left_vectors
from bigtrace.solver.spectrum import Directions

# A direction is soft if its curvature is below this share of the diagonal's.
SOFT_CURVATURE = 0.3
# The most components, and the most directions outside the model, that are treated so. Each costs
# a row about as much as an entry does, so there are no more of them than a row has entries.
MAX_DIRECTIONS, MIN_DIRECTIONS = 32, 8


@dataclass(frozen=True)
class Coarse:
    """The directions' two halves, in columns, and their inverse curvatures in each component."""

    left: ShardHandle
    right: np.ndarray
    columns: slice
    inverse: np.ndarray


def coarse_space(loss: Objective, iterate: IterateState, outside: Directions) -> Coarse | None:
    """The soft directions at this point, or None if there are none or they would not pay."""
    point, lam = iterate.point, iterate.lam
    most = int(min(2 * loss.entries_per_row, MAX_DIRECTIONS))
    count = min(
        int(np.count_nonzero(iterate.curvatures * point.s < 2 * SOFT_CURVATURE * lam)), most
    )
    if count == 0 or most < MIN_DIRECTIONS or iterate.stationarity > SOFT_CURVATURE:
        return None
    # The basis then takes no more memory than the factor does.
    most = min(most, point.right.shape[1])
    columns = slice(point.columns.stop - count, point.columns.stop)
    outside = outside.first(
        min(int(np.count_nonzero(outside.sigma > (1 - SOFT_CURVATURE) * lam)), most)
    )
    # Since the search, the smallest components may have turned towards these directions.
    V = (point.right[:, columns] / np.sqrt(point.s[-count:])).astype(np.float32)
    outside = replace(outside, vectors=outside.vectors - V @ (V.T @ outside.vectors))
    found, scale = loss.evaluate(point), point.s[-count:] ** -0.5
    u = left_vectors(loss, point, outside) if len(outside.sigma) else None
    left = loss.shards.map(_basis, point.left, columns, scale, u, -np.ones(len(outside.sigma)))
    right = _basis(point.right, columns, scale, outside.vectors, np.ones(len(outside.sigma)))
    own = loss.shards.sum(_curvatures, left, found.left_diagonal, columns)
    own += _curvatures(right, found.right_diagonal, columns)
    # Moving component k along l changes X as moving l along k does, so their curvatures add.
    own[:count] += own[:count].T.copy()
    margin = np.concatenate([np.zeros(count), np.abs(lam - outside.sigma)])
    # Away from a stationary point, no curvature is known to better than the stationarity.
    curvature = own + 2 * (margin[:, None] + iterate.stationarity * lam)
    # The diagonal already gives such a move 1 / (own + 2λ), so this level adds only the rest.
    inverse = (1 / curvature - 1 / (own + 2 * lam)).clip(0)
    return Coarse(left, right, columns, inverse)


def restrict(basis: np.ndarray, X: np.ndarray, columns: slice) -> np.ndarray:
    """basisᵀ X[:, columns], as directions × components."""
    return (basis.T @ X[:, columns]).astype(float)


def _basis(
    X: np.ndarray, columns: slice, scale: np.ndarray, more: np.ndarray | None, signs: np.ndarray
) -> np.ndarray:
    basis = np.empty((len(X), len(scale) + len(signs)), np.float32)
    np.multiply(X[:, columns], scale, out=basis[:, : len(scale)])
    if more is not None:
        np.multiply(more[:, : len(signs)], signs, out=basis[:, len(scale) :])
    return basis


def _curvatures(basis: np.ndarray, D: np.ndarray, columns: slice) -> np.ndarray:
    total = np.zeros((basis.shape[1], columns.stop - columns.start))
    for rows in layout.row_blocks(basis):
        total += np.square(basis[rows]).T @ D[rows, columns]
    return total
