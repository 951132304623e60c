"""Writing a container: uncompressed Zarr 3 arrays, Parquet tables, and the manifest last."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from bigtrace.io.container.encoding import Encoding
from bigtrace.io.container.manifest import (
    METADATA,
    Manifest,
    PathLike,
    chunk_file,
    group_metadata,
    table_file,
)
from bigtrace.io.container.reader import place_of

if TYPE_CHECKING:
    import pyarrow as pa

# Reading or uploading a whole array holds one extra chunk in memory.
ARRAY_CHUNK_BYTES = 1 << 24


class Writer:
    """Collects a container's parts. Names may have slashes, which make Zarr sub-groups."""

    def __init__(
        self, kind: str, version: int, put: Callable[[str, memoryview], None], encoding: Encoding
    ) -> None:
        self._manifest = Manifest(kind, version)
        self._sink, self._encoding = put, encoding
        self._open_arrays: list[ArrayWriter] = []
        self.attrs = self._manifest.attrs

    def write_array(self, name: str, array: np.ndarray) -> None:
        """Write an array of numbers or booleans, of any shape."""
        array = np.asarray(array)
        rows = np.atleast_1d(array)
        chunks = max(1, -(-array.nbytes // ARRAY_CHUNK_BYTES))
        length = max(1, -(-len(rows) // chunks))
        self._describe(name, array.dtype, array.shape, length)
        for index, start in enumerate(range(0, len(rows) if rows.size else 0, length)):
            self._put_chunk(chunk_file(name, index, array.ndim), rows[start:][:length], length)

    def start_array(self, name: str, dtype: DTypeLike, chunk_length: int) -> "ArrayWriter":
        """Begin a 1-D array whose length is not known yet."""
        self._open_arrays.append(ArrayWriter(self, name, np.dtype(dtype), chunk_length))
        return self._open_arrays[-1]

    def write_table(self, name: str, table: "pa.Table") -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=False)
        self._add_groups(table_file(name))
        self._put(table_file(name), memoryview(sink.getvalue()))

    @contextmanager
    def child(self, name: str, kind: str, version: int) -> Iterator["Writer"]:
        """Write a whole container inside this one. It is published with its parent."""
        self._add_groups(name)
        writer = Writer(
            kind, version, lambda file, data: self._put(f"{name}/{file}", data), self._encoding
        )
        yield writer
        self._put(f"{name}/{METADATA}", memoryview(writer._finish().encode()))

    def fingerprint(self) -> str:
        """What a reader will see as the fingerprint, once the container is complete."""
        return self._manifest.fingerprint()

    def _put(self, file: str, data: memoryview) -> None:
        self._manifest.files[file] = [data.nbytes, zlib.crc32(data)]
        self._sink(file, data)

    def _put_chunk(self, file: str, rows: np.ndarray, length: int) -> None:
        self._put(file, self._encoding.chunk(rows, length))

    def _add_groups(self, name: str) -> None:
        while name := name.rpartition("/")[0]:
            if f"{name}/{METADATA}" not in self._manifest.files:
                self._put(f"{name}/{METADATA}", memoryview(group_metadata({})))

    def _describe(self, name: str, dtype: np.dtype, shape: tuple[int, ...], length: int) -> None:
        if dtype.kind not in "biuf":
            raise TypeError(f"{name} has type {dtype}; only tables hold more than numbers")
        self._manifest.arrays[name] = {"dtype": dtype.name, "shape": list(shape), "chunk": length}
        self._add_groups(name)
        self._put(f"{name}/{METADATA}", self._encoding.metadata(dtype, shape, length))

    def _finish(self) -> Manifest:
        for array in self._open_arrays:
            array._close()
        return self._manifest


class ArrayWriter:
    """Cuts a stream of values into chunks, holding at most one."""

    def __init__(self, writer: Writer, name: str, dtype: np.dtype, chunk_length: int) -> None:
        self._writer = writer
        self._name = name
        self._buffer = np.empty(chunk_length, dtype)
        self._length = 0

    def append(self, values: np.ndarray) -> None:
        size = len(self._buffer)
        while len(values):
            index, filled = divmod(self._length, size)
            part, values = values[: size - filled], values[size - filled :]
            self._buffer[filled : filled + len(part)] = part
            self._length += len(part)
            if filled + len(part) == size:
                self._writer._put_chunk(chunk_file(self._name, index, 1), self._buffer, size)

    def _close(self) -> None:
        index, filled = divmod(self._length, len(self._buffer))
        size = len(self._buffer) if index else max(1, filled)
        if filled:
            self._writer._put_chunk(chunk_file(self._name, index, 1), self._buffer[:filled], size)
        self._writer._describe(self._name, self._buffer.dtype, (self._length,), size)


@contextmanager
def create(path: PathLike, kind: str, version: int) -> Iterator[Writer]:
    """Write a container that appears at `path` whole, on success, or not at all."""
    place = place_of(path)
    place.check_replaceable(kind)
    with place.draft() as draft:
        writer = Writer(kind, version, draft.put, place.encoding)
        yield writer
        draft.publish(writer._finish())


def check_writable(path: PathLike, kind: str) -> None:
    """Raise now what `create` would raise, before a long job is spent."""
    place_of(path).check_writable(kind)


def remove(path: PathLike, kind: str) -> None:
    """Delete the container at `path`, if there is one. Anything else there is refused."""
    place_of(path).remove(kind)
