"""Files and arrays as a source, read a block at a time."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_numpy
from bigtrace.errors import InputError
from bigtrace.imputation.roles import Column
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.source import (
    COLUMN_OPTIONS,
    Source,
    matrix_columns,
    profile_of,
    warn_of_idle_options,
)
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.dense import Reopener
from bigtrace.io.readers.formats.matrices import dense_rows
from bigtrace.io.readers.formats.workbook import SheetTable
from bigtrace.io.readers.long import blank_cells
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.profile import is_number, is_word
from bigtrace.io.readers.table import DenseMatrix, Matrix, Piece, Table, shorten
from bigtrace.io.readers.totals import Totals
from bigtrace.io.readers.wide import read_numbers, without_gaps
from bigtrace.spelling import option

_FILE_OPTIONS = ("header", "delimiter", "decimal", "encoding", "skip_lines", "sheet")
# The columns that are searched for a row of units.
_TELLING_COLUMNS = 200


class FileSource(Source):
    """Anything that the readers open as a table or a dense matrix."""

    def __init__(self, table: Any, reading: ReadOptions, settings: Settings, memory: int) -> None:
        self._opener, self._reading = Reopener(table, reading, memory), reading
        self._spare: list[int] = []
        warn_of_idle_options(reading, COLUMN_OPTIONS + _FILE_OPTIONS, "a table to complete")
        with closing(self._opener.parts()) as parts:
            first = next(parts, None)
            if first is None:
                raise InputError(f"there are no rows in the source ({self.describe()})")
            self._heading = _heading(first)
            if isinstance(first, Table):
                self.written, self.workbook = first.written, isinstance(first, SheetTable)
                self._assign(self._table_columns(first), reading, settings)
            else:
                self._assign(matrix_columns(first.shape[1]), reading, settings)
            account = self._opener.account
            account.warn_unused([name for name in account.unused() if name in _FILE_OPTIONS])

    def _table_columns(self, table: Table) -> list[Column]:
        """An index comes first, and a column with neither a name nor a cell is dropped."""
        columns = []
        self._units_row = _has_units_row(table, self._reading)
        for at in sorted(range(table.width), key=lambda at: at != table.index):
            name = table.names[at] if table.names else None
            profile = profile_of(table.sample(at)[self._units_row :], self._reading)
            if name == "" and table.profiles[at].blank:
                self._spare.append(at)
            else:
                columns.append(Column(at, name, profile, "id" if at == table.index else "number"))
        return columns

    def describe(self) -> str:
        return self._opener.account.describe()

    def __iter__(self) -> Iterator[Rows]:
        with closing(self._opener.parts()) as parts:
            for part in parts:
                kind, width, names = _heading(part)
                if (kind, width) != self._heading[:2] or names not in (None, self._heading[2]):
                    raise InputError(f"{part.name} has other columns than the files before it")
                yield from self._table(part) if isinstance(part, Table) else self._matrix(part)

    def _matrix(self, matrix: Matrix) -> Iterator[Rows]:
        if not isinstance(matrix, DenseMatrix):
            raise InputError(
                f"{matrix.name} is sparse, so its absent cells may be zero or missing; "
                "give a dense array or a table"
            )
        positions = [column.position for column in self.numbers]
        for _, values in dense_rows(matrix, self._reading):
            cells = {c.position: to_arrow(values[:, c.position]) for c in self.others}
            yield Rows(values[:, positions] if cells else values, cells, self._labels(cells))

    def _table(self, table: Table) -> Iterator[Rows]:
        numbers, totals = NumberReader(table.name, self._reading, table.continental), Totals()
        positions = [column.position for column in self.numbers]
        may_be_header = table.written and table.names is None and self._reading.header is None
        units = self._units_row and _has_units_row(table, self._reading)
        for piece in without_gaps(table):
            values, bad = read_numbers(piece, positions, numbers)
            skipped = int(units and len(piece) > 0)
            if skipped:
                self._opener.account.note(f"skipped the units in {table.unit} {piece.lines[0]}")
                bad[0], units = False, False
            self._check(table, piece, values, bad, may_be_header)
            if len(piece) == skipped:
                continue
            may_be_header = False
            carried = self.others if table.written else self.others + self.numbers
            cells = {c.position: piece.column(c.position)[skipped:] for c in carried}
            values = values[skipped:]
            if table.written and cells:
                values, cells = self._tidy(piece, values, cells)
            rows = Rows(values, cells, self._labels(cells))
            labels = [pc.utf8_trim_whitespace(text) for text in cells.values() if table.written]
            start = 0
            for row in totals.find(labels, values) if labels else []:
                yield from rows.part(start, row).blocks()
                yield replace(rows.part(row, row + 1), aside=True)
                start = row + 1
            yield from rows.part(start, len(rows)).blocks()
        self._opener.account.note("decimal commas" if numbers.mark == "," else "")

    def _tidy(
        self, piece: Piece, values: np.ndarray, cells: dict[int, pa.Array]
    ) -> tuple[np.ndarray, dict[int, pa.Array]]:
        """Drop rows of bare delimiters, and padding that belongs to the layout and not the text."""
        # If the numbers are padded too, then every field is.
        for number in (self.numbers[0], self.numbers[-1]):
            text = piece.column(number.position)
            if to_numpy(pc.not_equal(text, pc.utf8_trim_whitespace(text))).mean() > 0.5:
                cells = {at: pc.utf8_trim_whitespace(column) for at, column in cells.items()}
        empty = np.logical_and.reduce([blank_cells(column) for column in cells.values()])
        keep = ~(empty & np.isnan(values).all(axis=1))
        if keep.all():
            return values, cells
        return values[keep], {at: column.filter(to_arrow(keep)) for at, column in cells.items()}

    def _check(
        self, table: Table, piece: Piece, values: np.ndarray, bad: np.ndarray, may_be_header: bool
    ) -> None:
        """Refuse the first row that is broken, or that holds something else than a number."""
        reasons: dict[int, str] = {}
        for mask in (bad, np.isinf(values)):
            for row, k in np.argwhere(mask)[:1].tolist():
                column = self.numbers[k]
                cell = str(piece.column(column.position)[row]).strip()
                fault = "is infinite"
                if mask is bad:
                    name = column.name or column.position + 1
                    remedy = (
                        f"if it stands for a blank, say {option('missing', shorten(cell)[1:-1])}; "
                        f"to leave the column alone, {option('exclude', name)}"
                    )
                    if may_be_header and row == 0:
                        remedy = f"if this row names the columns, say {option('header', True)}"
                    fault = f"is not a number ({remedy})"
                reasons.setdefault(row, f"the value {shorten(cell, 40)} in {column.title} {fault}")
        for at in self._spare:
            for row in np.flatnonzero(~blank_cells(piece.column(at)))[:1].tolist():
                reasons.setdefault(row, f"column {at + 1} has a value but no name")
        self._opener.account.reject(table, piece, reasons)


def _has_units_row(table: Table, reading: ReadOptions) -> bool:
    """Whether the row below the names has words such as cm and kg, and no number at all."""
    if not (table.written and table.names):
        return False
    units: list[str] = []
    labels: list[str] = []
    for at in range(min(table.width, _TELLING_COLUMNS)):
        first, *rest = profile_of(table.sample(at), reading).cells or [""]
        if is_number(first):
            return False
        if is_word(first):
            below = profile_of(rest, reading)
            (units if below.filled and below.numeric else labels).append(first)
    # A named row of dashes is a row of blanks.
    return len(units) > 1 and (not labels or len(set(units)) > 1)


def _heading(part: Table | Matrix) -> tuple[bool, int, list[str] | None]:
    if isinstance(part, Table):
        return True, part.width, part.names
    return False, part.shape[1], None
