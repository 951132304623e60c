"""Data frames taken apart into a matrix, and put together again as the kind that they were."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, whole
from bigtrace.errors import InputError, warn
from bigtrace.io.readers import ReadOptions, names
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.table import shorten

_NUMERIC = (
    pa.types.is_floating,
    pa.types.is_integer,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_null,
)


class Frame:
    """Columns by position. One that is not of numbers, or has no blanks, is never touched."""

    def __init__(self, table: Any, titles: list[Any], options: ReadOptions) -> None:
        self._table, self._titles = table, [str(title) for title in titles]
        self._columns: dict[int, pa.Array] = {}
        others, indexes = [], self._indexes()
        for at in range(len(titles)):
            column = self._column(at)
            if self._titles[at] in indexes or (
                at == 0 and self._names_rows(column, options.row_names)
            ):
                continue
            if _is_numeric(column):
                self._columns[at] = column
            else:
                others.append(shorten(self._titles[at], 40))
        if not self._columns:
            raise InputError("the table has no columns of numbers")
        if others:
            more = f" and {len(others) - 3:,} more" if len(others) > 3 else ""
            listed = ", ".join(others[:3]) + more
            warn(f"columns that do not hold numbers are left as they are: {listed}")
        self.names = [self._titles[at] for at in self._columns]
        numbers = NumberReader("the table", options)
        self.values = np.empty((len(table), len(self.names)), order="F")
        for k, column in enumerate(self._columns.values()):
            self.values[:, k] = numbers.read(column)[0]
        for row, k in np.argwhere(np.isinf(self.values))[:1]:
            place = f"row {row + 1}: the value in {shorten(self.names[k], 40)}"
            raise InputError(f"the table, {place} is infinite")

    def _names_rows(self, column: pa.Array | None, told: bool | None) -> bool:
        if told is not None:
            return told
        if column is None or not _is_numeric(column):
            return True
        whole_numbers = pa.types.is_integer(column.type) and names.is_label(self._titles[0])
        return whole_numbers and pc.count_distinct(column).as_py() == len(column)

    def rebuilt(self, filled: np.ndarray) -> Any:
        gaps = np.isnan(self.values).sum(axis=0)
        changed = {
            at: filled[:, k].astype(np.float32 if column.type == pa.float32() else np.float64)
            for k, (at, column) in enumerate(self._columns.items())
            if gaps[k]
        }
        return self._with(changed)

    def _indexes(self) -> list[Any]:
        return []

    def _column(self, at: int) -> pa.Array | None:
        raise NotImplementedError

    def _with(self, changed: dict[int, np.ndarray]) -> Any:
        raise NotImplementedError


class _Arrow(Frame):
    def _indexes(self) -> list[Any]:
        return (self._table.schema.pandas_metadata or {}).get("index_columns", [])

    def _column(self, at: int) -> pa.Array | None:
        return whole(self._table.column(at))

    def _with(self, changed: dict[int, np.ndarray]) -> Any:
        table, fields, arrays = self._table, list(self._table.schema), list(self._table.columns)
        for at, values in changed.items():
            arrays[at] = to_arrow(values)
            fields[at] = fields[at].with_type(arrays[at].type)
        metadata = table.schema.metadata
        if notes := table.schema.pandas_metadata:
            # From these, pandas would try to make the filled values whole numbers again.
            stale = {self._titles[at] for at in changed}
            notes["columns"] = [c for c in notes["columns"] if c.get("field_name") not in stale]
            metadata[b"pandas"] = json.dumps(notes).encode()
        return type(table).from_arrays(arrays, schema=pa.schema(fields, metadata))


def _is_numeric(column: pa.Array | None) -> bool:
    return column is not None and any(test(column.type) for test in _NUMERIC)


class _Pandas(Frame):
    def _column(self, at: int) -> pa.Array | None:
        series = self._table.iloc[:, at]
        cells = np.asarray(series) if "Sparse" in str(series.dtype) else series
        try:
            return whole(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            return None

    def _with(self, changed: dict[int, np.ndarray]) -> Any:
        import pandas as pd

        table, columns = self._table, {}
        for at, (_, series) in enumerate(table.items()):
            columns[at] = series.reset_index(drop=True)
            if at in changed:
                kind = series.dtype if series.dtype.kind == "f" else None
                columns[at] = pd.Series(changed[at], dtype=kind)
        result = pd.DataFrame(columns)
        result.index, result.columns, result.attrs = table.index, table.columns, table.attrs
        return result


class _Polars(Frame):
    def _column(self, at: int) -> pa.Array | None:
        return whole(self._table.to_series(at).to_arrow())

    def _with(self, changed: dict[int, np.ndarray]) -> Any:
        import polars as pl

        return self._table.with_columns(pl.Series(self._titles[at], changed[at]) for at in changed)


def library_of(table: Any) -> str | None:
    """Told by its type's module, so that none is imported to ask."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(table).__mro__}
    return next((name for name in ("dask", "pandas", "polars") if name in libraries), None)


def open_frame(table: Any, options: ReadOptions) -> Frame | None:
    """None unless it is a pandas, polars or Arrow table in memory."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return _Arrow(table, table.schema.names, options)
    kind = {"pandas": _Pandas, "polars": _Polars}.get(library_of(table) or "")
    return kind(table, list(table.columns), options) if kind and hasattr(table, "columns") else None
