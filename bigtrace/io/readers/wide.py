"""Tables and arrays with a whole row of the matrix on each line."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.errors import InputError
from bigtrace.io.readers import totals
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.infer.layout import Grid
from bigtrace.io.readers.labels import IdReader, trimmed
from bigtrace.io.readers.long import blank_cells
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import Fault, Piece, Table, piece_rows, shorten
from bigtrace.spelling import option


@dataclass(frozen=True)
class DenseBlock:
    """Consecutive rows as float64, with NaN for missing, and their names if they have any.

    `labels` has the names as ids, and `label_cells` has them as the source spells or types them.
    `written` says that it has no types, as in a text file.
    """

    labels: pa.Array | None
    values: np.ndarray
    label_cells: pa.Array | None = None
    written: bool = False


def column_ids(table: Table, grid: Grid) -> pa.Array:
    """The names of the columns as ids, or their positions from 0 if they have none."""
    if table.names is None:
        return to_arrow(np.arange(len(grid.values)))
    text = to_strings([table.names[at] for at in grid.values])
    ids, faults = IdReader(table.name, written=True).read(text)
    if not table.written and not ids.cast(pa.string()).equals(text):
        ids = text
    for reason, mask in faults.items():
        at = grid.values[int(mask.argmax())]
        raise InputError(f"{table.name}: the name of column {at + 1} {reason}")
    name, count = Counter(ids.to_pylist()).most_common(1)[0]
    if count > 1:
        raise InputError(f"{table.name}: {count} columns are named {shorten(str(name))}")
    return ids


def describe_grid(table: Table, grid: Grid) -> str:
    rows = "no row names" if grid.label is None else f"row names in {table.title(grid.label)}"
    named = "named" if table.names else "unnamed"
    text = f"A wide table with {rows} and {len(grid.values):,} {named} columns of values"
    if grid.text:
        more = f" and {len(grid.text) - 6:,} more" if len(grid.text) > 6 else ""
        text += f". Left out the text in {', '.join(map(table.title, grid.text[:6]))}{more}"
    return text


def read_wide(
    table: Table, grid: Grid, options: ReadOptions, account: Account, allow_missing: bool = True
) -> Iterator[DenseBlock]:
    numbers = NumberReader(table.name, options, table.continental)
    names = IdReader(table.name, table.written)
    sums = totals.Totals()
    may_be_header = table.written and table.names is None and options.header is None
    for piece in without_gaps(table):
        values, bad = read_numbers(piece, grid.values, numbers)
        reasons: dict[int, str] = {}
        keep = np.ones(len(piece), bool)
        labels = cells = None
        if grid.label is not None:
            cells = piece.column(grid.label)
            labels, faults = names.read(cells)
            if table.written:
                cells = trimmed(cells)
                reasons |= dict.fromkeys(sums.find([labels], values), totals.FAULT)
            if "is missing" in faults:
                keep = ~(faults["is missing"] & np.isnan(values).all(axis=1) & ~bad.any(axis=1))
            for reason, mask in faults.items():
                for row in np.flatnonzero(mask & keep).tolist():
                    reasons.setdefault(row, f"the row's name {reason}")
        elif table.written and not allow_missing:
            # Spreadsheets leave rows of bare delimiters below the data.
            filled = np.flatnonzero((~np.isnan(values) | bad).any(axis=1))
            keep[filled[-1] + 1 if len(filled) else 0 :] = False
        checks = [(bad, "is not a number"), (np.isinf(values), "is infinite")]
        if not allow_missing:
            checks.append((np.isnan(values) & keep[:, None], "is missing"))
        for mask, reason in checks:
            for row in np.flatnonzero(mask.any(axis=1)).tolist():
                at = grid.values[int(mask[row].argmax())]
                cell = "" if reason == "is missing" else f" {_cell(piece, row, at)}"
                reasons.setdefault(row, f"the value{cell} in {table.title(at)} {reason}")
        if may_be_header and len(piece) and bad[0].any():
            reasons[0] += f" (if this row names the columns, say {option('header', True)})"
        may_be_header = False
        for at in grid.spare:
            for row in np.flatnonzero(~blank_cells(piece.column(at))).tolist():
                reasons.setdefault(row, f"column {at + 1} has a value but no name")
        account.reject(table, piece, reasons)
        keep[list(reasons)] = False
        if not keep.all():
            values = values[keep]
            if cells is not None:
                labels, cells = names.only(keep), cells.filter(to_arrow(keep))
        step = piece_rows(len(grid.values))
        for at in range(0, len(values), step):
            ids, spelt = (None if a is None else a[at : at + step] for a in (labels, cells))
            yield DenseBlock(ids, values[at : at + step], spelt, table.written)
    account.note("decimal commas" if numbers.mark == "," else "")


def without_gaps(table: Table) -> Iterator[Piece]:
    """In a single column, to skip a blank line might be to skip a missing value."""
    last = None
    for piece in table.pieces():
        if table.width == 1 and len(piece):
            lines = np.r_[piece.lines[0] - 1 if last is None else last, piece.lines]
            for at in np.flatnonzero(np.diff(lines) > 1)[:1]:
                reason = "the value is missing; write NA for it, or remove the blank line"
                piece.broken.append(Fault(int(lines[at]) + 1, reason, ""))
            last = lines[-1]
        yield piece


def _cell(piece: Piece, row: int, at: int) -> str:
    return shorten(str(piece.column(at)[row]), 40)


def read_numbers(
    piece: Piece, columns: list[int], numbers: NumberReader
) -> tuple[np.ndarray, np.ndarray]:
    """Some columns as (rows, columns) numbers, and a mask of the cells that are not numbers."""
    shape = len(piece), len(columns)
    if piece.flat is not None:
        values, bad = numbers.read(piece.cells(columns))
        return values.reshape(shape), np.zeros(shape, bool) if bad is None else bad.reshape(shape)
    values, faults = np.empty(shape), np.zeros(shape, bool)
    for k, at in enumerate(columns):
        values[:, k], bad = numbers.read(piece.columns[at])
        if bad is not None:
            faults[:, k] = bad
    return values, faults
