"""MatrixMarket coordinate files. Ids are the indices as written, from 1."""

import re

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
from bigtrace.io.readers.table import Matrix, Piece, shorten

_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


class MarketMatrix(Matrix):
    format, origin = "MatrixMarket", 1

    def __init__(self, text: Text) -> None:
        self.name, self._text = text.name, text
        lines = enumerate(text.head.splitlines(), 1)
        banner = next(line for _, line in lines if line.strip()).decode()
        words = banner.lower().split()[1:]
        if (
            len(words) != 4
            or words[:2] != ["matrix", "coordinate"]
            or words[2] not in _FIELDS
            or words[3] not in _MIRRORS
        ):
            raise InputError(
                f"{self.name}: only a coordinate matrix of real numbers can be read, "
                f"not {shorten(banner)}"
            )
        self._pattern, self._mirror = words[2] == "pattern", _MIRRORS[words[3]]
        sizes = ((n, line) for n, line in lines if line.strip() and line.lstrip()[:1] != b"%")
        self._size_line, line = next(sizes, (1, b""))
        if not re.fullmatch(rb"(?:\s*\b\d{1,18}\b){3}\s*", line):
            raise InputError(
                f"{self.name}, line {self._size_line}: expected the numbers of rows, columns and "
                f"entries: {shorten(line.decode())}"
            )
        height, width, self._count = map(int, line.split())
        self.shape = height, width
        if self._mirror and height != width:
            raise InputError(f"{self.name} is called {words[3]}, but is {height} × {width}")
        self._numbers = NumberReader(self.name, ReadOptions(decimal="."))

    def entries(self) -> Entries:
        chunks = self._text.chunks(self._size_line + 1)
        table = DelimitedTable(self.name, chunks, SPACES, 2 if self._pattern else 3)
        count = 0
        for piece in table.pieces([0, 1], [] if self._pattern else [2]):
            for line, reason, text in piece.broken:
                if not text.startswith("%"):
                    raise InputError(f"{self.name}, line {line}: {reason}: {shorten(text)}")
            rows, cols = self._indices(piece, 0), self._indices(piece, 1)
            values = np.ones(len(piece))
            if not self._pattern:
                values, bad = self._numbers.read(piece.column(2), piece.parsed.get(2))
                self._check(piece, bad, "the value is not a number")
                self._check(piece, np.isinf(values), "the value is infinite")
            count += len(piece)
            yield rows, cols, values
            if self._mirror:
                off = rows != cols
                yield cols[off], rows[off], self._mirror * values[off]
        if count != self._count:
            raise InputError(f"{self.name} declares {self._count:,} entries but holds {count:,}")

    def _indices(self, piece: Piece, side: int) -> np.ndarray:
        parsed: pa.Array | None = piece.parsed.get(side)
        found = self._numbers.read(piece.column(side))[0] if parsed is None else to_numpy(parsed)
        good = (found >= 1) & (found <= self.shape[side]) & (found == np.floor(found))
        word = ("row", "column")[side]
        self._check(piece, ~good, f"the {word} is not a whole number from 1 to {self.shape[side]}")
        return found.astype(np.int64, copy=False)

    def _check(self, piece: Piece, bad: np.ndarray | None, reason: str) -> None:
        if bad is not None and bad.any():
            row = int(bad.argmax())
            text = shorten(piece.text(row))
            raise InputError(f"{self.name}, line {piece.lines[row]}: {reason}: {text}")
