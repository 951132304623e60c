"""The best columns for rows, whether those were fitted or folded in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import warn
from bigtrace.ids import IdMap
from bigtrace.model import lookup
from bigtrace.model.candidates import Side, filters_in_words
from bigtrace.model.display import shown
from bigtrace.model.intervals import Calibration
from bigtrace.model.scoring import Scorer
from bigtrace.model.seen import Seen
from bigtrace.progress import Progress, Update, reporting
from bigtrace.spelling import option
from bigtrace.store.tables import table_of

# One block of scores, its candidates and its rows' seen entries.
BLOCK_BYTES = 120_000_000


class Recommender(ABC):
    """Rows with factors, and the lists of columns that they get."""

    row_map: IdMap
    col_map: IdMap
    column_names: Mapping[str, str] = {}
    calibration: Calibration | None = None

    @property
    @abstractmethod
    def _scorer(self) -> Scorer: ...

    @abstractmethod
    def _seen(self) -> Seen | None:
        """The columns of each row's entries, if they are on record."""

    @abstractmethod
    def _baseline(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The row and column biases of the bias-only predictor, if they are on record."""

    @property
    def row_ids(self) -> np.ndarray:
        """The row ids, in the order of the rows' factors."""
        return self.row_map.to_numpy()

    @property
    def col_ids(self) -> np.ndarray:
        """The column ids, in the order of the columns' factors."""
        return self.col_map.to_numpy()

    def recommend(
        self,
        row_ids: Any,
        top: int = 10,
        *,
        include_seen: bool = False,
        clip: bool | None = None,
        only: Any = None,
        exclude: Any = None,
        min_count: int | None = None,
        labels: Any = None,
    ) -> pa.Table:
        """The columns with the highest scores, for one row or many.

        A model of ratings ranks by the predicted rating. To predict what will be chosen, fit with
        ``implicit=True``. An empty list comes with a warning that gives the reason.

        Parameters
        ----------
        row_ids : id or sequence of ids
            An unknown row among known ones is flagged, and gets the list for everyone.
        top : int
            The length of each list.
        include_seen : bool
            Keep the columns in which the row has entries.
        clip : bool, optional
            As in `predict`. It changes scores, and never the order.
        only, exclude : sequence of ids, table or path, optional
            List only these columns, or none of these. A table has the ids in its first column.
        min_count : int, optional
            Leave out columns with fewer training entries than this.
        labels : path, table or dict, optional
            Ids and their titles, to show in a last column called label.

        Returns
        -------
        pyarrow.Table
            With the columns row, rank, col, score and unknown.

        Examples
        --------
        >>> model.recommend([1, 2], top=3, exclude=[5, 6], labels="items.csv").column_names
        ['row', 'rank', 'col', 'score', 'unknown', 'label']
        """
        blocks = self.recommend_blocks(
            row_ids,
            top,
            include_seen=include_seen,
            clip=clip,
            only=only,
            exclude=exclude,
            min_count=min_count,
            labels=labels,
        )
        return shown(pa.concat_tables(blocks), self.column_names)

    def recommend_blocks(
        self,
        row_ids: Any = None,
        top: int = 10,
        *,
        include_seen: bool = False,
        clip: bool | None = None,
        only: Any = None,
        exclude: Any = None,
        min_count: int | None = None,
        labels: Any = None,
        progress: bool | Progress = False,
    ) -> Iterator[pa.Table]:
        """Like `recommend`, in tables of bounded size.

        Parameters
        ----------
        row_ids : id or sequence of ids, optional
            By default, every row.
        top, include_seen, clip, only, exclude, min_count, labels
            As in `recommend`.
        progress : bool or callable
            Show progress, or pass each line of it to this function.

        Returns
        -------
        iterator of pyarrow.Table

        Examples
        --------
        >>> sum(len(block) for block in model.recommend_blocks(top=2))
        120
        """
        top, side = lookup.check_top(top), self._col_side()
        rows, names = self._find_rows(row_ids)
        allowed, labels = side.allowed(only, exclude, min_count), side.labels(labels)
        seen = None if include_seen else self._seen()
        step, empty = self._scorer.columns.ranker.block_rows(top), 0
        with reporting(progress) as report:
            for start in range(0, len(rows), step):
                report(Update(f"recommending: {start:,} of {len(rows):,} rows", start / len(rows)))
                block = rows[start : start + step]
                best, scores, filled = self._scorer.top(block, top, seen, clip, allowed)
                owner, place = np.nonzero(filled)
                empty += int(np.count_nonzero(~filled[:, 0]))
                table = table_of(
                    row=names.take(to_arrow(start + owner)),
                    rank=place + 1,
                    col=self.col_map.take(best[filled]),
                    score=scores[filled],
                    unknown=block[owner] < 0,
                )
                yield side.labelled(table, labels)
        if empty:
            whose = "the list is" if len(rows) == 1 else f"{empty:,} of {len(rows):,} lists are"
            reason = self._why_empty(allowed, filters_in_words(only, exclude, min_count))
            warn(f"{whose} empty, because {reason}")

    def _why_empty(self, allowed: np.ndarray | None, filters: str) -> str:
        if allowed is not None and not allowed.any():
            return f"no column is left by {filters}"
        which = "" if allowed is None else f" left by {filters}"
        remedy = f"{option('include_seen', True)} lists those too"
        if allowed is None and self._scorer.columns.training.value_range[0] == 0:
            remedy += f", and if zeros stand for blanks, fit again with {option('missing', 0)}"
        return f"the row already has an entry in every column{which}; {remedy}"

    def _find_rows(self, row_ids: Any) -> tuple[np.ndarray, pa.Array]:
        """Return positions, and the ids as they are to be shown."""
        if row_ids is None:
            return np.arange(len(self.row_map)), self.row_map.arrow
        outcome = "they are flagged and got the columns that are best for everyone"
        advice = ", and a new row can be folded in"
        return lookup.find_some(self.row_map, row_ids, "row", outcome, advice)

    def _col_side(self) -> Side:
        counts, header = self._scorer.columns.training.col_counts, self.column_names.get("col")
        return Side(name="col", id_map=self.col_map, counts=counts, header=header)

    def _ranking_bytes(self) -> int:
        """What ranking takes. It keeps the column factors again in float64 and in float32."""
        return BLOCK_BYTES + 2 * self._scorer.columns.factors.nbytes
