"""Seeded low-rank problems of any size, streamed in blocks.

A block holds all the entries of some randomly chosen rows, shuffled. Memory follows the numbers of
rows and columns, never that of the entries. No pair repeats, within or between the two parts.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import ndtri

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError
from bigtrace.io.writers import atomic_file
from bigtrace.progress import Progress, reporting
from bigtrace.store.spool import overlapped
from data_tools import sampling

# Small enough to shuffle in cache, large enough for a Parquet row group.
BLOCK_ENTRIES = 1 << 19
# More threads than this only wait for the one that writes.
THREADS = 2

NETFLIX_ROWS, NETFLIX_COLS, NETFLIX_ENTRIES = 480_189, 17_770, 100_480_507
NETFLIX_MEAN = 3.6
# Log-normal spreads, and a soft cap on popularity relative to the median column. They are set so
# that the counts match the Netflix Prize's: medians of 96 a user and 561 a film, and a top film
# that about half of the users rated.
ROW_SPREAD, COL_SPREAD, POPULARITY_CAP = 1.25, 2.6, 1700.0
# With the default noise, stars get a standard deviation near 1, as real ones have.
SIGNAL = 0.8


@dataclass(frozen=True, eq=False)
class Problem:
    """Entries of L Rᵀ + noise. L is standard normal, apart from `constant` leading columns of 1.

    Ids count from 0. `train_counts` and `test_counts` give each row's entries.
    """

    train_counts: np.ndarray
    test_counts: np.ndarray
    popularity: np.ndarray
    right: np.ndarray
    noise: float
    seed: int
    constant: int = 0
    stars: bool = False
    anchored: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.train_counts), len(self.right)

    @property
    def entries(self) -> int:
        return int(self.train_counts.sum())

    @property
    def test_entries(self) -> int:
        return int(self.test_counts.sum())

    def blocks(self) -> Iterator[tuple[pa.Table, pa.Table]]:
        """Yield training and held-out tables of row, col and value."""
        return overlapped(self._block, range(len(self._groups)), THREADS)

    def tables(self) -> tuple[pa.Table, pa.Table]:
        """Both parts whole, for sizes that fit in memory."""
        train, test = zip(*self.blocks(), strict=True)
        return pa.concat_tables(train), pa.concat_tables(test)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The planted L and R."""
        left = np.empty((self.shape[0], self.right.shape[1]), self.right.dtype)
        for index, rows in enumerate(self._groups):
            left[rows] = self._left(index)[0]
        return left, self.right

    def write(
        self, folder: str | os.PathLike[str], progress: bool | Progress = False
    ) -> tuple[Path, Path]:
        """Write train.parquet and test.parquet in `folder`, and return their paths."""
        value = pa.from_numpy_dtype(self.right.dtype)
        schema = pa.schema({"row": pa.int32(), "col": pa.int32(), "value": value})
        repeating = ["value"] if self.stars else []
        return write_blocks(folder, self.blocks(), schema, self.entries, progress, repeating)

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        order = np.random.default_rng([self.seed, 1]).permutation(self.shape[0]).astype(np.int32)
        block = np.cumsum((self.train_counts + self.test_counts)[order]) // BLOCK_ENTRIES
        return np.split(order, np.flatnonzero(np.diff(block)) + 1)

    @cached_property
    def _table(self) -> np.ndarray:
        return sampling.lookup_table(self.popularity)

    def _left(self, index: int) -> tuple[np.ndarray, np.random.Generator]:
        rng = np.random.default_rng([self.seed, 2, index])
        shape = len(self._groups[index]), self.right.shape[1]
        left = rng.standard_normal(shape, self.right.dtype)
        left[:, : self.constant] = 1
        return left, rng

    def _block(self, index: int) -> tuple[pa.Table, pa.Table]:
        ids, (left, rng) = self._groups[index], self._left(index)
        train, test = self.train_counts[ids], self.test_counts[ids]
        # Row j always trains on column j, so that no column is empty.
        anchors = np.where(self.anchored & (ids < self.shape[1]), ids, -1)
        cols = sampling.draw_columns(rng, train + test, anchors, self.popularity, self._table)
        rows = np.repeat(np.arange(len(ids), dtype=np.int32), train + test)
        values = sampling.products(left, self.right, rows, cols)
        if self.noise:
            values += self.noise * rng.standard_normal(len(values), values.dtype)
        if self.stars:
            values = np.rint(values).clip(1, 5)
        held = np.repeat(np.tile([False, True], len(ids)), np.column_stack([train, test]).ravel())

        def table(mask: np.ndarray) -> pa.Table:
            order = rng.permutation(np.flatnonzero(mask))
            columns = ids.take(rows.take(order)), cols.take(order), values.take(order)
            return pa.Table.from_arrays(list(map(to_arrow, columns)), ["row", "col", "value"])

        return table(~held), table(held)


def write_blocks(
    folder: str | os.PathLike[str],
    blocks: Iterable[tuple[pa.Table, pa.Table]],
    schema: pa.Schema,
    entries: int,
    progress: bool | Progress,
    repeating: Sequence[str] = (),
) -> tuple[Path, Path]:
    """Write train.parquet and test.parquet. The `repeating` columns have few distinct values."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths, written = (Path(folder, "train.parquet"), Path(folder, "test.parquet")), 0
    options = {"use_dictionary": list(repeating) or False, "write_statistics": False}
    with ExitStack() as stack, reporting(progress) as report:
        files = [stack.enter_context(atomic_file(path)) for path in paths]
        writers = [stack.enter_context(pq.ParquetWriter(f, schema, **options)) for f in files]
        for tables in blocks:
            report(f"generating: {written / entries:.0%} of {entries:,} entries")
            for writer, table in zip(writers, tables, strict=True):
                writer.write_table(table)
            written += len(tables[0])
    return paths


def paper(
    rows: int,
    cols: int,
    rank: int,
    *,
    oversampling: float = 8.0,
    entries: int | None = None,
    test_entries: int | None = None,
    noise: float = 0.0,
    seed: int = 0,
) -> Problem:
    """The problems of Mishra, Meyer, Bach and Sepulchre: Gaussian factors, uniform sampling.

    Unless `entries` is given, there are oversampling × (rows + cols − rank) × rank of them.
    """
    if entries is None:
        entries = round(oversampling * (rows + cols - rank) * rank)
    test_entries = check_sizes(rows, cols, rank, entries, test_entries, noise, seed)
    rng = np.random.default_rng([seed, 0])
    train = sampling.uniform_counts(rng, np.full(rows, cols), entries)
    test = sampling.uniform_counts(rng, cols - train, test_entries)
    return Problem(train, test, np.ones(cols), rng.standard_normal((cols, rank)), noise, seed)


def netflix(
    scale: float = 1.0,
    *,
    rows: int | None = None,
    cols: int | None = None,
    entries: int | None = None,
    test_entries: int | None = None,
    rank: int = 60,
    decay: float = 0.35,
    noise: float = 0.6,
    stars: bool = True,
    seed: int = 0,
) -> Problem:
    """Ratings with the Netflix Prize's shape and skew. Component k has strength k^−decay.

    Rows and entries grow with `scale`, and columns with its cube root, unless they are given.
    The mean and the biases are the first two of the `rank` components. `stars` rounds to 1 to 5.
    """
    if not 0 < scale < np.inf:
        raise InputError(f"the scale must be positive, not {scale}")
    rows = round(NETFLIX_ROWS * scale) if rows is None else rows
    cols = round(NETFLIX_COLS * scale ** (1 / 3)) if cols is None else cols
    entries = round(NETFLIX_ENTRIES * scale) if entries is None else entries
    test_entries = check_sizes(rows, cols, rank, entries, test_entries, noise, seed)
    if entries < rows:
        raise InputError(f"{entries:,} entries are too few to give each of {rows:,} rows one")
    rng = np.random.default_rng([seed, 0])
    activity = log_normal(rng, rows, ROW_SPREAD)
    train = 1 + sampling.proportional_counts(activity, np.full(rows, cols - 1), entries - rows)
    test = sampling.proportional_counts(activity, cols - train, test_entries)
    popularity = 1 / (1 / log_normal(rng, cols, COL_SPREAD) + 1 / POPULARITY_CAP)
    strengths = np.arange(1.0, rank + 1) ** -decay
    right = rng.standard_normal((cols, rank))
    right[:, 1:2] = 1
    right *= SIGNAL * strengths / np.linalg.norm(strengths)
    right[:, 0] += NETFLIX_MEAN
    right = right.astype(np.float32)
    return Problem(train, test, popularity, right, noise, seed, 1, stars, anchored=True)


def log_normal(rng: np.random.Generator, size: int, spread: float) -> np.ndarray:
    """Evenly spaced quantiles in random order, so that every seed has the same skew."""
    return np.exp(spread * ndtri((rng.permutation(size) + 0.5) / size))


def check_sizes(
    rows: int, cols: int, rank: int, entries: int, test_entries: int | None, noise: float, seed: int
) -> int:
    """Refuse impossible sizes. Return the number of held-out entries."""
    if min(rows, cols, rank, entries) < 1 or max(rows, cols) >= 2**31:
        raise InputError("rows, cols, rank and entries must be positive, and the sides under 2³¹")
    if test_entries is None:
        test_entries = max(0, min(entries // 10, 10**6, rows * cols - entries))
    if not (test_entries >= 0 and 0 <= noise < np.inf and seed >= 0):
        raise InputError("the held-out entries, the noise and the seed cannot be negative")
    if entries + test_entries > rows * cols:
        raise InputError(f"{entries + test_entries:,} entries do not fit in {rows:,} × {cols:,}")
    return test_entries
