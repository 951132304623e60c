"""Arrays that do not fit in memory, or are seldom read, in files that vanish with the process."""

import mmap
import os
import tempfile
from collections.abc import Hashable
from contextlib import suppress
from typing import IO

import numpy as np

from bigtrace.errors import StorageError, warn
from bigtrace.io.container import is_url
from bigtrace.io.container.local import MAP_FROM_BYTES
from bigtrace.io.container.manifest import failing_as

# An array that is kept for later goes to disk from this size on.
SET_ASIDE_BYTES = 8_000_000


class _Pages(mmap.mmap):
    """A shared mapping of a scratch file, whose pages can leave memory at no loss."""


class ScratchFile:
    """Reads map, and writes do not: a full disk is then an error, and not a signal.

    A mapping is resident only where it is touched, and only until its array is dropped.
    `store` is the location of the store that the work is on, if it has one.
    """

    def __init__(self, store: str | None) -> None:
        near = None if store is None or is_url(store) else os.path.dirname(store)
        # /tmp is often memory itself, so without TMPDIR the store's disk comes first.
        usable = near is not None and os.access(near, os.W_OK) and "TMPDIR" not in os.environ
        self._folder = near if usable else tempfile.gettempdir()
        self._file: IO[bytes] | None = None
        self._places: dict[Hashable, tuple[int, int, np.dtype]] = {}
        self._end = 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def write(self, key: Hashable, array: np.ndarray) -> None:
        """A key always has the same length and type."""
        if key not in self._places:
            if array.nbytes >= MAP_FROM_BYTES:
                self._end += -self._end % mmap.ALLOCATIONGRANULARITY
            self._places[key] = self._end, len(array), array.dtype
            self._end += array.nbytes
        with failing_as(f"write a scratch file in {self._folder} (set TMPDIR to move it)"):
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.seek(self._places[key][0])
            self._file.write(array.data)
            self._file.flush()

    def read(self, key: Hashable) -> np.ndarray:
        """The array is good until its key is written again."""
        offset, length, dtype = self._places[key]
        size = length * dtype.itemsize
        assert self._file is not None
        with failing_as(f"read a scratch file in {self._folder}"):
            if size < MAP_FROM_BYTES:
                self._file.seek(offset)
                return np.frombuffer(bytearray(self._file.read(size)), dtype, length)
            pages = _Pages(self._file.fileno(), size, offset=offset)
        # Pages that left the cache then come back as huge ones, which map several times faster.
        with suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(pages, dtype)

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # A write that failed is tried once more on closing.
                self._file.close()


def set_aside(array: np.ndarray, store: str | None) -> np.ndarray:
    """An equal array that must not be changed. If it is large, it is mapped from a scratch file.

    It then takes memory only between a reading and `drop_pages`. A full disk only warns.
    """
    if array.nbytes < SET_ASIDE_BYTES:
        return array
    scratch = ScratchFile(store)
    try:
        scratch.write("array", array.reshape(-1))
        mapped = scratch.read("array").reshape(array.shape)
    except StorageError as error:
        warn(f"{error}; going on in memory, which may exceed the budget")
        return array
    finally:
        scratch.close()
    mapped.flags.writeable = False
    return mapped


def drop_pages(array: np.ndarray | None) -> None:
    """Take an array that was set aside out of memory again. Any other is left as it is."""
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    if isinstance(owner, _Pages):
        # Windows has no such call, and takes the pages back by itself when memory is short.
        with suppress(AttributeError, OSError):
            owner.madvise(mmap.MADV_DONTNEED)
