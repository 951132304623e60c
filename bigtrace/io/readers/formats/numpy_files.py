"""numpy's .npy and scipy's .npz, read a block at a time and never unpickled."""

import math
import zipfile
from contextlib import ExitStack
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from bigtrace.errors import InputError
from bigtrace.io.readers.formats.matrices import (
    Entries,
    SparseMatrix,
    check_numbers,
    compressed_entries,
)
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.sources.streams import Stream
from bigtrace.io.readers.table import PIECE_CELLS, DenseMatrix, Matrix
from bigtrace.memory import format_bytes, parse_memory
from bigtrace.spelling import option

# What cannot be streamed may take this share of the memory budget, since it is then converted.
WHOLE_SHARE = 0.1
# Rows of a file in column order are gathered this many bytes at a time, to spare seeks.
_GATHER_BYTES = 16 << 20


class _Array:
    """The header of a .npy file, and then its numbers in order."""

    def __init__(self, name: str, file: Any) -> None:
        self._name, self.file = name, file
        try:
            old = npy.read_magic(file) == (1, 0)
            read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            self.shape, self.by_column, self.dtype = read(file)
        except (ValueError, SyntaxError, TokenError) as error:
            raise InputError(f"{name} is damaged or cut short: {error}") from None
        if self.dtype.hasobject or min(self.shape, default=0) < 0:
            raise InputError(f"{name} must hold an array of real numbers")
        self.size = math.prod(self.shape)

    def take(self, count: int) -> np.ndarray:
        data = self.file.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise InputError(f"{self._name} is cut short")
        return np.frombuffer(data, self.dtype)


class NpyMatrix(DenseMatrix):
    format = "numpy array"

    def __init__(self, name: str, file: Any) -> None:
        self.name, self._array = name, _Array(name, file)
        self.shape = check_numbers(name, self._array.dtype, self._array.shape)
        self._start = file.tell()
        if file.seek(0, 2) < self._start + self._array.size * self._array.dtype.itemsize:
            raise InputError(f"{name} is cut short")
        self._held_from, self._held = 0, np.empty((0, self.shape[1]))

    def _take(self, offset: int, count: int) -> np.ndarray:
        self._array.file.seek(self._start + offset * self._array.dtype.itemsize)
        return self._array.take(count)

    def rows(self, start: int, stop: int) -> np.ndarray:
        height, width = self.shape
        if not (self._array.by_column and width):
            return self._take(start * width, (stop - start) * width).reshape(stop - start, width)
        if not self._held_from <= start <= stop <= self._held_from + len(self._held):
            count = min(height - start, max(stop - start, _GATHER_BYTES // (8 * width)))
            self._held_from, self._held = start, np.empty((width, count), self._array.dtype).T
            for col in range(width):
                self._held[:, col] = self._take(col * height + start, count)
        return self._held[start - self._held_from : stop - self._held_from]


class _Archive:
    def __init__(self, name: str, archive: zipfile.ZipFile, room: float, cleanup: ExitStack):
        self.name, self._archive, self._room, self._cleanup = name, archive, room, cleanup
        self.keys = [member.removesuffix(".npy") for member in archive.namelist()]

    def stream(self, key: str) -> Stream:
        try:
            member = self._cleanup.enter_context(self._archive.open(f"{key}.npy"))
        except (KeyError, zipfile.BadZipFile, OSError, RuntimeError) as error:
            raise InputError(f"{self.name} is damaged: {error}") from None
        return Stream(self.name, member, direct=False)

    def open(self, key: str) -> _Array:
        return _Array(self.name, self.stream(key))

    def whole(self, key: str) -> np.ndarray:
        array = self.open(key)
        if (size := array.size * array.dtype.itemsize) > self._room:
            raise InputError(
                f"{self.name}: its {key!r} must be read whole, which needs "
                f"{option('memory', format_bytes(1.05 * size / WHOLE_SHARE))}; "
                "the COO format can be streamed"
            )
        return array.take(array.size).reshape(array.shape, order="F" if array.by_column else "C")


class _SavedSparse(Matrix):
    def __init__(self, archive: _Archive, kind: str, shape: tuple[int, ...]) -> None:
        self.name, self.format = archive.name, f"scipy {kind}"
        self._archive, self._kind, self._data = archive, kind, archive.open("data")
        self.shape = check_numbers(self.name, self._data.dtype, shape)

    def entries(self) -> Entries:
        self.valueless = self._data.dtype == bool
        for block in self._stored():
            self.valueless = self.valueless and bool(block[2].all())
            for side, size in zip(block, self.shape, strict=False):
                if side.dtype.kind not in "iu" or side.min() < 0 or side.max() >= size:
                    raise InputError(f"{self.name} is damaged: an index is outside its shape")
            yield block

    def _stored(self) -> Entries:
        archive, data = self._archive, self._data
        if self._kind == "coo":
            rows, cols = archive.open("row"), archive.open("col")
            for start in range(0, data.size, PIECE_CELLS):
                count = min(PIECE_CELLS, data.size - start)
                yield rows.take(count), cols.take(count), data.take(count)
            return
        pointers, indices = archive.whole("indptr").ravel(), archive.open("indices")
        if pointers[:1].tolist() != [0] or np.any(pointers[1:] < pointers[:-1]):
            raise InputError(f"{self.name} is damaged: its index pointers are out of order")
        yield from compressed_entries(
            pointers, lambda a, b: (indices.take(b - a), data.take(b - a)), self._kind == "csr"
        )


def open_npz(
    name: str,
    file: zipfile.ZipFile,
    options: ReadOptions,
    memory: str | int | None,
    cleanup: ExitStack,
) -> Matrix:
    archive = _Archive(name, file, WHOLE_SHARE * parse_memory(memory), cleanup)
    if not {"format", "shape", "data"} <= set(archive.keys):
        keys = [key for key in archive.keys if options.sheet in (None, key)]
        if len(keys) != 1:
            held = ", ".join(archive.keys[:8])
            raise InputError(f"{name} holds the arrays {held}; name one with {option('sheet')}")
        return NpyMatrix(name, archive.stream(keys[0]).random_access(cleanup))
    kind = "".join(archive.whole("format").astype(str).ravel())
    shape = tuple(archive.whole("shape").ravel().tolist())
    if len(shape) != 2:
        raise InputError(f"{name} must have two dimensions, not {len(shape)}")
    if kind in ("csr", "csc") or (kind == "coo" and "row" in archive.keys):
        return _SavedSparse(archive, kind, shape)
    from scipy import sparse

    keys = {"bsr": ["indices", "indptr"], "dia": ["offsets"], "coo": ["coords"]}.get(kind, [])
    if not keys:
        raise InputError(f"{name} has the unknown sparse format {kind!r}")
    parts = tuple(map(archive.whole, ["data", *keys]))
    try:
        array = getattr(sparse, f"{kind}_array")(parts, shape=shape)
        if kind == "bsr":
            array.check_format()
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is damaged: {error}") from None
    return SparseMatrix(array, name)
