"""Which columns each row was trained on, so that recommendations can leave them out."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from bigtrace.store.store import rows_of

# Entries handled at a time. Sorting this many takes about 50 MB.
PIECE = 2**21
# A copy larger than this goes to a temporary file, so memory does not follow the entries.
IN_MEMORY_BYTES = 2**26


class Entries(Protocol):
    """Training entries in compressed rows over the longer side, as a Store holds them."""

    @property
    def transposed(self) -> bool: ...
    @property
    def indptr(self) -> np.ndarray: ...
    @property
    def short_order(self) -> np.ndarray: ...
    @property
    def chunk_length(self) -> int: ...
    def chunk(self, k: int, /) -> Any: ...


def chunks(entries: Entries) -> Iterator[tuple[Any, int, np.ndarray]]:
    """Yield each chunk, the first long index in it, and how many entries each such index has."""
    indptr, total = entries.indptr, int(entries.indptr[-1])
    for k, start in enumerate(range(0, total, entries.chunk_length)):
        stop = min(start + entries.chunk_length, total)
        first = int(np.searchsorted(indptr, start, "right")) - 1
        last = int(np.searchsorted(indptr, stop, "left"))
        yield entries.chunk(k), first, np.diff(indptr[first : last + 1].clip(start, stop))


def index_type(size: int) -> np.dtype:
    return np.dtype(np.uint16 if size <= 2**16 else np.uint32)


class Seen:
    """Column positions in the order of the user's rows. `read(start, stop)` fetches a run."""

    def __init__(
        self, indptr: np.ndarray, dtype: np.dtype, read: Callable[[int, int], np.ndarray]
    ) -> None:
        self.indptr, self.dtype, self._read = indptr, dtype, read

    def row(self, position: int) -> np.ndarray:
        start, stop = self.indptr[position : position + 2].tolist()
        return self._read(start, stop) if stop > start else np.empty(0, self.dtype)

    def rows(self, positions: np.ndarray) -> list[np.ndarray]:
        """The columns of each row. An unknown row, at −1, has none."""
        return [self.row(k) if k >= 0 else positions[:0] for k in positions.tolist()]

    def among(self, keys: np.ndarray) -> np.ndarray:
        """Which of these pairs were seen. The keys, row × 2³² + column, are sorted and distinct."""
        rows, found = np.unique(keys >> 32), np.zeros(len(keys), bool)
        if not len(keys):
            return found
        for run in np.split(rows, np.flatnonzero(np.diff(self.indptr[rows] // PIECE)) + 1):
            start, stop = int(self.indptr[run[0]]), int(self.indptr[run[-1] + 1])
            if stop > start:
                own = rows_of(self.indptr, start, stop) << 32 | self._read(start, stop)
                at = keys.searchsorted(own)
                found[at[keys.take(at, mode="clip") == own]] = True
        return found

    def pieces(self) -> Iterator[np.ndarray]:
        total = int(self.indptr[-1])
        return (self._read(k, min(k + PIECE, total)) for k in range(0, total, PIECE))

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_list, (self.indptr, self.dtype, list(self.pieces()))


def _from_list(indptr: np.ndarray, dtype: np.dtype, pieces: list[np.ndarray]) -> Seen:
    return copy_seen(indptr, dtype, iter(pieces))


def copy_seen(indptr: np.ndarray, dtype: np.dtype, pieces: Iterator[np.ndarray]) -> Seen:
    """Take a private copy, which outlives the store or folder that it came from."""
    if int(indptr[-1]) * dtype.itemsize <= IN_MEMORY_BYTES:
        whole, filled = np.empty(indptr[-1], dtype), 0
        for piece in pieces:
            whole[filled : filled + len(piece)] = piece
            filled += len(piece)
        return Seen(indptr, dtype, lambda start, stop: whole[start:stop])

    file, lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115 (closed with `seen`)

    def read(start: int, stop: int) -> np.ndarray:
        with lock:
            file.seek(start * dtype.itemsize)
            return np.frombuffer(file.read((stop - start) * dtype.itemsize), dtype)

    seen = Seen(indptr, dtype, read)
    weakref.finalize(seen, file.close)
    for piece in pieces:
        file.write(piece.tobytes())
    return seen


def chunked_seen(
    indptr: np.ndarray, dtype: np.dtype, length: int, fetch: Callable[[int], np.ndarray]
) -> Seen:
    """Read on demand from chunks of `length` entries. One asked for twice running is kept."""
    latest: tuple[int, np.ndarray | None] = (-1, None)

    def read(start: int, stop: int) -> np.ndarray:
        nonlocal latest
        parts = []
        for k in range(start // length, (stop - 1) // length + 1):
            span = slice(max(start - k * length, 0), stop - k * length)
            # Copies, because a mapped file could change after its checksum was verified.
            index, held = latest
            if index != k:
                latest = (k, None)
                parts.append(np.array(fetch(k)[span]))
                continue
            if held is None:
                held = np.array(fetch(k))
                latest = (k, held)
            parts.append(held[span])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    return Seen(indptr, dtype, read)


def by_row(entries: Entries) -> tuple[np.ndarray, np.dtype, Iterator[np.ndarray]]:
    """Return row offsets, an index type, and a stream of column positions in row order."""
    short_order = entries.short_order
    if not entries.transposed:
        positions = short_order.astype(index_type(len(short_order)))
        pieces = (positions.take(chunk.indices) for chunk, _, _ in chunks(entries))
        return np.asarray(entries.indptr, np.int64), positions.dtype, pieces
    counts = np.zeros(len(short_order), np.int64)
    for chunk, _, _ in chunks(entries):
        counts[short_order] += np.bincount(chunk.indices, minlength=len(counts))
    indptr = np.concatenate([[0], np.cumsum(counts)])
    dtype = index_type(len(entries.indptr) - 1)
    return indptr, dtype, _transpose(entries, indptr, dtype)


def _transpose(entries: Entries, indptr: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
    """A bucket sort: deal the entries to runs of rows, then sort each run in memory."""
    rows = entries.short_order.astype(index_type(len(indptr) - 1))
    pair = np.dtype([("row", rows.dtype), ("col", dtype)])
    bucket_of_row = np.unique(indptr[:-1] // PIECE, return_inverse=True)[1]
    buckets = int(bucket_of_row[-1]) + 1
    bucket_of_row = bucket_of_row.astype(index_type(buckets))
    # Each bucket owns a known stretch of one scratch file.
    bounds = indptr[np.searchsorted(bucket_of_row, np.arange(buckets + 1))] * pair.itemsize
    ends = bounds[:-1].tolist()
    with tempfile.TemporaryFile() as file:
        for chunk, first, lengths in chunks(entries):
            pairs = np.empty(len(chunk.indices), pair)
            pairs["row"] = rows.take(chunk.indices)
            pairs["col"] = np.repeat(np.arange(first, first + len(lengths), dtype=dtype), lengths)
            bucket = bucket_of_row.take(pairs["row"])
            cuts = np.cumsum(np.bincount(bucket, minlength=buckets))[:-1]
            for k, part in enumerate(np.split(pairs.take(bucket.argsort(kind="stable")), cuts)):
                file.seek(ends[k])
                ends[k] += file.write(part.tobytes())
        for k in range(buckets):
            file.seek(bounds[k])
            pairs = np.frombuffer(file.read(bounds[k + 1] - bounds[k]), pair)
            yield pairs["col"].take(pairs["row"].argsort(kind="stable"))
