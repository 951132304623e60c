"""Growing indexes from ids to codes 0, 1, 2..., worked a whole array at a time.

Arrow's own hash tables cannot be kept between calls, and a Python dict takes ten times the memory.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import string_bytes, to_arrow, to_numpy

# Integers from 0 to here index a plain table (32 MB at most), several times faster than hashing.
DIRECT_LIMIT = 1 << 23
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


class Growing:
    """An array with amortised appends."""

    def __init__(self, dtype: type) -> None:
        self._room: np.ndarray = np.empty(0, dtype)
        self.values = self._room

    def append(self, more: np.ndarray) -> None:
        start, end = len(self.values), len(self.values) + len(more)
        if end > len(self._room):
            self._room = np.empty(end + end // 2, self._room.dtype)
            self._room[:start] = self.values
        self._room[start:end] = more
        self.values = self._room[:end]


class IntIndex:
    """Codes of int64 keys: a direct table while they are small, then linear probing."""

    def __init__(self) -> None:
        self.keys = Growing(np.int64)
        self._direct = True
        self._slots = np.full(1, -1, np.int32)

    def find(self, keys: np.ndarray) -> np.ndarray:
        if self._direct:
            # The last slot is always empty, and takes whatever is out of range.
            last = len(self._slots) - 1
            return self._slots.take(np.minimum(keys.view(np.uint64), last).view(np.int64))
        slots, known = self._home(keys), self.keys.values
        codes = self._slots.take(slots)
        pending = np.flatnonzero((codes >= 0) & (known.take(codes) != keys))
        while len(pending):
            slots[pending] = (slots[pending] + 1) & (len(self._slots) - 1)
            codes[pending] = found = self._slots.take(slots[pending])
            pending = pending[(found >= 0) & (known.take(found) != keys[pending])]
        return codes

    def encode(self, keys: np.ndarray) -> np.ndarray:
        codes = self.find(keys)
        new = np.flatnonzero(codes < 0)
        if len(new):
            distinct = to_arrow(keys[new]).dictionary_encode()
            codes[new] = to_numpy(distinct.indices) + len(self.keys.values)
            self.add(to_numpy(distinct.dictionary))
        return codes

    def add(self, keys: np.ndarray) -> None:
        """Give the next codes to keys that are distinct and new."""
        if not len(keys):
            return
        start = len(self.keys.values)
        self.keys.append(keys)
        count, top = len(self.keys.values), int(keys.view(np.uint64).max())
        if self._direct and top < DIRECT_LIMIT:
            if top + 2 > len(self._slots):
                size = min(2 * top, DIRECT_LIMIT) + 2
                self._slots = np.pad(self._slots, (0, size - len(self._slots)), constant_values=-1)
            self._slots[keys] = np.arange(start, count)
            return
        if self._direct or 3 * count > len(self._slots):
            self._direct, start, keys = False, 0, self.keys.values
            self._slots = np.full(1 << (4 * count).bit_length(), -1, np.int32)
        slots, codes = self._home(keys), np.arange(start, count, dtype=np.int32)
        while len(codes):
            free = self._slots[slots] < 0
            self._slots[slots[free]] = codes[free]
            lost = self._slots[slots] != codes
            slots, codes = (slots[lost] + 1) & (len(self._slots) - 1), codes[lost]

    def _home(self, keys: np.ndarray) -> np.ndarray:
        shift = np.uint64(65 - len(self._slots).bit_length())
        return ((keys.view(np.uint64) * _GOLDEN) >> shift).view(np.int64)


def _hash(texts: pa.Array, seed: int) -> np.ndarray:
    """64 bits for each string, taking eight bytes of all the strings at a time."""
    offsets, data = string_bytes(texts)
    padded = np.concatenate([data, np.zeros(8, np.uint8)])
    words = np.ndarray(len(data) + 1, np.uint64, padded, strides=(1,))
    at, left = offsets[:-1], np.diff(offsets)
    hashes = (left + np.int64(seed << 32)).astype(np.uint64) * _GOLDEN
    live = np.arange(len(texts))
    while len(live):
        mixed = (hashes[live] ^ (words[at] & _LOW_BYTES[np.minimum(left, 8)])) * _GOLDEN
        hashes[live] = mixed ^ (mixed >> np.uint64(29))
        more = left > 8
        live, at, left = live[more], at[more] + 8, left[more] - 8
    return hashes.view(np.int64)


class StringIndex:
    """Codes of strings, by their hashes. Every match is checked against the string itself.

    A string whose hash belongs to another is hashed again with the next seed.
    """

    def __init__(self) -> None:
        self._hashes = IntIndex()
        self._offsets, self._data = Growing(np.int64), Growing(np.uint8)
        self._offsets.append(np.zeros(1, np.int64))

    @property
    def keys(self) -> pa.Array:
        buffers = [None, pa.py_buffer(self._offsets.values), pa.py_buffer(self._data.values)]
        return pa.Array.from_buffers(pa.large_string(), len(self._offsets.values) - 1, buffers)

    def find(self, texts: pa.Array, *, add: bool = False, seed: int = 0) -> np.ndarray:
        hashes = _hash(texts, seed)
        before = len(self._hashes.keys.values)
        codes = self._hashes.encode(hashes) if add else self._hashes.find(hashes)
        new = np.flatnonzero(codes >= before)
        if len(new):
            owners = np.empty(len(self._hashes.keys.values) - before, np.int64)
            owners[codes[new] - before] = new
            offsets, data = string_bytes(texts.take(to_arrow(owners)))
            self._offsets.append(offsets[1:].astype(np.int64) + len(self._data.values))
            self._data.append(data)
        if not len(self._hashes.keys.values):
            return codes
        holders = self.keys.take(to_arrow(np.maximum(codes, 0)))
        clash = np.flatnonzero((codes >= 0) & to_numpy(pc.not_equal(holders, texts)))
        if len(clash):
            codes[clash] = self.find(texts.take(to_arrow(clash)), add=add, seed=seed + 1)
        return codes
