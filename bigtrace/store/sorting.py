"""Sorting any number of entries into CSR order within a fixed amount of memory.

The count of every row is known from the first pass. So one pass deals the entries into buckets
of whole rows that fit in memory, and a second sorts each bucket. Both keep the source's order
among equal pairs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigtrace.errors import InputError
from bigtrace.progress import Progress, Update
from bigtrace.spelling import option
from bigtrace.store.budget import Budget
from bigtrace.store.duplicates import Merger
from bigtrace.store.gather import Axis, Gathered
from bigtrace.store.ordering import in_order
from bigtrace.store.spool import Block, Scratch, Spool, join, narrow, overlapped, regroup


@dataclass
class Sorted:
    """Distinct entries as blocks of (long position, stored short index, value[, weight])."""

    spool: Spool
    rows: Axis
    cols: Axis
    transposed: bool
    short_order: np.ndarray
    dtypes: list[np.dtype]
    duplicates: int


def sort_entries(
    data: Gathered, rule: str, scratch: Scratch, budget: Budget, progress: Progress
) -> Sorted:
    """Sort and merge the gathered entries. The axes' counts become those of distinct pairs."""
    sorter = _Sorter(data, rule, scratch, budget, progress)
    blocks = data.spool.drain()
    if sorter.transposed:
        blocks = ((block[1], block[0], *block[2:]) for block in blocks)
    long, short = sorter.long, sorter.short
    result = sorter.run(blocks, long.position, short.position)
    duplicates = data.spool.length - result.spool.length
    # The short side is stored by count, and merging repeated pairs may have changed that order.
    if not np.array_equal(result.short_order, by_count(short.counts)):
        identity = np.arange(len(long.ids), dtype=np.int32)
        result = sorter.run(result.spool.drain(), identity, result.short_order)
    result.duplicates = duplicates
    return result


def by_count(counts: np.ndarray) -> np.ndarray:
    return np.argsort(-counts, kind="stable")


def offsets(counts: np.ndarray) -> np.ndarray:
    indptr = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, dtype=np.int64, out=indptr[1:])
    return indptr


def bucket_bounds(counts: np.ndarray, length: int) -> list[int]:
    """Cut the rows into ranges of at most `length` entries. A longer row is a range by itself."""
    indptr = offsets(counts)
    bounds = [0]
    while (start := bounds[-1]) < len(counts):
        stop = int(np.searchsorted(indptr, indptr[start] + length, "right")) - 1
        bounds.append(max(start + 1, stop))
    return bounds


class _Sorter:
    def __init__(
        self, data: Gathered, rule: str, scratch: Scratch, budget: Budget, progress: Progress
    ) -> None:
        self._data, self._rule, self._scratch, self._progress = data, rule, scratch, progress
        self._threads = budget.threads
        self._length = budget.block_length(data.spool.length, data.room)
        self.transposed = len(data.cols.ids) > len(data.rows.ids)
        self.long, self.short = (data.rows, data.cols)[:: -1 if self.transposed else 1]

    def run(self, blocks: Iterator[Block], long_of: np.ndarray, short_of: np.ndarray) -> Sorted:
        """Sort blocks whose codes `long_of` and `short_of` take to id positions."""
        order = by_count(self.short.counts)
        stored = np.empty(len(order), np.int32)
        stored[order] = np.arange(len(order))
        bounds = bucket_bounds(self.long.counts, self._length)
        total = int(self.long.counts.sum())
        buckets = self._deal(blocks, bounds, long_of, stored[short_of], total)
        result = Sorted(
            Spool(self._scratch), self._data.rows, self._data.cols, self.transposed, order, [], 0
        )
        jobs = zip(pairwise(bounds), buckets, strict=True)
        loaded = ((rows, self._load(bucket)) for rows, bucket in jobs if bucket.length)
        for block, repeats in overlapped(self._sort, loaded, self._threads):
            if repeats is not None:
                self._discount(block, repeats, order)
            result.spool.append(block)
            dtypes = [column.dtype for column in block[1:]]
            result.dtypes = list(map(np.promote_types, dtypes, result.dtypes or dtypes))
            share = result.spool.length / total
            self._progress(Update(f"sorting: {share:.0%} of {total:,} entries", share))
        return result

    def _deal(
        self,
        blocks: Iterator[Block],
        bounds: list[int],
        long_of: np.ndarray,
        stored_of: np.ndarray,
        total: int,
    ) -> list[Spool]:
        buckets = [Spool(self._scratch) for _ in bounds[1:]]
        # numpy's stable sort is a radix sort on types of one or two bytes.
        numbers = np.arange(len(buckets), dtype=np.min_scalar_type(len(buckets)))
        bucket_of = np.repeat(numbers, np.diff(bounds))

        def arrange(group: list[Block]) -> tuple[Block, list[int]]:
            long, short, *others = join(group)
            long = long_of.take(long)
            columns = (long, stored_of.take(short), *others)
            if len(buckets) == 1:
                return columns, [0, len(long)]
            bucket = bucket_of.take(long)
            order = np.argsort(bucket, kind="stable")
            starts = np.searchsorted(bucket, numbers, sorter=order).tolist()
            return tuple(column.take(order) for column in columns), [*starts, len(order)]

        done = 0
        for block, cuts in overlapped(arrange, regroup(blocks, self._length), self._threads):
            for bucket, (start, stop) in zip(buckets, pairwise(cuts), strict=True):
                if stop > start:
                    bucket.append(tuple(column[start:stop] for column in block))
            done += cuts[-1]
            self._progress(
                Update(f"grouping: {done / total:.0%} of {total:,} entries", done / total)
            )
        return buckets

    def _load(self, bucket: Spool) -> list[Block] | Merger:
        if bucket.length <= self._length:
            return list(bucket.drain())
        # One huge row. However often its pairs repeat, it has one slot for each short index.
        merger = Merger(len(self.short.ids), self._rule)
        for block in bucket.drain():
            merger.add(block[1], block[2:])
        return merger

    def _sort(
        self, job: tuple[tuple[int, int], list[Block] | Merger]
    ) -> tuple[Block, np.ndarray | None]:
        """Return a bucket's distinct entries in order, and how often each came if not once."""
        (first_row, stop), content = job
        if isinstance(content, Merger):
            short = np.flatnonzero(content.counts).astype(np.int32)
            long = np.full(len(short), first_row, np.int32)
            return (long, short, *content.result()), content.counts[short]
        block = in_order(join(content), first_row, stop - first_row, len(self.short.ids))
        fresh = np.ones(len(block[0]), bool)
        fresh[1:] = (block[0][1:] != block[0][:-1]) | (block[1][1:] != block[1][:-1])
        if fresh.all():
            return (*block[:2], *map(narrow, block[2:])), None
        merger = Merger(int(np.count_nonzero(fresh)), self._rule)
        merger.add(np.cumsum(fresh) - 1, block[2:])
        return (block[0][fresh], block[1][fresh], *merger.result()), merger.counts

    def _discount(self, block: Block, repeats: np.ndarray, order: np.ndarray) -> None:
        where = np.flatnonzero(repeats > 1)
        long, short = block[0][where], order[block[1][where]]
        if self._rule == "error" and len(where):
            pair = (self.long.ids.take(long[:1]), self.short.ids.take(short[:1]))
            row, col = (ids[0].as_py() for ids in pair[:: -1 if self.transposed else 1])
            raise InputError(
                f"row {row!r}, column {col!r} appears {repeats[where[0]]:,} times; "
                f"{option('duplicates')} last, first, mean or sum would accept repeated pairs"
            )
        np.subtract.at(self.long.counts, long, repeats[where] - 1)
        np.subtract.at(self.short.counts, short, repeats[where] - 1)
