"""The rows, or the columns, whose factors point the same way."""

from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import warn
from bigtrace.model import lookup
from bigtrace.model.candidates import Side, filters_in_words
from bigtrace.model.display import shown
from bigtrace.model.ranking import Ranker
from bigtrace.spelling import option
from bigtrace.store.tables import table_of

# A factor with fewer entries than this is mostly that of the one or two rows that gave them.
ENOUGH_ENTRIES = 5


def default_min_count(counts: np.ndarray) -> int:
    """ENOUGH_ENTRIES, or on very sparse data half the count that the median entry's id has.

    So the ids that are left always hold most of the entries.
    """
    entries_up_to = np.cumsum(np.bincount(counts, counts))
    median = int(entries_up_to.searchsorted(entries_up_to[-1] / 2))
    return min(ENOUGH_ENTRIES, -(-median // 2))


def _directions(factors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(factors, axis=1, keepdims=True)
    return factors / np.where(lengths > 0, lengths, 1)


class Neighbours:
    """Finds the nearest of one side's `factors` (ids × rank) by cosine."""

    def __init__(self, side: Side, factors: np.ndarray) -> None:
        self._side, self._directions = side, _directions(factors)
        self._ranker = Ranker(self._directions, side.counts)
        self.min_count = default_min_count(side.counts)

    def of_ids(self, ids: Any, top: int, **listing: Any) -> pa.Table:
        """The table of `Model.similar`. `listing` is only, exclude, min_count and labels."""
        side = self._side
        positions, names = lookup.find_some(side.id_map, ids, side.noun, "they were left out")
        known = positions >= 0
        of = None if lookup.is_one(ids) else names.filter(to_arrow(known))
        positions = positions[known]
        return self._table(self._directions[positions], positions[:, None], of, top, **listing)

    def of_factor(self, factor: np.ndarray, top: int, **listing: Any) -> pa.Table:
        """The same for a factor that is not among this side's."""
        return self._table(_directions(factor[None]), np.empty((1, 0), int), None, top, **listing)

    def _table(
        self,
        queries: np.ndarray,
        own: np.ndarray,
        of: pa.Array | None,
        top: int,
        *,
        only: Any,
        exclude: Any,
        min_count: int | None,
        labels: Any,
    ) -> pa.Table:
        side, top = self._side, lookup.check_top(top)
        min_count = self.min_count if min_count is None else min_count
        allowed, labels = side.allowed(only, exclude, min_count), side.labels(labels)
        step = self._ranker.block_rows(top)
        blocks = [
            self._ranker.top(queries[at : at + step], top, list(own[at : at + step]), allowed)
            for at in range(0, len(queries), step)
        ]
        best, cosines = map(np.concatenate, zip(*blocks, strict=True))
        placed = np.count_nonzero(queries, axis=1) > 0
        filled = (cosines > -np.inf) & placed[:, None]
        if zeros := np.count_nonzero(~placed):
            warn(
                f"{zeros:,} of the {len(queries):,} {side.noun}s asked for have a factor of zero, "
                f"and so no similar ones; they have no entries, or {option('lam')} is too large"
            )
        elif allowed is not None and not filled.any(axis=1).all():
            filters = filters_in_words(only, exclude, min_count)
            warn(f"a list is empty, because no other {side.noun} is left by {filters}")
        owner, place = np.nonzero(filled)
        table = table_of(
            of=None if of is None else of.take(to_arrow(owner)),
            rank=place + 1,
            **{side.name: side.id_map.take(best[filled])},
            similarity=cosines[filled].clip(-1, 1),
        )
        return shown(side.labelled(table, labels), {side.name: side.header or side.name})
