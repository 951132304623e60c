"""A regression's X and Y, read side by side, and their columns matched to a model's."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_numpy
from bigtrace.errors import InputError, warn
from bigtrace.io.readers.dense import DenseStream
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import shorten
from bigtrace.io.readers.wide import DenseBlock
from bigtrace.spelling import option

Names = Sequence[str] | None


class Side:
    """X or Y as blocks of rows. `title` says which, in messages."""

    def __init__(
        self, title: str, source: Any, options: ReadOptions, memory: str | int | None
    ) -> None:
        if source is None:
            raise InputError(f"{title} is None; give a file, a table or an array")
        self.title = f"{title} ({source})" if isinstance(source, str) else title
        # A file's own name is in the reader's messages, but one array is like another.
        self._prefix = "" if isinstance(source, str) else f"{title}: "
        try:
            self.stream = DenseStream(source, options, False, memory)
        except InputError as error:
            raise InputError(f"{self._prefix}{error}") from None
        self.width, self.names = self.stream.width, self.stream.columns
        self.label_header = self.stream.label_header
        self._order: list[int] | None = None
        if self.width == 0:
            raise InputError(f"{self.title} has no columns")

    def match(self, width: int, names: Names, owner: str) -> None:
        """Give the columns that `owner` has: by name if both have names, and else by position."""
        if names is None or self.names is None or list(names) == self.names:
            if self.width != width:
                raise InputError(
                    f"{self.title} has {self.width:,} columns of numbers and {owner} has "
                    f"{width:,}; if the first names the rows, see {option('row_names')}"
                )
            return
        found, wanted = Counter(self.names), Counter(names)
        for name in names:
            if not found[name]:
                raise InputError(f"{self.title} has no column {shorten(name)}, which {owner} has")
            if found[name] > 1 or wanted[name] > 1:
                raise InputError(
                    f"{self.title} cannot be matched to {owner}: "
                    f"several columns are named {shorten(name)}"
                )
        places = {name: at for at, name in enumerate(self.names)}
        self._order, self.width = [places[name] for name in names], width

    def __iter__(self) -> Iterator[DenseBlock]:
        try:
            for block in self.stream:
                if self._order is not None:
                    block = DenseBlock(block.labels, block.values[:, self._order])
                if len(block.values):
                    yield block
        except InputError as error:
            raise InputError(f"{self._prefix}{error}") from None


def paired(X: Side, Y: Side) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the same observations. Where both sides name their rows, the names must agree."""
    X.stream.warn_unused(besides=Y.stream)
    streams, names, done = (iter(X), iter(Y)), _RowNames(X, Y), 0
    x, y = (next(stream, None) for stream in streams)
    while x is not None and y is not None:
        count = min(len(x.values), len(y.values))
        if x.labels is not None and y.labels is not None:
            names.check(x.labels[:count], y.labels[:count], done)
        yield x.values[:count], y.values[:count]
        done += count
        x, y = _rest(x, count, streams[0]), _rest(y, count, streams[1])
    rows = [
        done + sum(len(block.values) for block in stream) + (len(head.values) if head else 0)
        for head, stream in zip((x, y), streams, strict=True)
    ]
    if rows[0] != rows[1]:
        hint = "; if only one has a header, check that it was seen" * (abs(rows[0] - rows[1]) == 1)
        raise InputError(
            f"{X.title} has {rows[0]:,} rows and {Y.title} has {rows[1]:,}, "
            f"but each observation needs a row in both{hint}"
        )
    if not done:
        raise InputError(f"{X.title} and {Y.title} have no rows")
    names.finish()


def _rest(block: DenseBlock, used: int, stream: Iterator[DenseBlock]) -> DenseBlock | None:
    if used == len(block.values):
        return next(stream, None)
    return DenseBlock(None if block.labels is None else block.labels[used:], block.values[used:])


class _RowNames:
    """Refuses names that differ, unless they can be two countings of the same rows.

    R and pandas keep row numbers from the tables that X and Y were cut from. Those differ from the
    first row on, and both keep rising, so no other order would match them better.
    """

    def __init__(self, X: Side, Y: Side) -> None:
        self._titles = X.title, Y.title
        self._difference: str | None = None
        self._latest = [np.empty(0, np.int64)] * 2

    def check(self, ours: pa.Array, theirs: pa.Array, done: int) -> None:
        if self._difference is None:
            texts = ours.cast(pa.string()), theirs.cast(pa.string())
            if texts[0].equals(texts[1]):
                return
            at = int(to_numpy(pc.not_equal(*texts)).argmax())
            first, second = (shorten(text[at].as_py()) for text in texts)
            self._difference = (
                f"observation {done + at + 1:,} is named {first} in {self._titles[0]} "
                f"and {second} in {self._titles[1]}"
            )
            if done + at:
                raise self._refusal()
        for side, names in enumerate((ours, theirs)):
            if not pa.types.is_integer(names.type):
                raise self._refusal()
            numbers = np.concatenate([self._latest[side], to_numpy(names)])
            if (numbers[1:] <= numbers[:-1]).any():
                raise self._refusal()
            self._latest[side] = numbers[-1:]

    def finish(self) -> None:
        if self._difference is not None:
            warn(f"{self._difference}; both look like row numbers, so rows are paired in order")

    def _refusal(self) -> InputError:
        return InputError(
            f"{self._difference}; give both the same rows in the same order, "
            "or remove the names from one to pair the rows as they stand"
        )
