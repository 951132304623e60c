"""Grouping a stream of held-out pairs by row, in bounded memory."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from typing import IO

import numpy as np

# Keys sorted at a time: 16 MB. A longer stream goes to a temporary file, in sorted runs.
RUN_LENGTH = 2**21
# Each run notes where this many equal ranges of rows begin, so that a range can be read back.
ROW_RANGES = 4096


class PairSorter:
    """Collects int64 keys, row × 2³² + anything. Rows are mostly below `rows`, and never negative.

    `cleanup` closes the temporary file.
    """

    def __init__(self, rows: int, cleanup: ExitStack) -> None:
        starts = np.linspace(0, rows, ROW_RANGES).astype(np.int64) << 32
        self._bounds = np.append(np.unique(starts), np.iinfo(np.int64).max)
        self._cleanup = cleanup
        self._file: IO[bytes] | None = None
        self._pending = [np.empty(0, np.int64)]
        self._pending_count = 0
        # For each run, the offset in the file of each range, counted in keys.
        self._offsets: list[np.ndarray] = []

    def add(self, keys: np.ndarray) -> None:
        self._pending.append(keys)
        self._pending_count += len(keys)
        if self._pending_count >= RUN_LENGTH:
            self._spill()

    def blocks(self) -> Iterator[np.ndarray]:
        """The distinct keys in rising order, in blocks that never divide a row."""
        if self._file is None:
            yield distinct(np.concatenate(self._pending))
            return
        self._spill()
        offsets = np.array(self._offsets)
        before = (offsets - offsets[:, :1]).sum(axis=0)
        cuts = np.unique(before[:-1] // RUN_LENGTH, return_index=True)[1]
        for first, last in pairwise([*cuts, len(before) - 1]):
            parts = []
            for start, stop in offsets[:, [first, last]].tolist():
                self._file.seek(8 * start)
                parts.append(np.frombuffer(self._file.read(8 * (stop - start)), np.int64))
            yield distinct(np.concatenate(parts))

    def _spill(self) -> None:
        if self._file is None:
            self._file = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        run = distinct(np.concatenate(self._pending))
        self._pending, self._pending_count = [np.empty(0, np.int64)], 0
        self._offsets.append(self._file.tell() // 8 + run.searchsorted(self._bounds))
        self._file.write(run.data)


def distinct(keys: np.ndarray) -> np.ndarray:
    """Like np.unique, whose hash table takes several times the time and memory. Sorts in place."""
    keys.sort()
    return keys[np.diff(keys, prepend=-1) != 0]
