"""Choosing exactly so many distinct cells of a matrix, one row at a time."""

import numba
import numpy as np

# Past this share of the columns, redrawing repeats costs more than ranking every column.
DENSE_SHARE = 0.1
# Slots a column in the table that weighted draws look up. The rarest columns still get one.
SLOTS = 64


def uniform_counts(rng: np.random.Generator, room: np.ndarray, total: int) -> np.ndarray:
    """How many of `total` uniformly chosen cells fall in each row, which has `room` free ones.

    Take each cell with a slightly high probability, then drop the excess uniformly. numpy's own
    hypergeometric sampler stops at 10⁹ cells.
    """
    counts = np.zeros_like(room)
    while counts.sum() < total:
        counts = rng.binomial(room, min(1.0, (total + 3 * total**0.5) / room.sum()))
    dropped = rng.choice(counts.sum(), counts.sum() - total, replace=False)
    owners = np.searchsorted(np.cumsum(counts), dropped, "right")
    return counts - np.bincount(owners, minlength=len(room))


def proportional_counts(weights: np.ndarray, room: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers within `room` that add up to `total` and follow `weights`."""
    counts = np.zeros_like(room)
    while (left := total - counts.sum()) > 0:
        shares = np.cumsum(np.where(counts < room, weights, 0.0))
        edges = np.rint(shares / shares[-1] * left).astype(np.int64)
        counts = np.minimum(counts + np.diff(edges, prepend=0), room)
    return counts


def lookup_table(weights: np.ndarray) -> np.ndarray:
    """Column numbers, repeated in proportion to their weights."""
    repeats = np.ones(len(weights), np.int64)
    if weights.min() < weights.max():
        repeats = np.maximum(np.rint(weights / weights.mean() * SLOTS), 1).astype(np.int64)
    columns = np.arange(len(weights), dtype=np.min_scalar_type(len(weights)))
    return np.repeat(columns, repeats)


@numba.njit(nogil=True, cache=True)
def draw_columns(
    rng: np.random.Generator,
    counts: np.ndarray,
    anchors: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
) -> np.ndarray:
    """`counts[i]` distinct columns for each row, in random order after any anchor (else −1)."""
    size = len(weights)
    chosen = np.empty(counts.sum(), np.int32)
    taken_by = np.full(size, -1, np.int32)
    end = 0
    for row in range(len(counts)):
        start, end = end, end + counts[row]
        if anchors[row] >= 0:
            chosen[start] = anchors[row]
            taken_by[anchors[row]] = row
            start += 1
        if end - start > DENSE_SHARE * size:
            # The first arrivals of a race are a weighted sample without replacement.
            arrival = rng.standard_exponential(size) / weights
            arrival[taken_by == row] = np.inf
            chosen[start:end] = np.argpartition(arrival, end - start - 1)[: end - start]
        else:
            filled = start
            while filled < end:
                column = table[int(rng.random() * len(table))]
                chosen[filled] = column
                filled += taken_by[column] != row
                taken_by[column] = row
        # Popular columns come early, and the held-out entries are the last ones.
        shuffle(rng, chosen[start:end])
    return chosen


@numba.njit(nogil=True, cache=True)
def shuffle(rng: np.random.Generator, items: np.ndarray) -> None:
    """Put the items in random order, in place."""
    for k in range(len(items) - 1, 0, -1):
        other = int(rng.random() * (k + 1))
        items[k], items[other] = items[other], items[k]


@numba.njit(nogil=True, cache=True, fastmath=True)
def products(left: np.ndarray, right: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The chosen cells of left @ right.T."""
    values = np.zeros(len(rows), left.dtype)
    for k in range(len(rows)):
        total, first, second = values[k], left[rows[k]], right[cols[k]]
        for p in range(len(first)):
            total += first[p] * second[p]
        values[k] = total
    return values
