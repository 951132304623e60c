"""Writing tables and files whole or not at all, in forms that our readers take back unchanged."""

import bz2
import gzip
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import string_bytes, to_strings, whole
from bigtrace.errors import InputError, StorageError, import_extra
from bigtrace.ids import GUARDED

EXCEL_ROWS, EXCEL_COLUMNS, EXCEL_CELL = 1_048_576, 16_384, 32_767
# Excel keeps 15 digits of a number.
EXCEL_INTEGERS = 10**15
# Rows turned into text at once, so that a string array stays far below its 2 GB.
TEXT_ROWS = 1 << 16

_INTEGER = r"^-[0-9]+$"
_NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete and synced."""
    given = Path(path)
    if given.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if given.exists() and not given.is_file():
        with open(given, "wb") as device:  # such as a pipe, which must not be replaced
            yield device
        return
    target = given.resolve()
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.filename not in (None, str(partial)):
            raise
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _text(text: str) -> pa.Scalar:
    return to_strings([text])[0]


def _guard(column: pa.Array, harmless: str) -> pa.Array:
    risky = pc.match_substring_regex(column, GUARDED)
    risky = pc.and_not(risky, pc.match_substring_regex(column, harmless))
    return pc.if_else(risky, pc.binary_join_element_wise(_text("'"), column, _text("")), column)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


class TableWriter:
    """Takes a table in parts that all have the same columns."""

    # Whether the names of the columns are written, and the text that needs no apostrophe.
    header, harmless = True, _INTEGER

    def write(self, table: pa.Table) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Complete the file."""

    def release(self) -> None:
        """Let go of what is held, whether or not the file was completed."""


class _Delimited(TableWriter):
    """Quotes only where it must, which Arrow's CSV writer cannot do."""

    def __init__(self, file: Any, delimiter: str) -> None:
        self._file, self._delimiter, self._started = file, delimiter, False

    def write(self, table: pa.Table) -> None:
        if self.header and not self._started:
            names = self._fields(to_strings(table.column_names)).to_pylist()
            self._file.write((self._delimiter.join(names) + "\n").encode())
            self._started = True
        for batch in table.to_batches(TEXT_ROWS):
            fields = [self._fields(column) for column in batch.columns]
            lines = pc.binary_join_element_wise(
                *fields, _text(self._delimiter), null_handling="replace"
            )
            lines = pc.binary_join_element_wise(lines, _text(""), _text("\n"))
            self._file.write(string_bytes(lines)[1].tobytes())

    def _fields(self, column: pa.Array) -> pa.Array:
        text = column.cast(pa.string())
        if _is_number(column.type):
            return text
        text, quote = _guard(text, self.harmless), _text('"')
        # A spreadsheet may split at any of these, and would then run what follows.
        awkward = pc.match_substring_regex(text, r'[",;|\t\r\n]|::|^#')
        if not awkward.true_count:
            return text
        doubled = pc.replace_substring(text, '"', '""')
        return pc.if_else(
            awkward, pc.binary_join_element_wise(quote, doubled, quote, _text("")), text
        )


class _Parquet(TableWriter):
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._writer: Any = None

    def write(self, table: pa.Table) -> None:
        import pyarrow.parquet as pq

        if self._writer is None:
            self._writer = pq.ParquetWriter(self._file, table.schema)
        self._writer.write_table(table.cast(self._writer.schema))

    def finish(self) -> None:
        if self._writer is None:
            self.write(pa.Table.from_arrays([], names=[]))
        self._writer.close()

    def release(self) -> None:
        if self._writer is not None:
            with suppress(OSError):
                self._writer.close()


class _Workbook(TableWriter):
    def __init__(self, file: IO[bytes]) -> None:
        self._excel = import_extra("openpyxl", "excel")
        self._book = self._excel.Workbook(write_only=True)
        self._file, self._sheet, self._rows = file, self._book.create_sheet("Sheet1"), 0

    def write(self, table: pa.Table) -> None:
        rows = max(self._rows, self.header) + len(table)
        check_worksheet(rows, table.num_columns)
        if self.header and not self._rows:
            self._sheet.append(self._cells(to_strings(table.column_names)))
        self._rows = rows
        for batch in table.to_batches(max(1, TEXT_ROWS // table.num_columns)):
            for row in zip(*map(self._cells, batch.columns), strict=True):
                self._sheet.append(row)

    def _cells(self, column: pa.Array) -> list[Any]:
        # A worksheet has dates, but no time zones.
        naive = pa.types.is_timestamp(column.type) and column.type.tz is None
        if naive or pa.types.is_date(column.type):
            return (column.cast(pa.timestamp("us"), safe=False) if naive else column).to_pylist()
        if not _is_number(column.type):
            column = _guard(whole(column).cast(pa.string()), self.harmless)
        return [self._cell(value) for value in column.to_pylist()]

    def _cell(self, value: Any) -> Any:
        if isinstance(value, int) and abs(value) >= EXCEL_INTEGERS:
            value = str(value)
        if isinstance(value, float):
            if value != value:
                return None
            text, kind = repr(value), "n"  # openpyxl itself would keep only 16 digits
        elif isinstance(value, str):
            if len(value) > EXCEL_CELL or re.search(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", value):
                raise InputError(f"a worksheet cannot hold {value[:40]!r}; write .csv instead")
            text, kind = value, "s"
        else:
            return value
        cell = self._excel.cell.WriteOnlyCell(self._sheet, text)
        cell.data_type = kind
        return cell

    def finish(self) -> None:
        self._book.save(self._file)

    def release(self) -> None:
        if not self._sheet.closed:
            self._sheet.close()


def check_worksheet(rows: int, columns: int) -> None:
    if rows > EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise InputError(
            f"a worksheet holds {EXCEL_ROWS:,} rows and {EXCEL_COLUMNS:,} columns; "
            "write .csv or .parquet instead"
        )


def table_format(path: str | os.PathLike[str]) -> str:
    """What the suffix names: csv, tsv, parquet or xlsx."""
    name = Path(path).name.lower()
    suffix = Path(name.removesuffix(".gz").removesuffix(".bz2")).suffix
    if suffix in ("", ".csv", ".txt", ".tsv"):
        return "tsv" if suffix == ".tsv" else "csv"
    if not name.endswith((".parquet", ".pq", ".xlsx")):
        raise InputError(f"cannot write a table to {path}: use .csv, .tsv, .parquet or .xlsx")
    return "xlsx" if suffix == ".xlsx" else "parquet"


@contextmanager
def table_writer(
    path: str | os.PathLike[str] | None, *, header: bool = True, ids: bool = True
) -> Iterator[TableWriter]:
    """Write a table in the format that the suffix names. None or "-" is CSV on standard output.

    Without `ids`, text such as 1.0 need not read back as another id than 1, and is left bare.
    """
    with _open_writer(path) as writer:
        writer.header, writer.harmless = header, _INTEGER if ids else _NUMBER
        yield writer


@contextmanager
def _open_writer(path: str | os.PathLike[str] | None) -> Iterator[TableWriter]:
    if path is None or path == "-":
        sys.stdout.flush()
        yield _Delimited(sys.stdout.buffer, ",")
        sys.stdout.buffer.flush()
        return
    name, kind = Path(path).name.lower(), table_format(path)
    with ExitStack() as stack:
        file: Any = stack.enter_context(atomic_file(path))
        if name.endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        elif name.endswith(".bz2"):
            file = stack.enter_context(bz2.BZ2File(file, "wb"))
        writer: TableWriter
        if kind in ("csv", "tsv"):
            writer = _Delimited(file, "\t" if kind == "tsv" else ",")
        else:
            writer = _Workbook(file) if kind == "xlsx" else _Parquet(file)
        stack.callback(writer.release)
        yield writer
        writer.finish()
