"""Making points: from nothing, from any two factors, and to and from one process's memory."""

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point
from bigtrace.shards.base import ShardHandle

# Above this condition number of a factor, one round of Gram matrices leaves it short of orthogonal.
ONE_ROUND_CONDITION = 1e3
# Components this far below the largest are round-off.
NEGLIGIBLE = 1e-15
# Rows copied at a time, so that moving a factor needs no second copy of it.
GATHER_ROWS = 1 << 16


def gather(loss: Objective, point: Point) -> list[tuple[np.ndarray, np.ndarray]]:
    """Copies in this process, without padding: P and its offsets, then Q and its offsets."""
    shards, rows, offsets = loss.shards, loss.shape[0], point.offsets
    P, own = np.empty((rows, point.rank)), np.empty((rows, offsets))
    for start in range(0, int(max(np.diff([*shards.bounds[:-1], rows]))), GATHER_ROWS):
        parts = shards.collect(_cut, point.left, start, point.columns.stop)
        for first, part in zip(shards.bounds, parts, strict=False):
            span = slice(first + start, first + start + len(part))
            P[span], own[span] = part[:, offsets:], part[:, :offsets]
    return [(P, own), (point.right[:, point.columns].copy(), point.right[:, :offsets].copy())]


def scatter(loss: Objective, left: np.ndarray, right: np.ndarray) -> Point:
    """The point of any two factors, which start with the loss's `offsets` columns."""
    rank = left.shape[1] - loss.offsets
    loss.reserve(rank)
    rows = loss.shards.scatter(left, layout.pad)
    # Unless the caller keeps it, the long factor is freed once the shards have their rows.
    del left
    return balance(loss, rows, layout.pad(right), rank)


def origin(loss: Objective) -> Point:
    """X = 0."""
    return scatter(loss, *loss.origin())


def balance(loss: Objective, left: ShardHandle, right: np.ndarray, rank: int) -> Point:
    """The same X = P Qᵀ in its singular basis, found through rank × rank Gram matrices.

    With PᵀP = RᵀR, QᵀQ = TᵀT and R Tᵀ = W diag(s) Zᵀ, the factors become P R⁻¹ W √s and Q T⁻¹ Z √s.
    """
    offsets = loss.offsets
    if rank == 0:
        return Point(left, right, np.empty(0), offsets)
    columns = slice(offsets, offsets + rank)
    root_p, inverse_p, condition_p = _root(loss.shards.sum(gram, left, columns))
    root_q, inverse_q, condition_q = _root(loss.shards.team.sum(gram, [right], columns, depth=rank))
    W, s, Zt = np.linalg.svd(root_p @ root_q.T, full_matrices=False)
    kept = int(np.count_nonzero(s > NEGLIGIBLE * s.max(initial=0)))
    s, root = s[:kept], np.sqrt(s[:kept])
    left = loss.shards.map(times, left, embed(inverse_p @ W[:, :kept] * root, offsets))
    right = short_times(loss, right, embed(inverse_q @ Zt[:kept].T * root, offsets))
    if max(condition_p, condition_q) > ONE_ROUND_CONDITION:
        return balance(loss, left, right, kept)
    return Point(left, right, s, offsets)


def select(loss: Objective, point: Point, keep: np.ndarray) -> Point:
    """The point with only the components where `keep` is true."""
    chosen = embed(np.eye(point.rank)[:, keep], point.offsets)
    left = loss.shards.map(times, point.left, chosen)
    return Point(left, short_times(loss, point.right, chosen), point.s[keep], point.offsets)


def gram(X: np.ndarray, columns: slice) -> np.ndarray:
    """XᵀX over these columns."""
    return X[:, columns].T @ X[:, columns]


def overlap(X: np.ndarray, Z: np.ndarray, columns: slice) -> np.ndarray:
    """XᵀZ in float64, in blocks so that a float32 Z is never copied whole."""
    total = np.zeros((columns.stop - columns.start,) * 2)
    for rows in layout.row_blocks(X):
        total += X[rows, columns].astype(float, copy=False).T @ Z[rows, columns]
    return total


def times(X: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """X's leading columns times a matrix of padded width, laid out for the kernels."""
    return np.matmul(X[:, : len(matrix)], matrix, out=layout.empty(len(X), matrix.shape[1]))


def short_times(loss: Objective, X: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`times` for the short side's factor, on all of this process's threads."""
    out = layout.empty(len(X), matrix.shape[1])
    return loss.shards.team.product(X[:, : len(matrix)], matrix, out)


def embed(matrix: np.ndarray, offsets: int) -> np.ndarray:
    """The matrix for `times` that applies `matrix` to P or Q and keeps the offsets."""
    whole = np.zeros((offsets + len(matrix), layout.padded(offsets + matrix.shape[1])))
    whole[:offsets, :offsets] = np.eye(offsets)
    whole[offsets:, offsets : offsets + matrix.shape[1]] = matrix
    return whole


def _root(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For XᵀX, return R and its right inverse with X = (orthonormal) R, and X's condition.

    The columns are scaled to length 1 first, so components of any size keep their digits.
    """
    lengths = np.sqrt(gram.diagonal())
    lengths = np.where(lengths > 0, lengths, 1.0)
    scaled = gram / np.outer(lengths, lengths)
    try:
        root = np.linalg.cholesky(scaled).T
        inverse = np.linalg.inv(root)
        condition = float(np.abs(inverse).max())
    except np.linalg.LinAlgError:
        condition = np.inf
    if condition > ONE_ROUND_CONDITION**2:
        values, vectors = np.linalg.eigh(scaled)
        live = values > len(values) * NEGLIGIBLE
        values, vectors = np.sqrt(values[live]), vectors[:, live]
        root, inverse = (vectors * values).T, vectors / values
    return root * lengths, inverse / lengths[:, None], condition


def _cut(X: np.ndarray, start: int, columns: int) -> np.ndarray:
    return X[start : start + GATHER_ROWS, :columns]
