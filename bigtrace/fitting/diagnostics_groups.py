"""Finding the groups of rows and columns that no entry connects, in one pass at most."""

from collections.abc import Iterator

import numpy as np

from bigtrace.store import Store
from bigtrace.store.store import rows_of

# A group is large if it has this share of the largest one's entries, and at least this many.
LARGE_SHARE, MIN_LARGE_ENTRIES = 0.05, 20
# Most data shows itself to be connected within its first block of this many entries.
FIRST_BLOCK = 1 << 15


def large_groups(store: Store) -> np.ndarray:
    """The numbers of entries in the large connected components, in falling order.

    Two indices of the short side are joined when they follow each other in a row of the long
    side. The pass stops once the entries outside the largest group are too few to make another.
    """
    counts = (store.row_counts if store.transposed else store.col_counts)[store.short_order]
    labels, sizes = np.arange(len(counts)), counts
    for rows, indices in _blocks(store):
        ends = labels[indices]
        joins = np.flatnonzero((rows[1:] == rows[:-1]) & (ends[1:] != ends[:-1]))
        if len(joins):
            labels = _joined(labels, ends[joins], ends[joins + 1])
            sizes = np.bincount(labels, counts)
        if store.entries - sizes.max() < LARGE_SHARE * sizes.max():
            break
    large = sizes[sizes >= max(LARGE_SHARE * sizes.max(), MIN_LARGE_ENTRIES)]
    return np.sort(large)[::-1].astype(np.int64)


def _joined(labels: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The labels after each group in `first` has joined its partner in `second`.

    A group's label is its least member. scipy's `connected_components` would do, but importing it
    takes ten times as long as this whole check.
    """
    while len(first):
        np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(roots := labels[labels], labels):
            labels = roots
        apart = labels[first] != labels[second]
        first, second = labels[first[apart]], labels[second[apart]]
    return labels


def _blocks(store: Store) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each entry's row and index, in ever longer blocks that overlap by one entry."""
    length, last = FIRST_BLOCK, np.empty(0, np.int32)
    for index, offset in enumerate(range(0, store.entries, store.chunk_length)):
        indices, start = store.chunk(index).indices, 0
        while start < len(indices):
            block = np.concatenate([last, indices[start : start + length]])
            first = offset + start - len(last)
            yield rows_of(store.indptr, first, first + len(block)), block
            start, last = start + length, block[-1:]
            length = min(2 * length, store.chunk_length)
