"""The tasks of a distributed ingest that follow the reading: numbering, dealing and sorting.

They do what `store/sorting.py` does in one process. Entries are dealt into buckets of whole rows of
the long side, and each bucket is sorted by itself. Every step keeps the source's order among equal
pairs, so the store is the same as a local ingest's, bit for bit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.ids import IdEncoder, IdMap
from bigtrace.spelling import option
from bigtrace.store.duplicates import Merger
from bigtrace.store.ordering import in_order
from bigtrace.store.sorting import bucket_bounds, by_count
from bigtrace.store.spool import Block, join, narrow

# The most inputs or outputs of one task. More buckets than this are dealt in several rounds, so
# that the number of tasks does not grow as the parts times the buckets.
FAN = 16


class Tally(NamedTuple):
    """The distinct ids of one side, sorted, and the number of entries of each."""

    ids: pa.Array
    counts: np.ndarray


class Part(NamedTuple):
    """One file's or partition's entries, whose first two columns index its own tallies."""

    block: Block
    rows: Tally
    cols: Tally


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """The whole matrix. Bucket k has the long side's positions from `bounds[k]` to the next."""

    long_ids: IdMap
    short_ids: IdMap
    long_counts: np.ndarray
    short_counts: np.ndarray
    short_order: np.ndarray
    transposed: bool
    bounds: list[int]
    dtypes: tuple[np.dtype, ...] = ()

    def stored_index(self) -> np.ndarray:
        """For each position of the short side, its index in the store."""
        return np.argsort(self.short_order).astype(np.int32)


class Counts(NamedTuple):
    """Of a run of sorted buckets: the entries of its own rows, and of every short position."""

    long: np.ndarray
    short: np.ndarray
    dtypes: tuple[np.dtype, ...]


def reduce_in_order(merge: Callable[[list[Any]], Any], items: Sequence[Any]) -> Any:
    """Merge lazy items in a tree, each task taking a run of neighbours."""
    items = _merge_runs(merge, items)
    return items[0] if len(items) == 1 else reduce_in_order(merge, items)


def _merge_runs(merge: Callable[[list[Any]], Any], items: Sequence[Any]) -> list[Any]:
    return [dask.delayed(merge)(list(items[k : k + FAN])) for k in range(0, len(items), FAN)]


def tallies(part: Part) -> tuple[Tally, Tally]:
    return part.rows, part.cols


def merge_tallies(pairs: list[tuple[Tally, Tally]]) -> tuple[Tally, ...]:
    return tuple(map(_merge_side, zip(*pairs, strict=True)))


def _merge_side(sides: Sequence[Tally]) -> Tally:
    encoder = IdEncoder()
    codes = [encoder.encode(side.ids) for side in sides]
    ids, positions = encoder.finish()
    counts = np.zeros(len(ids), np.int64)
    for own, side in zip(codes, sides, strict=True):
        np.add.at(counts, positions[own], side.counts)
    return Tally(ids.arrow, counts)


def lay_out(bucket_length: int, sides: tuple[Tally, Tally]) -> Layout:
    transposed = len(sides[1].ids) > len(sides[0].ids)
    long, short = sides[:: -1 if transposed else 1]
    return Layout(
        long_ids=IdMap(long.ids),
        short_ids=IdMap(short.ids),
        long_counts=long.counts,
        short_counts=short.counts,
        short_order=by_count(short.counts),
        transposed=transposed,
        bounds=bucket_bounds(long.counts, bucket_length),
    )


def number(part: Part, layout: Layout) -> Block:
    """A part's entries as (long position, stored short index, numbers), grouped by bucket."""
    sides = [(part.block[0], part.rows), (part.block[1], part.cols)]
    (long, long_tally), (short, short_tally) = sides[:: -1 if layout.transposed else 1]
    long_of = layout.long_ids.find(long_tally.ids).astype(np.int32)
    short_of = layout.stored_index()[layout.short_ids.find(short_tally.ids)]
    block = long_of.take(long), short_of.take(short), *part.block[2:]
    return _group(layout.bounds, [block])


def _group(bounds: list[int], blocks: list[Block]) -> Block:
    block = join(blocks)
    # numpy's stable sort is a radix sort on types of one or two bytes.
    numbers = np.arange(len(bounds) - 1, dtype=np.min_scalar_type(len(bounds)))
    order = np.argsort(
        np.repeat(numbers, np.diff(bounds)).take(block[0] - bounds[0]), kind="stable"
    )
    return tuple(column.take(order) for column in block)


def _cut(first: int, stop: int, block: Block) -> Block:
    """The rows of some whole buckets. Bisection needs no order within each bucket."""
    start, end = (int(np.searchsorted(block[0], row)) for row in (first, stop))
    return tuple(column[start:end].copy() for column in block)


def deal(blocks: Sequence[Any], bounds: list[int]) -> list[list[Any]]:
    """From lazy blocks that are grouped by bucket, the lazy pieces of each bucket in order."""
    buckets = len(bounds) - 1
    if buckets == 1:
        return [list(blocks)]
    ways, dealt = min(FAN, buckets), []
    for first, last in pairwise(buckets * k // ways for k in range(ways + 1)):
        cut = dask.delayed(partial(_cut, bounds[first], bounds[last]))
        pieces, own = [cut(block) for block in blocks], bounds[first : last + 1]
        dealt += deal(_merge_runs(partial(_group, own), pieces) if len(own) > 2 else pieces, own)
    return dealt


def sort_bucket(rule: str, bucket: int, pieces: list[Block], layout: Layout) -> Block:
    """A bucket's distinct entries, in order."""
    block = _in_order(join(pieces), bucket, layout)
    long, short = block[:2]
    fresh = np.ones(len(long), bool)
    fresh[1:] = (long[1:] != long[:-1]) | (short[1:] != short[:-1])
    if fresh.all():
        return long, short, *map(narrow, block[2:])
    if rule == "error":
        _refuse_repeats(long, short, int(np.argmin(fresh)), layout)
    merger = Merger(int(np.count_nonzero(fresh)), rule)
    merger.add(np.cumsum(fresh) - 1, block[2:])
    return long[fresh], short[fresh], *merger.result()


def _in_order(block: Block, bucket: int, layout: Layout) -> Block:
    first, stop = layout.bounds[bucket : bucket + 2]
    return in_order(block, first, stop - first, len(layout.short_ids))


def _refuse_repeats(long: np.ndarray, short: np.ndarray, at: int, layout: Layout) -> None:
    times = np.count_nonzero((long == long[at]) & (short == short[at]))
    pair = layout.long_ids.take(long[at]), layout.short_ids.take(layout.short_order[short[at]])
    row, col = (ids[0].as_py() for ids in pair[:: -1 if layout.transposed else 1])
    raise InputError(
        f"row {row!r}, column {col!r} appears {times:,} times; "
        f"{option('duplicates', 'last')}, first, mean or sum would accept repeated pairs"
    )


def count(bucket: int, block: Block, layout: Layout) -> Counts:
    first, stop = layout.bounds[bucket : bucket + 2]
    stored = np.bincount(block[1], minlength=len(layout.short_ids))
    long = np.bincount(block[0] - first, minlength=stop - first)
    return Counts(long, stored[layout.stored_index()], tuple(c.dtype for c in block[1:]))


def merge_counts(runs: list[Counts]) -> Counts:
    long, short, dtypes = zip(*runs, strict=True)
    widest = tuple(np.result_type(*column) for column in zip(*dtypes, strict=True))
    return Counts(np.concatenate(long), np.sum(short, axis=0), widest)


def recount(layout: Layout, counts: Counts) -> Layout:
    """The layout once repeated pairs are merged, which may change the short side's order."""
    return replace(
        layout,
        long_counts=counts.long,
        short_counts=counts.short,
        short_order=by_count(counts.short),
        dtypes=counts.dtypes,
    )


def reorder(bucket: int, block: Block, earlier: Layout, final: Layout) -> Block:
    """A sorted bucket under the final order of the short side."""
    if np.array_equal(earlier.short_order, final.short_order):
        return block
    short = final.stored_index()[earlier.short_order].take(block[1])
    return _in_order((block[0], short, *block[2:]), bucket, final)
