"""Laying sorted entries out as a store's arrays and tables, in a container or in memory."""

import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from bigtrace.errors import StorageError
from bigtrace.io.container import Writer
from bigtrace.progress import Progress, Update
from bigtrace.store.sorting import Sorted, offsets
from bigtrace.store.spool import Block, overlapped

ENTRY_ARRAYS = ("indices", "values", "weights")


class StoreParts(Protocol):
    """What a store reads. A container has these, and so do parts that are held elsewhere."""

    @property
    def location(self) -> str | None: ...
    @property
    def attrs(self) -> dict[str, Any]: ...
    def has(self, name: str) -> bool: ...
    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...], int]: ...
    def read_array(self, name: str) -> np.ndarray: ...
    def read_table(self, name: str) -> pa.Table: ...
    def chunk(self, name: str, index: int, check: Callable[[np.ndarray], None]) -> np.ndarray: ...
    def damaged(self, fault: str) -> StorageError: ...


class MemoryParts:
    """Stands in for both a container's writer and its reader, for a small store."""

    location = None

    def __init__(self, entries: int) -> None:
        self.attrs: dict[str, Any] = {}
        self._entries = entries
        self._arrays: dict[str, np.ndarray] = {}
        self._tables: dict[str, pa.Table] = {}
        self._chunk_length = 1

    def write_array(self, name: str, array: np.ndarray) -> None:
        self._arrays[name] = array

    def start_array(self, name: str, dtype: DTypeLike, chunk_length: int) -> "_Filler":
        self._chunk_length = chunk_length
        self._arrays[name] = np.empty(self._entries, dtype)
        return _Filler(self._arrays[name])

    def write_table(self, name: str, table: pa.Table) -> None:
        self._tables[name] = table

    def has(self, name: str) -> bool:
        return name in self._arrays

    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...], int]:
        return self._arrays[name].dtype, self._arrays[name].shape, self._chunk_length

    def read_array(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def read_table(self, name: str) -> pa.Table:
        return self._tables[name]

    def chunk(self, name: str, index: int, check: Callable[[np.ndarray], None]) -> np.ndarray:
        """These arrays never left our hands, so they need no check."""
        chunk = self._arrays[name][index * self._chunk_length :][: self._chunk_length]
        if index < 0 or not len(chunk):
            raise IndexError(f"{name} has no chunk {index}")
        chunk.flags.writeable = False
        return chunk

    def damaged(self, fault: str) -> StorageError:
        return StorageError(f"the store in memory is damaged: {fault}")


class _Filler:
    def __init__(self, array: np.ndarray) -> None:
        self._rest = array

    def append(self, values: np.ndarray) -> None:
        self._rest[: len(values)] = values
        self._rest = self._rest[len(values) :]


def write_parts(
    out: Writer | MemoryParts, data: Sorted, chunk_length: int, progress: Progress
) -> None:
    """Write everything but the account of the source. The fingerprint ignores the chunking."""
    names = ENTRY_ARRAYS[: len(data.dtypes)]
    arrays = [out.start_array(*spec, chunk_length) for spec in zip(names, data.dtypes, strict=True)]
    digests = [hashlib.sha256(dtype.name.encode()) for dtype in data.dtypes]

    def digest(block: Block) -> Block:
        block = tuple(np.asarray(*pair) for pair in zip(block[1:], data.dtypes, strict=True))
        for running, column in zip(digests, block, strict=True):
            running.update(column.data)
        return block

    total, done, low, high = data.spool.length, 0, np.inf, -np.inf
    for block in overlapped(digest, data.spool.drain(), 1):
        for array, column in zip(arrays, block, strict=True):
            array.append(column)
        low, high = min(low, float(block[1].min())), max(high, float(block[1].max()))
        done += len(block[0])
        progress(Update(f"writing: {done / total:.0%} of {total:,} entries", done / total))

    long, short = (data.rows, data.cols)[:: -1 if data.transposed else 1]
    index = {
        "indptr": offsets(long.counts),
        "short_order": data.short_order,
        "short_counts": short.counts,
    }
    for name, values in index.items():
        out.write_array(name, values)
        digests.append(hashlib.sha256(values.data))
    for name, axis in (("row_ids", data.rows), ("col_ids", data.cols)):
        out.write_table(name, pa.Table.from_arrays([axis.ids.arrow], ["id"]))
        digests.append(digest_ids(axis.ids.arrow))
    out.attrs.update(
        rows=len(data.rows.ids),
        cols=len(data.cols.ids),
        entries=total,
        transposed=data.transposed,
        value_range=[low, high],
        chunk_length=chunk_length,
        fingerprint=hashlib.sha256(b"".join(part.digest() for part in digests)).hexdigest(),
    )


def digest_ids(ids: pa.Array) -> "hashlib._Hash":
    if pa.types.is_integer(ids.type):
        return hashlib.sha256(ids.buffers()[1].slice(8 * ids.offset, 8 * len(ids)))
    _, ends, text = ids.buffers()
    width = np.int64 if pa.types.is_large_string(ids.type) else np.int32
    ends = np.frombuffer(ends, width, ids.offset + len(ids) + 1)[ids.offset :].astype(np.int64)
    digest = hashlib.sha256(b"text" + np.diff(ends).tobytes())
    digest.update(memoryview(text or b"")[ends[0] : ends[-1]])
    return digest
