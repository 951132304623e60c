"""Excel workbooks, as the text of their cells."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from itertools import chain, islice
from typing import Any

from bigtrace.errors import InputError, import_extra
from bigtrace.io.readers.infer.header import find_heading, is_comment, trim
from bigtrace.io.readers.options import MAX_LINE_BYTES, MAX_WORKBOOK_BYTES, ReadOptions
from bigtrace.io.readers.profile import is_number
from bigtrace.io.readers.table import (
    SAMPLE_CELLS,
    SAMPLE_ROWS,
    Fault,
    Piece,
    Table,
    shorten,
    text_piece,
)
from bigtrace.memory import format_bytes, parse_memory
from bigtrace.spelling import option

# Only the sheets are streamed. The rest, such as shared text, grows this much as Python objects.
HELD_GROWTH = 8
# A row is parsed whole, and its many small elements grow more than text does.
ROW_GROWTH = 32
_ROW_TAG = re.compile(rb"[<:]row[\s/>]")
_SCAN_BYTES = 1 << 16
# Cells held as Python objects at once.
_CELLS = 50_000

Rows = Iterator[tuple[int, list[str]]]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # They are about styles and extensions, which would be lost only in saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"{name} is damaged or not a workbook: {error}") from error


def _text(value: Any, mark: str) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value).replace(".", mark)
    if isinstance(value, datetime):  # A workbook holds a date as its midnight.
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def _rows(name: str, sheet: Any, options: ReadOptions, cleanup: ExitStack) -> Rows:
    """Each row's number and cells, down to the last row that holds anything."""
    # Some programs declare a wrong size, at which openpyxl would stop without a word.
    sheet.reset_dimensions()
    source = sheet.iter_rows(values_only=True)
    cleanup.callback(source.close)
    numbered = islice(enumerate(source, 1), options.skip_lines or 0, None)
    last = None
    while True:
        with _reading(name):
            block = list(islice(numbered, 16))
        if not block:
            return
        for number, values in block:
            cells = [_text(value, options.decimal or ".") for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield from ((blank, []) for blank in range((last or number) + 1, number))
                yield number, cells
                last = number


def _start(rows: Rows) -> list[tuple[int, list[str]]]:
    first, cells = [], 0
    for row in rows:
        first.append(row)
        cells += len(row[1])
        if len(first) >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(first) > 5):
            break
    return first


class SheetTable(Table):
    format, written = "Excel workbook", True
    options_used = Table.options_used | {"header", "skip_lines"}

    def __init__(self, name: str, title: str, rows: Rows, options: ReadOptions) -> None:
        self.name = name
        first = _start(rows)
        filled = [cells for _, cells in first if cells]
        # The table need not start in column A.
        self._left = min((next(i for i, c in enumerate(row) if c) for row in filled), default=0)
        self.width = max(map(len, filled), default=0) - self._left
        sample = [list(map(trim, self._fit(cells))) for _, cells in first]
        comments = [bool(row) and is_comment(row[0]) and not any(row[1:]) for row in sample]
        heading = find_heading(name, sample, comments, options)
        self.names, self.width = heading.names, heading.width
        self.holds_numbers = any(is_number(cell) for row in sample for cell in row[1:])
        self._first = [row for row in sample[heading.start :] if any(row)]
        self._rows = chain(first[heading.start :], rows)
        self.notes = [f"sheet {shorten(title)}"]
        if heading.skipped:
            self.notes.append(f"skipped the rows down to row {first[heading.skipped - 1][0]}")

    def _fit(self, cells: list[str]) -> list[str]:
        inside = cells[self._left : self._left + self.width]
        return inside + [""] * (self.width - len(inside))

    def sample(self, position: int) -> list[str]:
        return [row[position] for row in self._first]

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        while block := list(islice(self._rows, max(1, _CELLS // self.width))):
            rows, lines, texts, broken = [], [], [], []
            for number, cells in block:
                text = ", ".join(cells[:20])
                outside = any(cells[: self._left]) or len(cells) > self._left + self.width
                if outside and not ids:
                    broken.append(Fault(number, "there is a cell outside the table", text))
                else:
                    rows.append(self._fit(cells))
                    lines.append(number)
                    texts.append(text)
            yield text_piece(rows, lines, texts, broken)


def _check_size(name: str, archive: zipfile.ZipFile, memory: str | int | None) -> None:
    """zipfile gives no more of a member than is declared, so these sizes can be trusted."""
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if sum(sizes.values()) > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_WORKBOOK_BYTES >> 30} GiB; "
            "save it as CSV"
        )
    held = sum(size for part, size in sizes.items() if part.count("/") < 2)
    sheets = [part for part in sizes if re.fullmatch(r"xl/worksheets/[^/]+", part)]
    row = max((_longest_row(name, archive, part) for part in sheets), default=0)
    if (needed := HELD_GROWTH * held + ROW_GROWTH * row) > parse_memory(memory) / 2:
        raise InputError(
            f"the text in {name} needs {option('memory', format_bytes(2.1 * needed))}; "
            "or save it as CSV"
        )


def _longest_row(name: str, archive: zipfile.ZipFile, part: str) -> int:
    """In bytes of XML, roughly. Unpacking a sheet takes little time beside parsing it."""
    longest = length = 0
    with _reading(name), archive.open(part) as sheet:
        while block := sheet.read(_SCAN_BYTES):
            length = 0 if _ROW_TAG.search(block) else length + len(block)
            longest = max(longest, length)
            if length > MAX_LINE_BYTES:
                raise InputError(
                    f"{name} has a row longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
                )
    return longest


def open_workbook(
    name: str,
    file: Any,
    archive: zipfile.ZipFile,
    options: ReadOptions,
    memory: str | int | None,
    cleanup: ExitStack,
) -> Table:
    _check_size(name, archive, memory)
    excel = import_extra("openpyxl", "excel")
    with _reading(name):
        book = excel.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    cleanup.callback(book.close)
    titles = ", ".join(shorten(sheet.title) for sheet in book.worksheets[:10])
    which = InputError(f"{name} has the sheets {titles}; name one of them with {option('sheet')}")
    if options.sheet is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        sheets = [sheet for sheet in book.worksheets if sheet.title == options.sheet]
    if not sheets:
        raise which
    tables = (SheetTable(name, s.title, _rows(name, s, options, cleanup), options) for s in sheets)
    # A cover or a sheet of notes is passed over, if that leaves one choice.
    best: list[SheetTable] = []
    for table in tables:
        ranks = [(t.holds_numbers, t.width > 0) for t in (table, *best)]
        if not best or ranks[0] >= ranks[1]:
            best = [*best[:1], table] if best and ranks[0] == ranks[1] else [table]
    if len(best) > 1 and best[0].width:
        raise which
    return best[0]
