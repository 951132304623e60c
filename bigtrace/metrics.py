"""Measures of predictions and of ranked lists, on plain arrays.

A row's list holds column positions, best first, with −1 where it has run out. The held-out columns
of the same rows come as compressed rows: row i has ``cols[indptr[i]:indptr[i + 1]]``, without
repeats. A held-out column that no list can hold, such as an unknown one, is a miss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass
class ErrorSums:
    """The RMSE and MAE of predictions that arrive in batches. Both are NaN before the first."""

    squares: float = 0.0
    magnitudes: float = 0.0
    weight: float = 0.0

    def add(
        self, predictions: np.ndarray | float, values: np.ndarray, weights: np.ndarray | None = None
    ) -> "ErrorSums":
        """Count a batch, each entry in proportion to its weight. Return the same object."""
        errors = np.abs(np.subtract(predictions, values, dtype=float)).ravel()
        weighted = errors if weights is None else errors * weights
        self.squares += float(weighted @ errors)
        self.magnitudes += float(weighted.sum())
        self.weight += len(errors) if weights is None else float(weights.sum(dtype=float))
        return self

    @property
    def rmse(self) -> float:
        return math.sqrt(_mean(self.squares, self.weight))

    @property
    def mae(self) -> float:
        return _mean(self.magnitudes, self.weight)


def rmse(
    predictions: np.ndarray | float, values: np.ndarray, weights: np.ndarray | None = None
) -> float:
    """√(Σ w (prediction − value)² / Σ w)."""
    return ErrorSums().add(predictions, values, weights).rmse


def find_hits(lists: np.ndarray, indptr: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Which places of the (rows, K) lists hold one of their row's held-out columns."""
    rows = np.arange(len(lists), dtype=np.int64) << 32
    held_out = np.repeat(rows, np.diff(indptr)) + cols[indptr[0] : indptr[-1]].astype(np.int64)
    return np.isin(rows[:, None] + lists, held_out) & (lists >= 0)


def recall(hits: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each row, the share of its `counts` held-out entries that its list holds."""
    return hits.sum(axis=1) / counts


def ndcg(hits: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each row, Σ 1 / log₂(place + 1) over its hits, as a share of the best possible sum."""
    gains = 1 / np.log2(np.arange(hits.shape[1]) + 2)
    return hits @ gains / np.cumsum(gains)[np.minimum(counts, len(gains)) - 1]


class RankingSums:
    """Recall and NDCG at `top`, and coverage of `columns`, of lists that arrive in blocks of rows.

    Recall and NDCG are means over the rows that have held-out entries, and NaN if none has.
    Coverage is the share of all columns that are in the list of at least one such row.
    """

    def __init__(self, top: int, columns: int) -> None:
        self.top, self.rows = top, 0
        self._recall = self._ndcg = 0.0
        self._listed = np.zeros(columns, bool)

    def add(self, lists: np.ndarray, indptr: np.ndarray, cols: np.ndarray) -> "RankingSums":
        """Count a block of rows. Return the same object."""
        counts = np.diff(indptr)
        judged = counts > 0
        lists = lists[:, : self.top]
        hits, counts = find_hits(lists, indptr, cols)[judged], counts[judged]
        # A list is shorter than `top` in a small catalogue, but the best possible sum is not.
        width = min(self.top, int(counts.max(initial=0)))
        hits = np.pad(hits, [(0, 0), (0, max(width - hits.shape[1], 0))])
        self._recall += float(recall(hits, counts).sum())
        self._ndcg += float(ndcg(hits, counts).sum())
        self._listed[lists[judged[:, None] & (lists >= 0)]] = True
        self.rows += len(counts)
        return self

    @property
    def recall(self) -> float:
        return _mean(self._recall, self.rows)

    @property
    def ndcg(self) -> float:
        return _mean(self._ndcg, self.rows)

    @property
    def coverage(self) -> float:
        return float(self._listed.mean())


def most_popular(counts: np.ndarray, top: int, seen: Sequence[np.ndarray]) -> np.ndarray:
    """For each row, the `top` columns with the highest counts that it has not `seen`.

    Ties go to the lower position. The result has the shape (len(seen), min(top, len(counts))).
    """
    top = min(top, len(counts))
    # No list reaches further down the order than this.
    depth = min(top + max(map(len, seen), default=0), len(counts))
    leaders = np.flatnonzero(counts >= np.partition(counts, -depth)[-depth])
    order = leaders[np.argsort(-counts[leaders], kind="stable")]
    lists, free = np.full((len(seen), top), -1), np.ones(len(counts), bool)
    for row, own in zip(lists, seen, strict=True):
        head = order[: top + len(own)]
        free[own] = False
        best = head[free[head]][:top]
        row[: len(best)], free[own] = best, True
    return lists


def _mean(total: float, count: float) -> float:
    return total / count if count else math.nan
