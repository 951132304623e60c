"""Any source as a stream of entries."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError
from bigtrace.ids import MAX_IDS
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.formats.lists import CellLists, as_lists
from bigtrace.io.readers.formats.matrices import as_table, dense_rows, refuse_infinite
from bigtrace.io.readers.formats.vectors import as_entry_table
from bigtrace.io.readers.infer.layout import Grid
from bigtrace.io.readers.infer.plan import plan_table
from bigtrace.io.readers.infer.roles import MEANINGS, Roles
from bigtrace.io.readers.labels import join_ids
from bigtrace.io.readers.long import NEGATIVE_COUNT, read_long
from bigtrace.io.readers.numbers import as_floats, sentinel_numbers
from bigtrace.io.readers.opening import find_sources, open_parts
from bigtrace.io.readers.options import DEFAULT_OPTIONS, ReadOptions
from bigtrace.io.readers.table import Batch, DenseMatrix, Matrix, Table
from bigtrace.io.readers.wide import column_ids, describe_grid, read_wide
from bigtrace.memory import format_bytes, parse_memory
from bigtrace.spelling import option

# A declared id takes at least this much memory on its way into a store.
_DECLARED_ID_BYTES = 32


class Plan(NamedTuple):
    """How a table of this width and header was read, so that the next one is read alike."""

    width: int
    names: list[str] | None
    columns: Roles | Grid


class EntryStream:
    """Batches of entries, in the source's order.

    `summary`, `describe()`, `valueless` and the declared ids are complete once the batches have
    been read. `plan` says how the latest table was read.
    A matrix declares all its rows and columns, so that the empty ones are kept.
    """

    def __init__(
        self,
        source: Any,
        options: ReadOptions,
        need_values: bool,
        memory: str | int | None,
        implicit: bool = False,
        plan: Plan | None = None,
    ) -> None:
        self._sources = find_sources(as_entry_table(source, options, need_values))
        self._implicit, self._first_plan, self.plan = implicit, plan, plan
        self._options, self._need_values, self._memory = options, need_values, memory
        self._account = Account(options, ExitStack())
        self._declared: tuple[list[pa.Array], list[pa.Array]] = ([], [])
        self._valued: set[bool] = set()
        self._numbered_lists = 0
        self.declared_rows: pa.Array | None = None
        self.declared_cols: pa.Array | None = None

    @property
    def summary(self) -> dict[str, Any]:
        return self._account.summary()

    @property
    def valueless(self) -> bool:
        """Whether the source had no values, so that each entry is one event with the value 1."""
        return self._valued == {False}

    def describe(self) -> str:
        return self._account.describe()

    def __iter__(self) -> Iterator[Batch]:
        self._declared, self._valued, self._numbered_lists = ([], []), set(), 0
        self.plan = self._first_plan
        with ExitStack() as cleanup:
            self._account = account = Account(self._options, cleanup)
            parts = open_parts(self._sources, self._options, self._memory, account)
            cleanup.callback(parts.close)
            for part in parts:
                if isinstance(part, DenseMatrix):
                    part = as_table(part, self._options, self._need_values) or part
                yield from self._table(part) if isinstance(part, Table) else self._matrix(part)
        self.declared_rows, self.declared_cols = (
            join_ids(parts) if parts else None for parts in self._declared
        )
        self._declared = ([], [])
        idle = ["row_names"] if account.layout in ("entries", "matrix") else []
        idle += ["missing"] if self.valueless and account.layout != "wide" else []
        idle += ["layout"] if account.layout == "matrix" and self._options.layout == "lists" else []
        account.warn_unused(account.unused(*idle))
        account.finish()

    def _columns(self, table: Table) -> Roles | Grid:
        """Files of one shape are read alike, even the short ones and those without the header."""
        plan, account = self.plan, self._account
        alike = plan and plan.width == table.width and table.names in (None, plan.names)
        if plan and alike:
            table.names, columns = plan.names, plan.columns
            if account.layout:
                return columns
        else:
            columns = plan_table(table, self._options, self._need_values)
        if isinstance(columns, Grid):
            self._settle(table, "wide", describe_grid(table, columns))
        else:
            text = ", ".join(f"{MEANINGS[r]} in {table.title(at)}" for r, at in columns.items())
            if self._need_values and "value" not in columns:
                text += ", and no values, so each line is one event"
            self._settle(table, "entries", text.capitalize()[0] + text[1:])
            names = table.names or [""] * table.width
            account.columns = account.columns or {
                r: names[at] or at + 1 for r, at in columns.items()
            }
        self.plan = Plan(table.width, table.names, columns)
        return columns

    def _has_values(self, part: Table | Matrix, valued: bool) -> None:
        self._valued.add(valued)
        if len(self._valued) > 1 and self._need_values:
            raise InputError(
                f"{part.name} has {'values' if valued else 'no values'}, unlike the files before "
                f"it; {option('value', 'none')} reads only the pairs of them all"
            )

    def _pairs(self, table: Table, roles: Roles) -> Iterator[Batch]:
        self._has_values(table, "value" in roles)
        for batch in read_long(table, roles, self._options, self._account, self._implicit):
            events = self._need_values and batch.values is None
            yield replace(batch, values=np.ones(len(batch))) if events else batch

    def _observed(self, values: np.ndarray) -> np.ndarray:
        """Which cells of a matrix are entries. Among counts, a zero is no event."""
        observed = ~np.isnan(values)
        if self._implicit or self._options.value == "none":
            observed &= values != 0
        self._account.unobserved += values.size - int(np.count_nonzero(observed))
        return observed

    def _batch(self, name: str, rows: pa.Array, cols: pa.Array, values: np.ndarray) -> Batch:
        if self._options.value == "none":
            values = np.ones(len(values))
        if self._implicit and values[at := int(values.argmin())] < 0:
            raise InputError(
                f"{name}, row {rows[at]}, column {cols[at]}: "
                f"the value {values[at]:g} {NEGATIVE_COUNT}"
            )
        return Batch(rows, cols, values if self._need_values else None)

    def _settle(self, part: Table | Matrix, layout: str, text: str) -> None:
        account = self._account
        if account.layout not in ("", layout):
            raise InputError(f"{part.name} is not laid out like the files before it: {text}")
        possible = MEANINGS if layout == "entries" else ("row", "col") * isinstance(part, CellLists)
        for role in MEANINGS:
            if role not in possible and getattr(self._options, role) not in (None, "none"):
                what = "holds lists" if layout == "lists" else "is a matrix"
                raise InputError(f"{part.name} {what}, so it has no column for {option(role)}")
        if account.layout and text != account.columns_text:
            account.note(f"{part.name} has {text[0].lower()}{text[1:]}")
        account.layout, account.columns_text = layout, account.columns_text or text

    def _table(self, table: Table) -> Iterator[Batch]:
        if lists := as_lists(table, self._options):
            self._settle(lists, "lists", lists.description)
            lists.first_row = lists.next_row = self._numbered_lists
            yield from self._pairs(lists, {"row": 0, "col": 1})
            self._numbered_lists = lists.next_row
            return
        plan = self._columns(table)
        if not isinstance(plan, Grid):
            yield from self._pairs(table, plan)
            return
        self._has_values(table, self._options.value != "none")
        cols = column_ids(table, plan)
        self._declared[1].append(cols)
        start = sum(map(len, self._declared[0]))
        for block in read_wide(table, plan, self._options, self._account):
            rows = block.labels
            if rows is None:
                rows = to_arrow(np.arange(start, start + len(block.values)))
            start += len(rows)
            self._declared[0].append(rows)
            yield from self._cells(table.name, rows, cols, block.values)

    def _cells(
        self, name: str, rows: pa.Array, cols: pa.Array, values: np.ndarray
    ) -> Iterator[Batch]:
        i, j = np.nonzero(self._observed(values))
        if len(i):
            yield self._batch(name, rows.take(to_arrow(i)), cols.take(to_arrow(j)), values[i, j])

    def _matrix(self, matrix: Matrix) -> Iterator[Batch]:
        (height, width), origin = matrix.shape, matrix.origin
        self._settle(matrix, "matrix", f"A {height:,} × {width:,} matrix with ids from {origin}")
        needed = (height + width) * _DECLARED_ID_BYTES
        if max(height, width) > MAX_IDS or needed > parse_memory(self._memory):
            raise InputError(
                f"{matrix.name} declares {height:,} rows and {width:,} columns, whose ids alone "
                f"need {format_bytes(needed)}; the limits are {option('memory')} and "
                f"{MAX_IDS:,} on a side"
            )
        ids = [to_arrow(np.arange(origin, origin + size)) for size in matrix.shape]
        for declared, side in zip(self._declared, ids, strict=True):
            declared.append(side)
        if isinstance(matrix, DenseMatrix):
            for start, values in dense_rows(matrix, self._options):
                rows = ids[0][start : start + len(values)]
                yield from self._cells(matrix.name, rows, ids[1], values)
        else:
            yield from self._stored(matrix)
        self._has_values(matrix, not matrix.valueless and self._options.value != "none")

    def _stored(self, matrix: Matrix) -> Iterator[Batch]:
        sentinels = sentinel_numbers(self._options)
        for rows, cols, values in matrix.entries():
            values = as_floats(values, sentinels)
            refuse_infinite(matrix, rows, cols, values)
            keep = self._observed(values)
            if keep.any():
                sides = [to_arrow(side[keep].astype(np.int64)) for side in (rows, cols)]
                yield self._batch(matrix.name, sides[0], sides[1], values[keep])


def read_entries(
    source: Any,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    need_values: bool = True,
    memory: str | int | None = None,
    implicit: bool = False,
    plan: Plan | None = None,
) -> EntryStream:
    """Read files, tables or arrays as entries. Bare pairs get the value 1.

    Without `need_values`, only the pairs of ids are read. With `implicit`, values are counts: a
    negative one is refused, and a zero is no entry. `plan` is that of a stream
    that read an earlier part of the same data.
    """
    return EntryStream(source, options, need_values, memory, implicit, plan)
