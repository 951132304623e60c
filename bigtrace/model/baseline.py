"""The bias-only predictor that a model's accuracy is judged against."""

from typing import Any

import numpy as np

from bigtrace.model.seen import Entries, chunks
from bigtrace.store.store import rows_of

# The same ridge as a fit with biases has by default.
PENALTY = 5.0
# On MovieLens, further sweeps move the held-out RMSE by less than 0.001.
SWEEPS = 3


def ridge_biases(entries: Entries, mean: float) -> tuple[np.ndarray, np.ndarray]:
    """Minimise Σ w (mean + a_i + b_j − y)² + PENALTY (‖a‖² + ‖b‖²); return rows' and columns'.

    One pass over the entries updates both sides: a chunk's long indices first, then its share
    of the sums for the short side.
    """
    long, short = np.zeros(len(entries.indptr) - 1), np.zeros(len(entries.short_order))
    short_weight = np.full(len(short), PENALTY)
    for sweep in range(SWEEPS):
        long_sum, long_weight = np.zeros_like(long), np.full(len(long), PENALTY)
        short_sum = np.zeros_like(short)
        # The entries so far of the last long index, whose bias changes if the next chunk has more.
        last, last_indices, last_weights = -1, np.empty(0, np.intp), np.empty(0)
        for chunk, first, lengths in chunks(entries):
            present = np.flatnonzero(lengths)
            owners, lengths = first + present, lengths[present]
            starts = np.cumsum(lengths) - lengths
            indices = chunk.indices.astype(np.intp)
            weights = None if chunk.weights is None else chunk.weights.astype(float)
            centred = np.subtract(chunk.values, mean, dtype=float)

            rest = centred - short.take(indices)
            long_sum[owners] += np.add.reduceat(rest if weights is None else rest * weights, starts)
            long_weight[owners] += lengths if weights is None else np.add.reduceat(weights, starts)
            earlier = long[last]
            long[owners] = long_sum[owners] / long_weight[owners]
            short_sum[last_indices] += last_weights * (earlier - long[last])
            kept = len(last_indices) if owners[-1] == last else 0
            tail = np.ones(lengths[-1]) if weights is None else weights[starts[-1] :]
            last_indices = np.concatenate([last_indices[:kept], indices[starts[-1] :]])
            last, last_weights = owners[-1], np.concatenate([last_weights[:kept], tail])

            centred -= np.repeat(long[owners], lengths)
            rest = centred if weights is None else centred * weights
            short_sum += np.bincount(indices, rest, len(short))
            if sweep == 0:
                short_weight += np.bincount(indices, weights, len(short))
        short = short_sum / short_weight
    in_id_order = np.empty_like(short)
    in_id_order[entries.short_order] = short
    return (in_id_order, long) if entries.transposed else (long, in_id_order)


class _Without:
    """Entries with no weight on some. Their `keys` are long index × 2³² + short index, sorted."""

    def __init__(self, entries: Entries, keys: np.ndarray) -> None:
        self._entries, self._keys = entries, keys
        self.transposed, self.chunk_length = entries.transposed, entries.chunk_length
        self.indptr, self.short_order = entries.indptr, entries.short_order

    def chunk(self, k: int) -> Any:
        chunk, start = self._entries.chunk(k), k * self.chunk_length
        own = rows_of(self.indptr, start, start + len(chunk.indices)) << 32 | chunk.indices
        first, last = np.searchsorted(self._keys, [own[0], own[-1] + 1])
        weights = np.ones(len(own)) if chunk.weights is None else chunk.weights.astype(float)
        weights[np.searchsorted(own, self._keys[first:last])] = 0
        return chunk._replace(weights=weights)


def without_entries(entries: Entries, rows: np.ndarray, cols: np.ndarray) -> Entries:
    """The same entries, with no weight on those at these positions."""
    long, short = (cols, rows) if entries.transposed else (rows, cols)
    keys = long.astype(np.int64) << 32 | np.argsort(entries.short_order)[short]
    return _Without(entries, np.sort(keys))
