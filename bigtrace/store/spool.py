"""Queues of entries that stay in memory while they may, and go to scratch files after that."""

import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TypeVar

import numpy as np

from bigtrace.io.container.manifest import failing_as
from bigtrace.io.container.staging import workspace

Block = tuple[np.ndarray, ...]
"""Columns of equal length: two of int32 ids, then values, then any others."""

# What an array costs beyond its data. It matters when a block is cut into hundreds of pieces.
ARRAY_OVERHEAD = 128
_HEADER = struct.Struct("<q8s")  # A block's length, and a type letter for each column.

Item = TypeVar("Item")
Result = TypeVar("Result")


class Scratch(ExitStack):
    """The memory that a job's spools share, and a temporary folder made on first need."""

    def __init__(self, parent: Path, allowance: int) -> None:
        super().__init__()
        self.parent = parent
        self.allowance = allowance
        self._folder: Path | None = None
        self._numbers = count()

    @property
    def spilled(self) -> bool:
        return self._folder is not None

    def new_file(self) -> Path:
        if self._folder is None:
            self._folder = self.enter_context(workspace(self.parent))
        return self._folder / str(next(self._numbers))


class Spool:
    """Blocks in the order in which they came. One thread uses all spools of a Scratch."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._held: deque[Block] = deque()
        self._file: Path | None = None
        self.length = 0

    def append(self, block: Block) -> None:
        self.length += len(block[0])
        if self._file is None and _cost(block) <= self._scratch.allowance:
            self._scratch.allowance -= _cost(block)
            # A view would keep the whole of a larger block alive.
            self._held.append(tuple(c if c.base is None else c.copy() for c in block))
            return
        self._file = self._file or self._scratch.new_file()
        letters = "".join(column.dtype.char for column in block).encode()
        action = f"write scratch files in {self._scratch.parent}"
        with failing_as(action), open(self._file, "ab") as file:
            file.write(_HEADER.pack(len(block[0]), letters))
            for column in block:
                file.write(np.ascontiguousarray(column).data)

    def __iter__(self) -> Iterator[Block]:
        yield from self._held
        if self._file is None:
            return
        action = f"read scratch files in {self._scratch.parent}"
        with failing_as(action), open(self._file, "rb") as file:
            while header := file.read(_HEADER.size):
                length, letters = _HEADER.unpack(header)
                block = tuple(np.empty(length, t) for t in letters.rstrip(b"\0").decode())
                if any(file.readinto(column.data) != column.nbytes for column in block):
                    raise OSError("one of them was cut short")
                yield block

    def drain(self) -> Iterator[Block]:
        """Iterate for the last time, giving back memory and disk."""
        while self._held:
            self._scratch.allowance += _cost(self._held[0])
            yield self._held.popleft()
        yield from self
        if self._file:
            self._file.unlink()
            self._file = None


def _cost(block: Block) -> int:
    return sum(column.nbytes + ARRAY_OVERHEAD for column in block)


def join(blocks: list[Block]) -> Block:
    return blocks[0] if len(blocks) == 1 else tuple(map(np.concatenate, zip(*blocks, strict=True)))


def regroup(blocks: Iterable[Block], length: int) -> Iterator[list[Block]]:
    """Cut and gather blocks into groups of `length` entries. The last may be shorter."""
    group: list[Block] = []
    room = length
    for block in blocks:
        while size := min(room, len(block[0])):
            group.append(tuple(column[:size] for column in block))
            block = tuple(column[size:] for column in block)
            room -= size
            if not room:
                yield group
                group, room = [], length
    if group:
        yield group


def narrow(values: np.ndarray) -> np.ndarray:
    """The same numbers as float32, if that changes none of them."""
    with np.errstate(over="ignore", under="ignore"):
        small = values.astype(np.float32, copy=False)
    return small if small is values or np.array_equal(small, values) else values


def overlapped(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map` on threads, in order. Unlike Executor.map it holds only a few items at a time."""
    with ThreadPoolExecutor(threads, "bigtrace-ingest") as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
