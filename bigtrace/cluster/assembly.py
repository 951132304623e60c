"""The last step of a distributed ingest: from sorted buckets to a store.

A store's fingerprint is one running hash, so one task goes through all the buckets in order. It
holds two at a time.
"""

import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import dask
import distributed
import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from bigtrace.cluster.shuffle import Layout
from bigtrace.cluster.stores import ClusterChunks, RemoteParts, Results
from bigtrace.cluster.tasks import spelled, wait_for, workers_can_write
from bigtrace.errors import StorageError
from bigtrace.io import container
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.container.staging import workspace
from bigtrace.progress import Progress, silent
from bigtrace.shards.scheduler import Scheduler
from bigtrace.store import Store, build, open_store
from bigtrace.store.gather import Axis
from bigtrace.store.parts import ENTRY_ARRAYS, write_parts
from bigtrace.store.sorting import Sorted, offsets
from bigtrace.store.spool import Block
from bigtrace.store.store import KIND


class Buckets(NamedTuple):
    """The futures of the sorted blocks, their lengths, and the future of their `Layout`."""

    blocks: list[Any]
    lengths: list[int]
    layout: Any


class _Stream:
    """The blocks, in the guise of a spool."""

    def __init__(self, blocks: Results, length: int) -> None:
        self._blocks, self.length = blocks, length

    def drain(self) -> Iterator[Block]:
        blocks = self._blocks
        coming = blocks.request(0)
        for number in range(1, len(blocks) + 1):
            future, coming = coming, blocks.request(number) if number < len(blocks) else None
            yield blocks.result(future)


def _sorted(blocks: Results, layout: Layout) -> Sorted:
    no_codes = np.empty(0, np.int32)
    long = Axis(layout.long_ids, no_codes, layout.long_counts)
    short = Axis(layout.short_ids, no_codes, layout.short_counts)
    rows, cols = (short, long) if layout.transposed else (long, short)
    stream: Any = _Stream(blocks, int(layout.long_counts.sum()))
    return Sorted(stream, rows, cols, layout.transposed, layout.short_order, [*layout.dtypes], 0)


def write_store(
    scheduler: Scheduler,
    buckets: Buckets,
    account: dict[str, Any],
    output: PathLike,
    report: Progress,
) -> Store:
    """A worker writes the store, unless the output is a folder that the workers cannot write."""
    place, blocks = container.locate(output), Results.of(buckets.blocks)
    with ExitStack() as stack:
        shared = container.is_url(place) or workers_can_write(
            scheduler, stack.enter_context(workspace(Path(place).parent))
        )
    if shared:
        task = spelled(_write_in_task)
        arguments = place, blocks, buckets.layout, account, build.CHUNK_LENGTH
        future = scheduler.client.submit(task, *arguments, pure=False)
        fingerprint = wait_for(scheduler, future, report, "writing")
    else:
        layout = wait_for(scheduler, buckets.layout, report, "sorting")
        fingerprint = _write(place, blocks, layout, account, build.CHUNK_LENGTH, report)
    store = open_store(place)
    if store.fingerprint != fingerprint:
        raise StorageError(f"another run replaced {store.location}; give each its own output")
    return store


def _write(
    place: str,
    blocks: Results,
    layout: Layout,
    account: dict[str, Any],
    chunk_length: int,
    report: Progress = silent,
) -> str:
    with container.create(place, KIND, build.format_version("valueless" in account)) as writer:
        write_parts(writer, _sorted(blocks, layout), chunk_length, report)
        writer.attrs.update(account)
    return str(writer.attrs["fingerprint"])


def _write_in_task(*arguments: Any) -> str:
    distributed.secede()  # It waits for other tasks, which need the thread.
    return _write(*arguments)


def keep_on_cluster(
    scheduler: Scheduler, buckets: Buckets, account: dict[str, Any], report: Progress
) -> Store:
    """A store whose chunks are results on the cluster, for as long as it is referred to."""
    client, length, blocks = scheduler.client, build.CHUNK_LENGTH, Results.of(buckets.blocks)
    future = client.submit(_index, blocks, buckets.layout, length, pure=False)
    index: _Index = wait_for(scheduler, future, report, "indexing")
    ends, results = offsets(np.array(buckets.lengths)), {}
    for name, (dtype, _, _) in index.layouts.items():
        chunks = []
        for start in range(0, int(ends[-1]), length):
            first = int(np.searchsorted(ends, start, "right")) - 1
            last = int(np.searchsorted(ends, min(start + length, ends[-1])))
            column, skip = 1 + ENTRY_ARRAYS.index(name), start - int(ends[first])
            cut = dask.delayed(_chunk)(buckets.blocks[first:last], column, skip, length, dtype.name)
            chunks.append(cut)
        results[name] = Results.of(client.compute(chunks))
    parts = RemoteParts(
        location=f"dask://{uuid.uuid4().hex}",
        chunks=ClusterChunks(results, {name: a.checksums for name, a in index.entries.items()}),
        attrs={**index.attrs, **account},
        arrays=index.arrays,
        tables=index.tables,
        layouts=index.layouts,
    )
    return Store(parts)


def _chunk(blocks: list[Block], column: int, skip: int, length: int, dtype: str) -> np.ndarray:
    pieces = []
    for block in blocks:
        pieces.append(block[column][skip : skip + length])
        skip, length = 0, length - len(pieces[-1])
    return np.concatenate(pieces).astype(dtype, copy=False)


def _index(blocks: Results, layout: Layout, chunk_length: int) -> "_Index":
    distributed.secede()  # It waits for other tasks, which need the thread.
    data = _sorted(blocks, layout)
    index: Any = _Index(data.spool.length)
    write_parts(index, data, chunk_length, silent)
    return index


class _Index:
    """Stands in for a container's writer. Of the entries it keeps only each chunk's checksum."""

    def __init__(self, length: int) -> None:
        self._length = length
        self.attrs: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self.tables: dict[str, pa.Table] = {}
        self.layouts: dict[str, tuple[np.dtype, tuple[int, ...], int]] = {}
        self.entries: dict[str, _Checksums] = {}

    def write_array(self, name: str, array: np.ndarray) -> None:
        self.arrays[name] = array

    def write_table(self, name: str, table: pa.Table) -> None:
        self.tables[name] = table

    def start_array(self, name: str, dtype: DTypeLike, chunk_length: int) -> "_Checksums":
        self.layouts[name] = np.dtype(dtype), (self._length,), chunk_length
        self.entries[name] = _Checksums(chunk_length)
        return self.entries[name]


class _Checksums:
    def __init__(self, chunk_length: int) -> None:
        self._chunk_length, self._room = chunk_length, 0
        self.checksums: list[int] = []

    def append(self, values: np.ndarray) -> None:
        while len(values):
            if not self._room:
                self._room = self._chunk_length
                self.checksums.append(0)
            part, values = values[: self._room], values[self._room :]
            self.checksums[-1] = zlib.crc32(np.ascontiguousarray(part).data, self.checksums[-1])
            self._room -= len(part)
