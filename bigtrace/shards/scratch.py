"""Arrays that do not fit in a shard's memory, in a file that vanishes with the process."""

import os
import tempfile
from collections.abc import Hashable
from contextlib import suppress
from typing import IO

import numpy as np

from bigtrace.container.manifest import failing_as


class ScratchFile:
    """Reads copy, and do not map: the page cache then does not count as resident memory."""

    def __init__(self, near: str | None) -> None:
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
            self._places[key] = self._end, len(array), array.dtype
            self._end += array.nbytes
        with failing_as(f"write a scratch file in {self._folder} (set TMPDIR to move it)"):
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._file.seek(self._places[key][0])
            self._file.write(array.data)
            self._file.flush()

    def read(self, key: Hashable, buffer: np.ndarray | None = None) -> np.ndarray:
        offset, length, dtype = self._places[key]
        array = np.empty(length, dtype) if buffer is None else buffer[:length]
        assert self._file is not None
        with failing_as(f"read a scratch file in {self._folder}"):
            self._file.seek(offset)
            if self._file.readinto(array.data) != array.nbytes:  # type: ignore[attr-defined]
                raise OSError("it was cut short")
        return array

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # A write that failed is tried once more on closing.
                self._file.close()
