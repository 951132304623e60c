"""Judging a point by how well its lists find held-out entries, on a seeded sample of rows."""

from itertools import pairwise

import numpy as np

from bigtrace.fitting.estimate import Estimate
from bigtrace.metrics import RankingSums, most_popular
from bigtrace.model.ranking import Ranker
from bigtrace.objectives.completion import CompletionObjective
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.entries import Entries
from bigtrace.store import Store

# The length of the lists that are judged.
TOP = 20
# The rows judged make about this many scores, but their number stays between the next two. The
# least tells apart settings whose NDCG differs by a percent.
MAX_SCORES, MIN_ROWS, MAX_ROWS = 2e8, 4000, 20_000


class HeldOutLists:
    """The sampled rows, each with its training and its held-out columns, as positions of ids.

    A row with no training entries says nothing of the settings, unless rows are `described` by
    features, and so is left out.
    """

    def __init__(self, data_term: CompletionObjective, seed: int, described: bool = False) -> None:
        store, held = data_term.store, data_term.held
        assert held is not None
        rows, cols = _positions(store, held.long, held.short)
        self._counts = store.col_counts - np.bincount(cols, minlength=store.cols)
        trained = store.row_counts > np.bincount(rows, minlength=store.rows)
        relevant = (held.values > 0) & (trained[rows] | described)
        rows, cols = rows[relevant], cols[relevant]
        most = int(np.clip(MAX_SCORES / store.cols, MIN_ROWS, MAX_ROWS))
        self._rows = np.sort(np.random.default_rng(seed).permutation(np.unique(rows))[:most])
        judged = np.zeros(store.rows, bool)
        judged[self._rows] = True
        self._indptr, self._cols = self._grouped(rows[judged[rows]], cols[judged[rows]])

        marks = (None, judged[store.short_order]) if store.transposed else (judged, None)
        shards = data_term.shards
        parts = shards.collect(_training_pairs, shards.data, data_term.holdout, *marks)
        indptr, seen = self._grouped(*_positions(store, *np.hstack(parts)))
        self._seen = [seen[start:stop] for start, stop in pairwise(indptr)]

    @property
    def rows(self) -> int:
        """How many rows are judged."""
        return len(self._rows)

    @property
    def entries(self) -> int:
        """How many held-out entries the sampled rows have."""
        return len(self._cols)

    def judge(self, point: Estimate) -> RankingSums:
        """Recall, NDCG and coverage of the point's lists."""
        if not len(point.s):
            return self.popularity()
        ranker, sums = Ranker(point.V, self._counts), RankingSums(TOP, len(self._counts))
        step = ranker.block_rows(TOP)
        for start in range(0, len(self._rows), step):
            block = slice(start, start + step)
            lists, scores = ranker.top(point.U[self._rows[block]] * point.s, TOP, self._seen[block])
            lists[scores == -np.inf] = -1
            sums.add(lists, self._indptr[start : start + step + 1], self._cols)
        return sums

    def popularity(self) -> RankingSums:
        """The same for lists of the columns with the most training entries."""
        lists = most_popular(self._counts, TOP, self._seen)
        return RankingSums(TOP, len(self._counts)).add(lists, self._indptr, self._cols)

    def _grouped(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of the sampled rows, as compressed rows."""
        order = np.argsort(rows, kind="stable")
        return np.append(np.searchsorted(rows[order], self._rows), len(rows)), cols[order]


def _positions(store: Store, long: np.ndarray, short: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column positions of indices as the kernels see them."""
    short = store.short_order[short]
    return (short, long) if store.transposed else (long, short)


def _training_pairs(
    entries: Entries, holdout: Holdout, long: np.ndarray | None, short: np.ndarray | None
) -> np.ndarray:
    """The indices (2 × n) of a shard's training entries that either side's marks select."""
    parts = [np.empty((2, 0), np.int32)]
    for piece in entries.pieces:
        indices, values, _ = entries.read(piece)
        span = np.arange(piece.rows.start, piece.rows.stop, dtype=np.int32) + entries.first
        rows = np.repeat(span, np.diff(piece.indptr))
        kept = (values > 0) & ~holdout.mask(piece.start, piece.stop)
        for marks, index in ((long, rows), (short, indices)):
            if marks is not None:
                kept &= marks[index]
        parts.append(np.array([rows[kept], indices[kept]]))
    return np.hstack(parts)
