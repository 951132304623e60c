"""MatrixMarket files. Ids are the indices as written, from 1."""

import re
import tempfile
from collections.abc import Iterator
from functools import cached_property
from operator import contains
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_numpy
from bigtrace.errors import InputError
from bigtrace.io.readers.formats.delimited import DelimitedTable
from bigtrace.io.readers.formats.matrices import Entries
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.sources.records import SPACES
from bigtrace.io.readers.sources.text import Text
from bigtrace.io.readers.table import DenseMatrix, Matrix, Piece, shorten

_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


class _Heading(NamedTuple):
    """The banner, and the line of sizes. `mirror` is the sign of the triangle that is left out."""

    dense: bool
    pattern: bool
    mirror: int
    line: int
    sizes: list[int]


def open_market(text: Text) -> Matrix:
    heading = _read_heading(text)
    return MarketArray(text, heading) if heading.dense else MarketMatrix(text, heading)


def _read_heading(text: Text) -> _Heading:
    lines = enumerate(text.head.splitlines(), 1)
    banner = next(line for _, line in lines if line.strip()).decode()
    words = banner.lower().split()[1:]
    known = (("matrix",), ("coordinate", "array"), _FIELDS, _MIRRORS)
    if (
        len(words) != 4
        or not all(map(contains, known, words))
        or words[1:3] == ["array", "pattern"]
    ):
        raise InputError(
            f"{text.name}: only a matrix of real numbers can be read, not {shorten(banner)}"
        )
    dense = words[1] == "array"
    found = ((n, line) for n, line in lines if line.strip() and line.lstrip()[:1] != b"%")
    number, line = next(found, (1, b""))
    if not re.fullmatch(rb"(?:\s*\b\d{1,18}\b){%d}\s*" % (2 if dense else 3), line):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise InputError(
            f"{text.name}, line {number}: expected the numbers of {wanted}: "
            f"{shorten(line.decode())}"
        )
    sizes = list(map(int, line.split()))
    if _MIRRORS[words[3]] and sizes[0] != sizes[1]:
        raise InputError(f"{text.name} is called {words[3]}, but is {sizes[0]} × {sizes[1]}")
    return _Heading(dense, words[2] == "pattern", _MIRRORS[words[3]], number, sizes)


class _Market(Matrix):
    format, origin, options_used = "MatrixMarket", 1, frozenset({"encoding"})

    def __init__(self, text: Text, heading: _Heading) -> None:
        self.name, self._text, self._heading = text.name, text, heading
        self.shape, self.valueless = (heading.sizes[0], heading.sizes[1]), heading.pattern
        self._numbers = NumberReader(self.name, ReadOptions(decimal="."))

    def _pieces(self, ids: list[int], others: list[int]) -> Iterator[Piece]:
        chunks = self._text.chunks(self._heading.line + 1)
        table = DelimitedTable(self.name, chunks, SPACES, len(ids) + len(others))
        for piece in table.pieces(ids, others):
            for line, reason, text in piece.broken:
                if not text.startswith("%"):
                    raise InputError(f"{self.name}, line {line}: {reason}: {shorten(text)}")
            yield piece

    def _values(self, piece: Piece, at: int) -> np.ndarray:
        values, bad = self._numbers.read(piece.column(at), piece.parsed.get(at))
        self._check(piece, bad, "the value is not a number")
        self._check(piece, np.isinf(values), "the value is infinite")
        return values

    def _check(self, piece: Piece, bad: np.ndarray | None, reason: str) -> None:
        if bad is not None and bad.any():
            row = int(bad.argmax())
            text = shorten(piece.text(row))
            raise InputError(f"{self.name}, line {piece.lines[row]}: {reason}: {text}")

    def _check_count(self, declared: int, held: int) -> None:
        if held != declared:
            raise InputError(f"{self.name} declares {declared:,} entries but holds {held:,}")


class MarketMatrix(_Market):
    """The coordinate format: a line for each entry."""

    def entries(self) -> Entries:
        count, mirror = 0, self._heading.mirror
        for piece in self._pieces([0, 1], [] if self.valueless else [2]):
            rows, cols = self._indices(piece, 0), self._indices(piece, 1)
            values = np.ones(len(piece)) if self.valueless else self._values(piece, 2)
            count += len(piece)
            yield rows, cols, values
            if mirror:
                off = rows != cols
                yield cols[off], rows[off], mirror * values[off]
        self._check_count(self._heading.sizes[2], count)

    def _indices(self, piece: Piece, side: int) -> np.ndarray:
        parsed: pa.Array | None = piece.parsed.get(side)
        found = self._numbers.read(piece.column(side))[0] if parsed is None else to_numpy(parsed)
        good = (found >= 1) & (found <= self.shape[side]) & (found == np.floor(found))
        word = ("row", "column")[side]
        self._check(piece, ~good, f"the {word} is not a whole number from 1 to {self.shape[side]}")
        return found.astype(np.int64, copy=False)


class MarketArray(_Market, DenseMatrix):
    """The array format: a line for each cell, down one column after another."""

    @cached_property
    def _stored(self) -> np.ndarray:
        """The cells in the file's order. Rows cut across it, so they go to a temporary file."""
        (height, width), mirror = self.shape, self._heading.mirror
        with tempfile.TemporaryFile() as file:
            for piece in self._pieces([], [0]):
                file.write(np.ascontiguousarray(self._values(piece, 0)).data)
            file.flush()
            count = file.tell() // 8
            self._check_count(height * (height + mirror) // 2 if mirror else height * width, count)
            return np.memmap(file, np.float64, "r") if count else np.zeros(1)

    def rows(self, start: int, stop: int) -> np.ndarray:
        (height, width), mirror, stored = self.shape, self._heading.mirror, self._stored
        i, j = np.arange(start, stop)[:, None], np.arange(width)
        if not mirror:
            return np.asarray(stored[j * height + i])
        # Column c holds the rows from c down, or from c + 1 if the diagonal is zero.
        low, high, skew = np.minimum(i, j), np.maximum(i, j), int(mirror < 0)
        at = low * (height - skew) - low * (low - 1) // 2 + high - low - skew
        return np.asarray(stored.take(at, mode="clip")) * (np.sign(i - j) if skew else 1)
