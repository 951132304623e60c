"""One shard's observed entries, and a number or two for each, within a memory allowance."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bigtrace.shards.plan import return_freed_memory, shard_factor_bytes
from bigtrace.shards.scratch import ScratchFile
from bigtrace.store import Chunk, Store

# Kernels take entries four at a time, and so run up to three places past the last one.
OVERRUN = 3
# The heap keeps what entries and narrower factors have freed, and factors of this many bytes are
# too large to reuse it. That matters unless this share of the room is spare.
LARGE_FACTORS, AMPLE_ROOM = 50_000_000, 0.25


@dataclass(eq=False)
class Piece:
    """Whole rows, whose entries lie from `start` to `stop` in the store."""

    rows: slice
    indptr: np.ndarray
    start: int
    stop: int
    keep_entries: bool = True
    keep_streams: bool = True
    entries: Chunk | None = None
    streams: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.stop - self.start


def cut_rows(indptr: np.ndarray, chunk_length: int) -> list[int]:
    """Cut rows into runs that lie in one chunk. A row that crosses chunks is a run by itself."""
    first = (int(indptr[0]) // chunk_length + 1) * chunk_length
    edges = np.arange(first, indptr[-1], chunk_length, dtype=np.int64)
    before, after = np.searchsorted(indptr, edges, "right") - 1, np.searchsorted(indptr, edges)
    return sorted({0, len(indptr) - 1, *before.tolist(), *after.tolist()})


class Entries:
    """The store's rows from `first` to `last`, in `room` bytes together with their factors.

    A stream is a float32 for each entry, such as the residuals. Streams stay in memory first,
    since they are written again and again. Entries that do not fit are copied to the scratch file
    too: there they need no checks and no network, and a pass maps only the arrays that it uses.
    """

    def __init__(self, store: Store, first: int, last: int, room: int) -> None:
        self._store, self._room, self._reserved = store, room, (0, 0)
        self.first, self.rows, self.cols = first, last - first, len(store.short_order)
        indptr = store.indptr[first : last + 1]
        self.pieces = [
            Piece(slice(a, b), indptr[a : b + 1] - indptr[a], int(indptr[a]), int(indptr[b]))
            for a, b in pairwise(cut_rows(indptr, store.chunk_length))
            if indptr[b] > indptr[a]
        ]
        self._scratch = ScratchFile(store.location)
        self._tight = False
        self._buffers: dict[str, np.ndarray] = {}
        self._latest: tuple[int, Chunk] | None = None
        # On a cluster, a worker may have no chunks but its own.
        own = self._chunk(min(int(indptr[0]), int(store.indptr[-1]) - 1) // store.chunk_length)
        self._entry_bytes = sum(array.itemsize for array in own if array is not None)

    def reserve(self, width: int, streams: int) -> None:
        """Make room for factors of this width, by sending entries and streams to disk."""
        self._reserved = width, streams
        factors = shard_factor_bytes(self.rows, self.cols, width)
        left = self._room - factors
        for piece in self.pieces:
            # An earlier loss may have left more streams than this one uses.
            left -= 4 * max(streams, len(piece.streams)) * len(piece)
            piece.keep_streams = left >= 0
            while piece.streams and not piece.keep_streams:
                name, array = piece.streams.popitem()
                self._scratch.write((piece.start, name), array)
        for piece in self.pieces:
            left -= self._entry_bytes * len(piece)
            piece.keep_entries = left >= 0
            piece.entries = piece.entries if piece.keep_entries else None
        self._tight = factors > LARGE_FACTORS and left < AMPLE_ROOM * self._room

    def make_room(self) -> None:
        """Call this before the peak of a step. Where room is short, freed memory is given back."""
        if self._tight:
            return_freed_memory()

    def resize(self, room: int) -> None:
        self._room = room
        self.reserve(*self._reserved)

    def read(self, piece: Piece) -> Chunk:
        """The piece's validated indices, values and weights, read-only."""
        if piece.entries is not None:
            return piece.entries
        if (piece.start, "indices") in self._scratch:
            keys = [(piece.start, name) for name in Chunk._fields]
            arrays = [self._scratch.read(key) for key in keys if key in self._scratch]
            arrays = list(map(np.array, arrays)) if piece.keep_entries else arrays
        else:
            arrays = self._fetch(piece)
            if self._store.location is not None and not piece.keep_entries:
                for name, array in zip(Chunk._fields, arrays, strict=False):
                    self._scratch.write((piece.start, name), array)
        for array in arrays:
            array.flags.writeable = False
        chunk = Chunk(*arrays)
        piece.entries = chunk if piece.keep_entries else None
        return chunk

    def stream(self, piece: Piece, name: str) -> np.ndarray:
        """What was last saved under this name. It lasts until that name is saved again."""
        if name in piece.streams:
            return piece.streams[name]
        return self._scratch.read((piece.start, name))

    def blank(self, piece: Piece, name: str) -> np.ndarray:
        """An array to fill and then pass to `save`."""
        if name not in piece.streams and piece.keep_streams:
            piece.streams[name] = np.zeros(len(piece) + OVERRUN, np.float32)
        return piece.streams[name] if name in piece.streams else self._buffer(piece, name)

    def save(self, piece: Piece, name: str, array: np.ndarray) -> None:
        if name not in piece.streams:
            self._scratch.write((piece.start, name), array)

    def close(self) -> None:
        self._scratch.close()

    def _buffer(self, piece: Piece, name: str) -> np.ndarray:
        if name not in self._buffers:
            self._buffers[name] = np.zeros(max(map(len, self.pieces)) + OVERRUN, np.float32)
        return self._buffers[name][: len(piece) + OVERRUN]

    def _fetch(self, piece: Piece) -> list[np.ndarray]:
        length, parts = self._store.chunk_length, []
        for index in range(piece.start // length, (piece.stop - 1) // length + 1):
            span = slice(max(piece.start - index * length, 0), piece.stop - index * length)
            parts.append([array[span] for array in self._chunk(index) if array is not None])
        # A copy, because a mapped file could change after it was validated.
        if len(parts) > 1 or self._store.location is not None:
            return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
        return parts[0]

    def _chunk(self, index: int) -> Chunk:
        if self._latest is None or self._latest[0] != index:
            self._latest = None
            self._latest = index, self._store.chunk(index)
        return self._latest[1]
