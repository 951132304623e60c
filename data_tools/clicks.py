"""Seeded implicit feedback of any size: pairs without values, streamed in blocks.

Every column belongs to one topic, and has a heavy-tailed popularity. Every row has a few favourite
topics. Most of its clicks fall in those, and the rest anywhere, always in proportion to popularity.
So the chance of a click is a matrix whose rank is about the number of topics.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.progress import Progress
from bigtrace.store.spool import overlapped
from data_tools import sampling, synthetic

# A row's favourite topics, and the share of its clicks that fall in them.
FAVOURITES, TASTE_SHARE = 3, 0.7
# Log-normal spreads of the rows' activity, of the columns' popularity and of the topics' sizes.
ROW_SPREAD, COL_SPREAD, TOPIC_SPREAD = 1.0, 1.5, 0.5
# No row clicks on more than this share of the columns, so that a repeat is soon redrawn.
MAX_ROW_SHARE = 0.25
# Unless the shape is given, a row has this many clicks on average, and a column the second number.
CLICKS_PER_ROW, CLICKS_PER_COL = 200, 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class Clicks:
    """`train_counts` and `test_counts` give each row's clicks. No pair repeats. Ids count from 0.

    `table` lists the columns topic by topic, each as often as its popularity says. Topic k's part
    of it starts at `starts[k]`.
    """

    train_counts: np.ndarray
    test_counts: np.ndarray
    cols: int
    table: np.ndarray
    starts: np.ndarray
    seed: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.train_counts), self.cols

    @property
    def entries(self) -> int:
        return int(self.train_counts.sum())

    @property
    def test_entries(self) -> int:
        return int(self.test_counts.sum())

    def blocks(self) -> Iterator[tuple[pa.Table, pa.Table]]:
        """Yield training and held-out tables of row and col."""
        block = np.cumsum(self.train_counts + self.test_counts) // synthetic.BLOCK_ENTRIES
        groups = np.split(np.arange(len(block), dtype=np.int32), np.flatnonzero(np.diff(block)) + 1)
        return overlapped(self._block, groups, synthetic.THREADS)

    def tables(self) -> tuple[pa.Table, pa.Table]:
        """Both parts whole, for sizes that fit in memory."""
        train, test = zip(*self.blocks(), strict=True)
        return pa.concat_tables(train), pa.concat_tables(test)

    def write(
        self, folder: str | os.PathLike[str], progress: bool | Progress = False
    ) -> tuple[Path, Path]:
        """Write train.parquet and test.parquet in `folder`, and return their paths."""
        schema = pa.schema({"row": pa.int32(), "col": pa.int32()})
        return synthetic.write_blocks(folder, self.blocks(), schema, self.entries, progress)

    def _block(self, ids: np.ndarray) -> tuple[pa.Table, pa.Table]:
        rng = np.random.default_rng([self.seed, 1, int(ids[0])])
        train, test = self.train_counts[ids], self.test_counts[ids]
        cols = _draw_clicks(rng, train + test, self.table, self.starts, self.cols)
        rows = np.repeat(ids, train + test)
        held = np.repeat(np.tile([False, True], len(ids)), np.column_stack([train, test]).ravel())
        parts = (pa.table({"row": rows[mask], "col": cols[mask]}) for mask in (~held, held))
        return next(parts), next(parts)


def clicks(
    *,
    entries: int = 1_000_000,
    rows: int | None = None,
    cols: int | None = None,
    test_entries: int | None = None,
    rank: int = 50,
    seed: int = 0,
) -> Clicks:
    """So many training clicks, on columns that fall into `rank` topics."""
    rows = max(entries // CLICKS_PER_ROW, 1) if rows is None else rows
    cols = max(entries // CLICKS_PER_COL, 20 * CLICKS_PER_ROW) if cols is None else cols
    test_entries = synthetic.check_sizes(rows, cols, rank, entries, test_entries, 0.0, seed)
    room = np.full(rows, int(MAX_ROW_SHARE * cols))
    if not rows <= entries <= room.sum() - test_entries or rank > cols:
        raise InputError(
            f"every row needs a click, every topic a column, and no row may click on more than "
            f"{MAX_ROW_SHARE:.0%} of the columns"
        )
    rng = np.random.default_rng([seed, 0])
    activity = synthetic.log_normal(rng, rows, ROW_SPREAD)
    train = 1 + sampling.proportional_counts(activity, room - 1, entries - rows)
    test = sampling.proportional_counts(rng.gamma(train), room - train, test_entries)
    sizes = synthetic.log_normal(rng, rank, TOPIC_SPREAD)
    sizes = 1 + sampling.proportional_counts(sizes, np.full(rank, cols), cols - rank)
    table = sampling.lookup_table(synthetic.log_normal(rng, cols, COL_SPREAD))
    starts = np.searchsorted(table, np.append(0, np.cumsum(sizes)))
    # The ids say nothing of the topics.
    table = rng.permutation(cols).astype(np.int32)[table]
    return Clicks(
        train_counts=train, test_counts=test, cols=cols, table=table, starts=starts, seed=seed
    )


@numba.njit(nogil=True, cache=True)
def _draw_clicks(
    rng: np.random.Generator, counts: np.ndarray, table: np.ndarray, starts: np.ndarray, cols: int
) -> np.ndarray:
    """`counts[i]` distinct columns for each row, in random order."""
    chosen, taken_by, end = np.empty(counts.sum(), np.int32), np.full(cols, -1, np.int32), 0
    for row in range(len(counts)):
        start, end = end, end + counts[row]
        topics = np.searchsorted(starts, rng.random(FAVOURITES) * len(table), "right") - 1
        filled = start
        while filled < end:
            low, high = 0, len(table)
            if rng.random() < TASTE_SHARE:
                topic = topics[int(rng.random() * FAVOURITES)]
                low, high = starts[topic], starts[topic + 1]
            column = table[low + int(rng.random() * (high - low))]
            chosen[filled] = column
            filled += taken_by[column] != row
            taken_by[column] = row
        sampling.shuffle(rng, chosen[start:end])
    return chosen
