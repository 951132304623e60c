"""What every format is turned into: a table of cells, or a matrix of numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.errors import InputError
from bigtrace.io.readers.options import MAX_COLUMNS
from bigtrace.io.readers.profile import Profile

# Cells in a piece: enough to hide the cost of a call, and few enough to stay in cache.
PIECE_CELLS = 1 << 18
# The start of a table, from which its columns are understood.
SAMPLE_ROWS, SAMPLE_CELLS = 2000, 100_000


@dataclass(frozen=True)
class Batch:
    """Observed entries. Ids are int64 or strings, without nulls; numbers are finite float64."""

    rows: pa.Array
    cols: pa.Array
    values: np.ndarray | None
    weights: np.ndarray | None = None
    times: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)


class Fault(NamedTuple):
    line: int
    reason: str
    text: str


@dataclass
class Piece:
    """Consecutive rows of a table, with the line and the text of each for messages.

    The cells are in `columns`, or for text may be in `flat`, one row after another. `parsed` has
    columns of text that are already known as plain numbers. `broken` has the lines among these
    that are not rows at all.
    """

    lines: np.ndarray
    text: Callable[[int], str]
    columns: dict[int, pa.Array] = field(default_factory=dict)
    flat: pa.Array | None = None
    parsed: dict[int, pa.Array | None] = field(default_factory=dict)
    broken: list[Fault] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, position: int) -> pa.Array:
        return self.columns[position] if self.flat is None else self.cells([position])

    def cells(self, positions: Sequence[int]) -> pa.Array:
        """Some columns of `flat`, one row after another."""
        assert self.flat is not None
        starts = np.arange(len(self)) * (len(self.flat) // max(len(self), 1))
        return self.flat.take(to_arrow((starts[:, None] + np.asarray(positions, int)).ravel()))


def typed_piece(columns: dict[int, pa.Array], start: int) -> Piece:
    """Rows of a columnar table that has `start` rows before them."""

    def text(row: int) -> str:
        return ", ".join(str(column[row]) for column in list(columns.values())[:8])

    size = len(next(iter(columns.values())))
    return Piece(np.arange(start + 1, start + 1 + size), text, columns)


def text_piece(
    rows: list[list[str]], lines: list[int], texts: list[str], broken: list[Fault]
) -> Piece:
    flat = to_strings([cell for row in rows for cell in row])
    return Piece(np.array(lines, np.int64), texts.__getitem__, flat=flat, broken=broken)


def sample_rows(width: int) -> int:
    return max(10, min(SAMPLE_ROWS, SAMPLE_CELLS // max(width, 1)))


def piece_rows(width: int) -> int:
    return max(1, PIECE_CELLS // max(width, 1))


def check_width(name: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{name} has more than {MAX_COLUMNS:,} columns; write it with one entry on each line"
        )


def shorten(text: str, length: int = 100) -> str:
    """Users' text as it goes into a message: quoted, on one line, and not too long."""
    return repr(text if len(text) <= length else text[:length] + "…")


class Table:
    """Rows of cells. `names` is None where the columns have none."""

    name: str
    format: str
    width: int
    names: list[str] | None = None
    # What a place in it is called.
    unit = "row"
    # Whether cells are text that people or spreadsheets wrote, as opposed to typed data.
    written = False
    # Whether 1.234 may be a thousand and more, as it may be in a file with semicolons.
    continental = False
    # The column that the source itself calls its index, and whether it says that it is wide.
    index: int | None = None
    pivoted = False
    # What was skipped, chosen or assumed on the way to the cells.
    notes: Sequence[str] = ()
    # If many of the first lines have another number of fields than the rest, an example.
    uneven = ""
    # Which of `FORMAT_OPTIONS` have a meaning for this format.
    options_used = frozenset({"decimal", "skip_bad_rows"})

    def holds_lists(self, position: int) -> bool:
        """Whether the cells of a column are typed as lists."""
        return False

    def sample(self, position: int) -> list[str]:
        """The first cells of a column, as text."""
        raise NotImplementedError

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        """Read the table, once. Without any columns named, all of them are wanted."""
        raise NotImplementedError

    @cached_property
    def profiles(self) -> list[Profile]:
        return [Profile(self.sample, position) for position in range(self.width)]

    def title(self, position: int) -> str:
        name = self.names[position] if self.names else ""
        return shorten(name, 40) if name else f"column {position + 1}"

    def refusal(self, problem: str, remedy: str) -> InputError:
        """An error that shows the first rows, so that the user can answer it."""
        shown = range(min(self.width, 10))
        rows = [list(row) for row in zip(*(self.sample(i)[:3] for i in shown), strict=True)]
        rows = [self.names[:10], *rows[:2]] if self.names else rows
        more = ", …" if self.width > 10 else ""
        start = " / ".join(shorten(", ".join(row) + more) for row in rows)
        return InputError(f"{self.name}: {problem}; {remedy}. It starts {start}")


class Matrix:
    """Numbers whose ids are their positions, counted from `origin`."""

    name: str
    format: str
    shape: tuple[int, int]
    origin = 0
    options_used: frozenset[str] = frozenset()
    # Whether it only says which cells are set. This is known once its entries have been read.
    valueless = False

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of the stored rows, columns and values."""
        raise NotImplementedError


class DenseMatrix(Matrix):
    """A matrix in which every cell is stored, with NaN for a missing one."""

    def rows(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        height, step = self.shape[0], piece_rows(self.shape[1])
        for start in range(0, height, step):
            yield start, self.rows(start, min(start + step, height))
