"""Data frames, taken apart into a matrix, and put together again as the kind that they were."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings, whole
from bigtrace.errors import InputError
from bigtrace.imputation.roles import Column, Role
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.source import (
    COLUMN_OPTIONS,
    Source,
    as_text,
    profile_of,
    refuse_infinite,
    warn_of_idle_options,
)
from bigtrace.imputation.survey import is_whole
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.table import sample_rows, shorten
from bigtrace.spelling import option

_NUMERIC = (
    pa.types.is_floating,
    pa.types.is_integer,
    pa.types.is_decimal,
    pa.types.is_boolean,
    pa.types.is_null,
)


class Frame(Source):
    """Columns by position. One that is not of numbers, or has no blanks, is never touched."""

    def __init__(
        self, table: Any, titles: list[Any], reading: ReadOptions, settings: Settings
    ) -> None:
        warn_of_idle_options(reading, (*COLUMN_OPTIONS, "decimal"), "a data frame")
        self._table, self._titles = table, [str(title) for title in titles]
        self._arrays = [self._column(at) for at in range(len(titles))]
        self._assign([self._describe(at, reading) for at in range(len(titles))], reading, settings)
        numbers = NumberReader("the table", reading)
        values = np.empty((len(table), len(self.numbers)), order="F")
        for k, column in enumerate(self.numbers):
            cells = self._arrays[column.position]
            values[:, k], bad = numbers.read(cells)
            if bad is not None and bad.any():
                row = int(bad.argmax())
                raise InputError(
                    f"the table, row {row + 1}: the value {shorten(str(cells[row]), 40)} in "
                    f"{column.title} is not a number; if it stands for a blank, give it as "
                    f"{option('missing')}"
                )
        refuse_infinite(values, self.numbers)
        others = {column.position: self._arrays[column.position] for column in self.others}
        self._rows = Rows(values, others, self._labels(others))

    def _describe(self, at: int, reading: ReadOptions) -> Column:
        """The column, with the role that its type implies."""
        cells, name = self._arrays[at], self._titles[at]
        first = cells[: sample_rows(len(self._titles))]
        if pa.types.is_boolean(first.type):
            first = first.cast(pa.int8())
        text = as_text(first).to_pylist()
        role: Role = "number" if any(test(cells.type) for test in _NUMERIC) else "text"
        if name in self._indexes():
            role = "id"
        elif pa.types.is_temporal(cells.type):
            role = "date"
        elif role == "text" and set(text) & set(reading.sentinels):
            # It was the marks for blanks that made text of this column.
            role = "number"
        return Column(at, name, profile_of(text, reading), role)

    def __iter__(self) -> Iterator[Rows]:
        return self._rows.blocks()

    def rebuilt(self, filled: np.ndarray, rounded: np.ndarray, added: dict[str, np.ndarray]) -> Any:
        """A copy with these values and `added` columns. `rounded` columns keep an integer type."""
        changed = {}
        for k in np.flatnonzero(np.isnan(self._rows.values).any(axis=0)).tolist():
            at = self.numbers[k].position
            kind, values = self._arrays[at].type, filled[:, k]
            if rounded[k] and pa.types.is_integer(kind) and is_whole(values).all():
                own = values.astype(np.int64).astype(kind.to_pandas_dtype())
                changed[at] = own if (own == values).all() else values.astype(np.int64)
            else:
                changed[at] = values.astype(np.float32 if kind == pa.float32() else np.float64)
        return self._with(changed, added)

    def _indexes(self) -> list[Any]:
        return []

    def _column(self, at: int) -> pa.Array:
        raise NotImplementedError

    def _with(self, changed: dict[int, np.ndarray], added: dict[str, np.ndarray]) -> Any:
        raise NotImplementedError


class _Arrow(Frame):
    def _indexes(self) -> list[Any]:
        return (self._table.schema.pandas_metadata or {}).get("index_columns", [])

    def _column(self, at: int) -> pa.Array:
        return whole(self._table.column(at))

    def _with(self, changed: dict[int, np.ndarray], added: dict[str, np.ndarray]) -> Any:
        table, fields, arrays = self._table, list(self._table.schema), list(self._table.columns)
        for at, values in changed.items():
            arrays[at] = to_arrow(values)
            fields[at] = fields[at].with_type(arrays[at].type)
        arrays += map(to_arrow, added.values())
        fields += [pa.field(name, pa.float64()) for name in added]
        metadata = table.schema.metadata
        if notes := table.schema.pandas_metadata:
            # From these, pandas would try to make the filled values whole numbers again.
            stale = {self._titles[at] for at in changed}
            notes["columns"] = [c for c in notes["columns"] if c.get("field_name") not in stale]
            metadata[b"pandas"] = json.dumps(notes).encode()
        return type(table).from_arrays(arrays, schema=pa.schema(fields, metadata))


class _Pandas(Frame):
    def _column(self, at: int) -> pa.Array:
        series = self._table.iloc[:, at]
        cells = np.asarray(series) if "Sparse" in str(series.dtype) else series
        try:
            return whole(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, TypeError, ValueError, OverflowError):
            # Cells of several types, such as numbers and "-". Their text is all that is needed.
            blank = series.isna().tolist()
            return to_strings([None if b else str(c) for c, b in zip(series, blank, strict=True)])

    def _with(self, changed: dict[int, np.ndarray], added: dict[str, np.ndarray]) -> Any:
        import pandas as pd

        table, columns = self._table, {}
        for at, (_, series) in enumerate(table.items()):
            columns[at] = series.reset_index(drop=True)
            if at in changed:
                kind = series.dtype if series.dtype.kind == changed[at].dtype.kind else None
                columns[at] = pd.Series(changed[at], dtype=kind)
        result = pd.DataFrame(columns)
        result.index, result.columns, result.attrs = table.index, table.columns, table.attrs
        return result.assign(**added)


class _Polars(Frame):
    def _column(self, at: int) -> pa.Array:
        series = self._table.to_series(at)
        if series.dtype.is_object():
            return to_strings([None if cell is None else str(cell) for cell in series])
        return whole(series.to_arrow())

    def _with(self, changed: dict[int, np.ndarray], added: dict[str, np.ndarray]) -> Any:
        import polars as pl

        columns = {self._titles[at]: values for at, values in changed.items()} | added
        return self._table.with_columns(pl.Series(*column) for column in columns.items())


def library_of(table: Any) -> str | None:
    """Told by its type's module, so that none is imported to ask."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(table).__mro__}
    return next((name for name in ("dask", "pandas", "polars") if name in libraries), None)


def open_frame(table: Any, reading: ReadOptions, settings: Settings) -> Frame | None:
    """None unless it is a pandas, polars or Arrow table in memory."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return _Arrow(table, table.schema.names, reading, settings)
    kind = {"pandas": _Pandas, "polars": _Polars}.get(library_of(table) or "")
    if kind is None or not hasattr(table, "columns"):
        return None
    return kind(table, list(table.columns), reading, settings)
