"""The first pass of an ingest: read the source once, numbering its ids and spooling its entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.ids import IdEncoder, IdMap
from bigtrace.io.readers import Batch
from bigtrace.progress import Progress
from bigtrace.spelling import option
from bigtrace.store.budget import Budget
from bigtrace.store.spool import Block, Scratch, Spool, narrow, overlapped

# Is given the numbers of rows and columns so far, and raises if they are already too many.
CheckShape = Callable[[int, int], None]


@dataclass
class Axis:
    """Rows or columns. `position` takes a spooled code to its place in `ids` and `counts`."""

    ids: IdMap
    position: np.ndarray
    counts: np.ndarray


@dataclass
class Gathered:
    """Blocks of (row code, column code, value[, weight][, time]) in the source's order."""

    spool: Spool
    rows: Axis
    cols: Axis
    weighted: bool
    room: int


class _Tally:
    """Numbers the ids of one axis and counts their entries."""

    def __init__(self) -> None:
        self._encoder = IdEncoder()
        self._counts = np.zeros(0, np.int64)
        self.size = 0

    def add(self, ids: pa.Array) -> np.ndarray:
        codes = self._encoder.encode(ids)
        self.size = max(self.size, int(codes.max()) + 1)
        if self.size > len(self._counts):
            grown = np.zeros(self.size + self.size // 2, np.int64)
            grown[: len(self._counts)] = self._counts
            self._counts = grown
        np.add.at(self._counts, codes, 1)
        return codes

    def finish(self, declared: pa.Array | None) -> Axis:
        if declared is not None and len(declared):
            self._encoder.encode(declared)
        ids, position = self._encoder.finish()
        counts = np.zeros(len(ids), np.int64)
        np.add.at(counts, position[: self.size], self._counts[: self.size])
        return Axis(ids, position.astype(np.int32, copy=False), counts)


def gather(
    stream: Any,
    scratch: Scratch,
    budget: Budget,
    progress: Progress,
    *,
    timed: bool = False,
    check_shape: CheckShape | None = None,
) -> Gathered:
    """Consume `stream`, which is a reader's EntryStream or looks like one."""
    rows, cols = _Tally(), _Tally()
    spool = Spool(scratch)
    weighted: set[bool] = set()

    def encode(batch: Batch) -> Block:
        assert batch.values is not None
        weighted.add(batch.weights is not None)
        if len(weighted) > 1:
            raise InputError("some of the files have a weight column and some have none")
        columns = [narrow(c) for c in (batch.values, batch.weights) if c is not None]
        if timed:
            if batch.times is None:
                raise InputError(
                    f"the source has no times; name their column with {option('time')}"
                )
            columns.append(batch.times)
        columns[0] = columns[0] + 0  # -0.0 and 0.0 are one value, so they get one fingerprint.
        return rows.add(batch.rows), cols.add(batch.cols), *columns

    for block in overlapped(encode, (batch for batch in stream if len(batch.rows)), 1):
        spool.append(block)
        budget.require(0, f"read a source with {rows.size + cols.size:,} ids or more")
        if check_shape:
            check_shape(rows.size, cols.size)
        progress(f"reading: {spool.length:,} entries")
    if not spool.length:
        raise InputError(f"there are no observed entries in the source ({stream.describe()})")

    pa.default_memory_pool().release_unused()
    declared = (stream.declared_rows, stream.declared_cols)
    sizes = (0 if ids is None else len(ids) for ids in declared)
    shape = list(map(max, sizes, (rows.size, cols.size)))
    if check_shape:
        check_shape(*shape)
    room = budget.require_ids(sum(shape))
    axes = rows.finish(declared[0]), cols.finish(declared[1])
    return Gathered(spool, *axes, weighted.pop(), room)
