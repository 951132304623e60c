"""Tables of typed columns, and the files that hold them: Parquet and Arrow."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from bigtrace.arrays import is_list, to_arrow, to_strings, whole
from bigtrace.errors import InputError, warn
from bigtrace.io.readers.labels import plain_integers
from bigtrace.io.readers.table import (
    Piece,
    Table,
    check_width,
    piece_rows,
    sample_rows,
    typed_piece,
)

# Gives the columns at some positions, a stretch of rows at a time, from the start of the table.
Read = Callable[[list[int]], Iterable[Sequence[Any]]]

# Each column of a piece costs a call, so the pieces of a wide table are larger.
WIDE_PIECE_CELLS, WIDE_PIECE_ROWS = 1 << 20, 4096
# What Parquet buffers for all its columns together, in place of a whole row group.
PARQUET_BUFFER_BYTES = 4 << 20


def step_for(width: int) -> int:
    return max(piece_rows(width), min(WIDE_PIECE_ROWS, WIDE_PIECE_CELLS // width))


class ColumnTable(Table):
    def __init__(
        self, name: str, format: str, names: list[str] | None, width: int, read: Read
    ) -> None:
        check_width(name, width)
        self.name, self.format, self.names, self.width = name, format, names, width
        self._read = read
        self._first: list[list[pa.Array]] | None = None

    def forget_default_names(self) -> None:
        """Programs number the columns of a table that had no header."""
        own = [name for at, name in enumerate(self.names or []) if at != self.index]
        for prefix, origin in (("", 0), ("f", 0), ("_c", 0), ("column_", 0), ("column_", 1)):
            if own == [f"{prefix}{at + origin}" for at in range(len(own))] and not self.pivoted:
                self.names = None

    def sample(self, position: int) -> list[str]:
        wanted = sample_rows(self.width)
        if self._first is None:
            self._first = []
            for columns in self._read(list(range(self.width))):
                self._first.append([whole(column[:wanted]) for column in columns])
                if sum(len(part[0]) for part in self._first) >= wanted:
                    break
        return [cell for part in self._first for cell in _texts(part[position])][:wanted]

    def holds_lists(self, position: int) -> bool:
        self.sample(position)
        return any(is_list(part[position].type) for part in self._first or [])

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        wanted = sorted({*ids, *others}) or list(range(self.width))
        start, step, self._first = 0, step_for(len(wanted)), None
        for columns in self._read(wanted):
            for at in range(0, len(columns[0]), step):
                part = [whole(column[at : at + step]) for column in columns]
                yield typed_piece(dict(zip(wanted, part, strict=True)), start)
                start += len(part[0])


def _texts(column: pa.Array) -> list[str]:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary.take(column.indices)
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    try:
        return [(cell or "").strip() for cell in column.cast(pa.string()).to_pylist()]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return [f"<{column.type} {at}>" for at in range(len(column))]


@contextmanager
def _damage(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        reason = str(error).partition("\n")[0]
        raise InputError(f"{name} is damaged or cut short: {reason}") from error


def arrow_table(
    name: str, format: str, schema: pa.Schema, read: Read, keys: dict[str, str] | None = None
) -> ColumnTable:
    """A table with the columns that are not stored in it: pandas' range and partitions' keys."""
    names, index, pivoted = list(schema.names), None, False
    made: list[Callable[[int, int], pa.Array]] = []
    try:
        notes = json.loads((schema.metadata or {}).get(b"pandas", b"{}"))
        indexes = notes.get("index_columns", [])
        pivoted = any(level["name"] for level in notes.get("column_indexes", []))
        if len(indexes) == 1 and isinstance(span := indexes[0], dict):
            first, step = int(span["start"]), int(span["step"])
            if span["name"] is not None or (first, step) != (0, 1):
                index = len(names)
                names.append(str(span["name"] or ""))
                made.append(lambda a, b: to_arrow(first + step * np.arange(a, b)))
        elif len(indexes) == 1:
            index = names.index(indexes[0])
    except (ValueError, LookupError, TypeError, AttributeError):
        pass  # The notes are stale, as when another program has dropped a column.
    for key, text in (keys or {}).items():
        if key not in names:
            names.append(key)
            made.append(_constant(text))

    def read_all(columns: list[int]) -> Iterator[list[Any]]:
        stored, start = [at for at in columns if at < len(schema)], 0
        with _damage(name):
            for part in read(stored or [0]):
                stop = start + len(part[0])
                extra = [made[at - len(schema)](start, stop) for at in columns[len(stored) :]]
                yield [*part[: len(stored)], *extra]
                start = stop

    table = ColumnTable(name, format, names, len(names), read_all)
    table.index, table.pivoted = index, pivoted
    table.forget_default_names()
    return table


def _constant(text: str) -> Callable[[int, int], pa.Array]:
    cell = to_strings([None if text == "__HIVE_DEFAULT_PARTITION__" else text])
    cell = number if (number := plain_integers(cell)) is not None else cell
    return lambda start, stop: cell.take(to_arrow(np.zeros(stop - start, np.int32)))


def _partition_keys(path: str) -> dict[str, str]:
    folders = (folder.partition("=") for folder in re.split(r"[/\\]", path)[:-1])
    return {unquote(key): unquote(value) for key, equals, value in folders if equals}


def _load_pandas_types(name: str, schema: pa.Schema) -> bool:
    """Let Arrow know pandas' periods and intervals, which it would give as bare numbers."""
    kinds = {f.name: (f.metadata or {}).get(b"ARROW:extension:name", b"") for f in schema}
    columns = [column for column, kind in kinds.items() if kind.startswith(b"pandas.")]
    if columns:
        try:
            import_module("pandas.core.arrays.arrow.extension_types")
        except ImportError:
            warn(f"{name}: {columns[0]!r} is read as plain numbers, since pandas is not installed")
    return bool(columns)


def open_parquet(name: str, file: Any) -> ColumnTable:
    import pyarrow.parquet as pq

    with _damage(name):
        metadata = pq.read_metadata(file)
        if _load_pandas_types(name, metadata.schema.to_arrow_schema()):
            metadata = pq.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()
    if len(set(schema.names)) < len(schema):
        raise InputError(f"{name} has several columns of one name")

    def read(columns: list[int]) -> Iterator[list[pa.Array]]:
        names = [schema.field(at).name for at in columns]
        buffer = max(4096, PARQUET_BUFFER_BYTES // len(names))
        parquet = pq.ParquetFile(file, metadata=metadata, buffer_size=buffer, pre_buffer=False)
        for batch in parquet.iter_batches(step_for(len(names)), columns=names, use_threads=False):
            yield [batch.column(column) for column in names]

    return arrow_table(name, "Parquet", schema, read, _partition_keys(name))


def open_arrow(name: str, file: Any, *, streamed: bool) -> ColumnTable:
    def batches() -> tuple[pa.Schema, Iterable[pa.RecordBatch]]:
        file.seek(0)
        serial = pa.ipc.IpcReadOptions(use_threads=False)
        if streamed:
            reader = pa.ipc.open_stream(file, options=serial)
            return reader.schema, reader
        reader = pa.ipc.open_file(file, options=serial)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))

    def read(columns: list[int]) -> Iterator[list[pa.Array]]:
        return ([batch.column(at) for at in columns] for batch in batches()[1])

    with _damage(name):
        _load_pandas_types(name, batches()[0])
        schema = batches()[0]
    return arrow_table(name, "Arrow", schema, read, _partition_keys(name))
