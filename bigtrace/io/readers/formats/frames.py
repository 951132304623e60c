"""Sources that are Python objects: tables of any library, and arrays."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.errors import InputError
from bigtrace.ids import from_polars, id_text
from bigtrace.io.dask_frames import Partitions, is_dask_frame
from bigtrace.io.readers.formats.columnar import ColumnTable, arrow_table, step_for
from bigtrace.io.readers.formats.matrices import ArrayMatrix, SparseMatrix
from bigtrace.io.readers.table import SAMPLE_ROWS, Matrix, Table
from bigtrace.spelling import option

NAME = "the table"


def open_object(source: Any) -> Table | Matrix:
    """Libraries are told by their types' modules, so that none is imported to ask."""
    if isinstance(source, Table | Matrix):
        return source
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if hasattr(source, "tocoo"):
        return SparseMatrix(source)
    if type(source).__name__ == "Series":
        source = source.to_frame()
    if is_dask_frame(source):
        return _dask_table(source)
    if "pandas" in libraries:
        return _pandas_table("pandas", source, lambda: [source])
    if "polars" in libraries:
        return _polars_table(source)
    if isinstance(source, pa.Table | pa.RecordBatch):
        return arrow_table(NAME, "Arrow", source.schema, lambda at: [[source[i] for i in at]])
    if isinstance(source, Mapping):
        return column_table([str(name) for name in source], list(source.values()))
    if isinstance(source, np.ndarray) and source.dtype.names:
        return column_table(list(source.dtype.names), [source[n] for n in source.dtype.names])
    if isinstance(source, pa.Array | pa.ChunkedArray):
        return column_table(None, [source])
    if hasattr(source, "__arrow_c_stream__"):
        return _stream_table(pa.RecordBatchReader.from_stream(source))
    if isinstance(source, list | tuple):
        return _rows(source)
    if hasattr(source, "__array__"):
        array = np.asanyarray(source)
        if (
            array.ndim == 2
            and array.dtype.kind in "OU"
            and any(isinstance(c, str) for c in array[:1].flat)
        ):
            return column_table(None, list(np.asarray(array).T))
        return ArrayMatrix(array)
    raise InputError(
        f"cannot read a {type(source).__name__}; give a path, a table, an array or a sparse array"
    )


def _column(cells: Any) -> pa.Array:
    """One column as Arrow. A column of mixed types becomes text."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        return cells
    if hasattr(cells, "to_arrow"):
        return from_polars(cells)
    if type(cells) is np.ndarray and cells.dtype.kind in "biuf" and cells.dtype.isnative:
        return to_arrow(cells)
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        if not any(isinstance(cell, list) for cell in cells):
            return to_strings([id_text(cell) for cell in cells])
        lists = [cell if isinstance(cell, list) else [cell] for cell in cells]
        return pa.array([[id_text(item) for item in items] for items in lists])


def column_table(names: list[str] | None, columns: list[Any]) -> Table:
    shapes = {
        getattr(c, "shape", None) or (len(c),) if hasattr(c, "__len__") else () for c in columns
    }
    if len(shapes) != 1 or len(next(iter(shapes))) != 1:
        raise InputError("the table's columns must be sequences of one length")
    arrays = [_column(column) for column in columns]
    return ColumnTable(NAME, "columns", names, len(arrays), lambda at: [[arrays[i] for i in at]])


def _rows(rows: Sequence[Any]) -> Table | Matrix:
    """Dicts and tuples are records, and lists of numbers are the rows of a matrix."""
    if isinstance(rows[0], Mapping):
        names = list(dict.fromkeys(name for row in rows for name in row))
        return column_table(list(map(str, names)), [[row.get(n) for row in rows] for n in names])
    if len({len(row) if hasattr(row, "__len__") else None for row in rows}) > 1:
        raise InputError(
            "the table's rows must all have the same length; "
            f"if each is a list of items, say {option('layout', 'lists')}"
        )
    if isinstance(rows[0], tuple):
        fields = list(getattr(rows[0], "_fields", [])) or None
        return column_table(fields, [list(column) for column in zip(*rows, strict=True)])
    array = np.array(rows)
    return open_object(np.array(rows, object) if array.dtype.kind == "U" else array)


def _pandas_table(format: str, model: Any, frames: Any) -> Table:
    """`frames()` gives data frames like `model`. An index that says anything goes last."""
    index = model.index
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    levels = [] if counts and index.name is None else list(index.names)
    names = [id_text(name) or "" for name in [*model.columns, *levels]]
    own = len(model.columns)

    def read(columns: list[int]) -> Iterator[list[pa.Array]]:
        step = step_for(len(columns))
        for frame in frames():
            for start in range(0, len(frame), step):
                part = frame.iloc[start : start + step]
                cells = [
                    series for _, series in part.iloc[:, [c for c in columns if c < own]].items()
                ]
                cells += [part.index.get_level_values(c - own) for c in columns if c >= own]
                yield [_column(np.asarray(c) if "Sparse" in str(c.dtype) else c) for c in cells]

    table = ColumnTable(NAME, format, names, len(names), read)
    table.index = own if len(levels) == 1 else None
    table.pivoted = (
        any(name is not None for name in model.columns.names) and table.index is not None
    )
    table.forget_default_names()
    return table


def _dask_table(frame: Any) -> Table:
    model, partitions = frame._meta, Partitions(frame)
    # Each partition counts its rows from 0 again, so such an index names nothing.
    if model.index.name is None and model.index.dtype.kind in "iu" and not frame.known_divisions:
        model = model.reset_index(drop=True)
    return _pandas_table("Dask", model, lambda: partitions)


def _polars_table(frame: Any) -> Table:
    names = list(frame.collect_schema())

    def read(columns: list[int]) -> Iterator[list[Any]]:
        step = step_for(len(columns))
        if not hasattr(frame, "collect"):
            parts = frame.iter_slices(step)
        elif hasattr(frame, "collect_batches"):
            parts = frame.collect_batches(chunk_size=step)
        else:
            parts = frame.collect().iter_slices(step)
        return ([from_polars(part.to_series(at)) for at in columns] for part in parts)

    table = ColumnTable(NAME, "polars", names, len(names), read)
    table.forget_default_names()
    return table


def _stream_table(reader: pa.RecordBatchReader) -> Table:
    """A stream can be read only once, so the batches that are sampled are kept for the reading."""
    held: list[pa.RecordBatch] = []
    for batch in reader:
        held.append(batch)
        if sum(map(len, held)) >= SAMPLE_ROWS:
            break

    def read(columns: list[int]) -> Iterator[list[pa.Array]]:
        return ([batch.column(at) for at in columns] for batch in chain(held, reader))

    return arrow_table(NAME, "Arrow", reader.schema, read)
