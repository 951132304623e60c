"""Any source as a stream of entries."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError
from bigtrace.ids import MAX_IDS
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.formats.matrices import as_table, dense_rows, refuse_infinite
from bigtrace.io.readers.infer.layout import Grid, find_grid, is_wide
from bigtrace.io.readers.infer.roles import MEANINGS, Roles, find_roles
from bigtrace.io.readers.labels import join_ids
from bigtrace.io.readers.long import read_long
from bigtrace.io.readers.numbers import as_floats, sentinel_numbers
from bigtrace.io.readers.opening import find_sources, open_parts
from bigtrace.io.readers.options import DEFAULT_OPTIONS, ReadOptions
from bigtrace.io.readers.table import Batch, DenseMatrix, Matrix, Table
from bigtrace.io.readers.wide import column_ids, describe_grid, read_wide
from bigtrace.memory import format_bytes, parse_memory

# A declared id takes at least this much memory on its way into a store.
_DECLARED_ID_BYTES = 32


class EntryStream:
    """Batches of entries, in the source's order.

    `summary`, `describe()` and the declared ids are complete once the batches have been read.
    A matrix declares all its rows and columns, so that the empty ones are kept.
    """

    def __init__(
        self, source: Any, options: ReadOptions, need_values: bool, memory: str | int | None
    ) -> None:
        self._sources = find_sources(source)
        self._options, self._need_values, self._memory = options, need_values, memory
        self._account = Account(options, ExitStack())
        self._declared: tuple[list[pa.Array], list[pa.Array]] = ([], [])
        self._earlier: tuple[Table, Roles | Grid] | None = None
        self.declared_rows: pa.Array | None = None
        self.declared_cols: pa.Array | None = None

    @property
    def summary(self) -> dict[str, Any]:
        return self._account.summary()

    def describe(self) -> str:
        return self._account.describe()

    def __iter__(self) -> Iterator[Batch]:
        self._declared, self._earlier = ([], []), None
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
        self._declared, self._earlier = ([], []), None
        account.finish()

    def _plan(self, table: Table) -> Roles | Grid:
        """Files of one shape are read alike, even the short ones and those without the header."""
        if self._earlier:
            earlier, plan = self._earlier
            if earlier.width == table.width and table.names in (None, earlier.names):
                table.names = earlier.names
                return plan
        options, account = self._options, self._account
        if (self._need_values or options.layout) and is_wide(table, options):
            plan = find_grid(table, options)
            self._settle(table, "wide", describe_grid(table, plan))
        else:
            plan = find_roles(table, options, self._need_values)
            text = ", ".join(f"{MEANINGS[role]} in {table.title(at)}" for role, at in plan.items())
            self._settle(table, "entries", text.capitalize()[0] + text[1:])
            names = table.names or [""] * table.width
            account.columns = account.columns or {r: names[at] or at + 1 for r, at in plan.items()}
        self._earlier = table, plan
        return plan

    def _settle(self, part: Table | Matrix, layout: str, text: str) -> None:
        account = self._account
        if account.layout not in ("", layout):
            raise InputError(f"{part.name} is not laid out like the files before it: {text}")
        if layout != "entries":
            for role in MEANINGS:
                if getattr(self._options, role) not in (None, "none"):
                    raise InputError(f"{part.name} is a matrix, so it has no column for --{role}")
        if account.layout and text != account.columns_text:
            account.note(f"{part.name} has {text[0].lower()}{text[1:]}")
        account.layout, account.columns_text = layout, account.columns_text or text

    def _table(self, table: Table) -> Iterator[Batch]:
        plan = self._plan(table)
        if not isinstance(plan, Grid):
            yield from read_long(table, plan, self._options, self._account)
            return
        cols = column_ids(table, plan)
        self._declared[1].append(cols)
        start = sum(map(len, self._declared[0]))
        for block in read_wide(table, plan, self._options, self._account):
            rows = block.labels
            if rows is None:
                rows = to_arrow(np.arange(start, start + len(block.values)))
            start += len(rows)
            self._declared[0].append(rows)
            yield from self._cells(rows, cols, block.values)

    def _cells(self, rows: pa.Array, cols: pa.Array, values: np.ndarray) -> Iterator[Batch]:
        i, j = np.nonzero(~np.isnan(values))
        self._account.unobserved += values.size - len(i)
        if len(i):
            kept = values[i, j] if self._need_values else None
            yield Batch(rows.take(to_arrow(i)), cols.take(to_arrow(j)), kept)

    def _matrix(self, matrix: Matrix) -> Iterator[Batch]:
        (height, width), origin = matrix.shape, matrix.origin
        self._settle(matrix, "matrix", f"A {height:,} × {width:,} matrix with ids from {origin}")
        needed = (height + width) * _DECLARED_ID_BYTES
        if max(height, width) > MAX_IDS or needed > parse_memory(self._memory):
            raise InputError(
                f"{matrix.name} declares {height:,} rows and {width:,} columns, whose ids alone "
                f"need {format_bytes(needed)}; the limits are --memory and {MAX_IDS:,} on a side"
            )
        ids = [to_arrow(np.arange(origin, origin + size)) for size in matrix.shape]
        for declared, side in zip(self._declared, ids, strict=True):
            declared.append(side)
        if isinstance(matrix, DenseMatrix):
            for start, values in dense_rows(matrix, self._options):
                yield from self._cells(ids[0][start : start + len(values)], ids[1], values)
            return
        sentinels = sentinel_numbers(self._options)
        for rows, cols, values in matrix.entries():
            values = as_floats(values, sentinels)
            refuse_infinite(matrix, rows, cols, values)
            keep = ~np.isnan(values)
            self._account.unobserved += len(keep) - int(np.count_nonzero(keep))
            if keep.any():
                sides = [to_arrow(side[keep].astype(np.int64)) for side in (rows, cols)]
                yield Batch(sides[0], sides[1], values[keep] if self._need_values else None)


def read_entries(
    source: Any,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    need_values: bool = True,
    memory: str | int | None = None,
) -> EntryStream:
    """Read files, tables or arrays. Without `need_values`, read only the pairs of ids."""
    return EntryStream(source, options, need_values, memory)
