"""Delimited text. Regular chunks go through Arrow on threads, and the others line by line."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from bigtrace.arrays import to_numpy, to_strings, whole
from bigtrace.cores import available_cores
from bigtrace.errors import InputError
from bigtrace.io.readers.infer.dialect import DELIMITERS, declared_delimiter, find_delimiter
from bigtrace.io.readers.infer.header import find_heading, is_comment, trim
from bigtrace.io.readers.labels import plain_integers
from bigtrace.io.readers.numbers import plain_floats
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.sources.records import SPACES, Record, Splitter
from bigtrace.io.readers.sources.text import Chunk, Text, filled_lines, first_lines, smaller
from bigtrace.io.readers.table import (
    PIECE_CELLS,
    SAMPLE_CELLS,
    SAMPLE_ROWS,
    Fault,
    Piece,
    Table,
    check_width,
    piece_rows,
    text_piece,
)
from bigtrace.spelling import option

# The one thread that numbers the ids cannot keep up with more parsers than this.
MAX_THREADS = 3
# Rows held as Python objects at once.
SLOW_ROWS = 10_000
# A file in which this share of the lines have the wrong length is no table with a few bad rows.
MIN_UNEVEN_SHARE = 0.25
# Stands in for a delimiter of several characters, which Arrow does not take.
_UNIT = b"\x1f"


class DelimitedTable(Table):
    """Rows of `width` fields. `open_delimited` finds these settings in a file."""

    unit, written = "line", True
    options_used = Table.options_used | {"delimiter", "encoding", "header", "skip_lines"}

    def __init__(self, name: str, chunks: Iterable[Chunk], delimiter: str, width: int) -> None:
        self.name, self.width, self._chunks = name, width, chunks
        self.format = f"text with {DELIMITERS.get(delimiter, repr(delimiter))}"
        self.continental = delimiter == ";"
        self.first_rows: list[list[str]] = []
        self._splitter = Splitter(delimiter)

    def sample(self, position: int) -> list[str]:
        return [row[position] for row in self.first_rows]

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        held: list[bytes] = []
        line = 0
        # In a wide table, nearly every byte may be a cell.
        chunks = self._chunks if ids else smaller(self._chunks, PIECE_CELLS // 2)
        self.first_rows = self.first_rows[:3]
        for chunk, piece in _ahead(partial(self._quickly, ids, others), chunks):
            if piece is not None and not held:
                yield piece
                continue
            # A quoted field may run on from one chunk into the next.
            data, line, held = b"".join([*held, chunk.data]), chunk.line - len(held), []
            yield from self._slowly(self._splitter.records(data, line, held))
            line = chunk.line + chunk.count - len(held)
        yield from self._slowly(self._splitter.records(b"".join(held), line))

    def _slowly(self, records: Iterator[Record]) -> Iterator[Piece]:
        rows: list[list[str]] = []
        lines, texts, broken = [], [], []
        width, limit = self.width, min(SLOW_ROWS, piece_rows(self.width))
        for line, text, fields in records:
            if fields is None:
                broken.append(Fault(line, "a quote is never closed", text))
            elif len(fields) >= width and not "".join(fields[width:]).strip():
                rows.append(fields[:width])
                lines.append(line)
                texts.append(text)
            # A table copied from a README or a chat ends with its code fence.
            elif "".join(fields).strip() not in ("", "```"):
                broken.append(Fault(line, _miscount(len(fields), width), text))
            if len(rows) + len(broken) >= limit:
                yield text_piece(rows, lines, texts, broken)
                rows, lines, texts, broken = [], [], [], []
        if rows or broken:
            yield text_piece(rows, lines, texts, broken)

    def _quickly(self, ids: Sequence[int], others: Sequence[int], chunk: Chunk) -> Piece | None:
        """The chunk's rows, or None unless every line that is not empty is plainly one row."""
        data, delimiter = chunk.data, self._splitter.delimiter.encode()
        quotes = b'"' in data
        if quotes and not _plainly_quoted(data, delimiter):
            return None
        if quotes and not ids:
            if _UNIT in data:
                return None
            data, delimiter = _unquoted(data, delimiter), _UNIT
        elif delimiter == SPACES.encode():
            data = data if quotes else _single_spaces(data)
        elif len(delimiter) > 1:
            if _UNIT in data:
                return None
            data, delimiter = data.replace(delimiter, _UNIT), _UNIT
        texts = cache(chunk.data.splitlines)
        piece = Piece(np.empty(0), lambda row: texts()[lines[row] - chunk.line].decode())
        if ids:
            wanted = sorted({*ids, *others})
            table = _parse(data, delimiter.decode(), self.width, wanted, quotes)
            if table is None:
                return None
            size, piece.columns = len(table), dict(zip(wanted, map(whole, table), strict=True))
            piece.parsed = {at: plain_floats(piece.columns[at]) for at in others}
            piece.parsed |= {at: plain_integers(piece.columns[at]) for at in ids}
        else:
            rows = to_strings([line.decode() for line in data.splitlines() if line])
            cells = pc.split_pattern(rows, delimiter.decode(), max_splits=self.width)
            if np.any(np.diff(to_numpy(cells.offsets)) != self.width):
                return None
            size, piece.flat = len(rows), cells.flatten()
        lines = np.arange(chunk.line, chunk.line + size)
        piece.lines = lines = lines if size == chunk.count else filled_lines(chunk)
        return piece if len(lines) == size else None


def _miscount(fields: int, width: int) -> str:
    return f"there {'is 1 field' if fields == 1 else f'are {fields:,} fields'}, not {width:,}"


def _parse(
    data: bytes, delimiter: str, width: int, wanted: list[int], quotes: bool
) -> pa.Table | None:
    """Every field as text: left to infer types, Arrow would merge the ids 007 and 7."""
    names = [str(at) for at in range(width)]
    types = {names[at]: pa.string() for at in wanted}
    try:
        return csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter, quote_char='"' if quotes else False),
            csv.ConvertOptions(column_types=types, include_columns=list(types), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None


def _plainly_quoted(data: bytes, delimiter: bytes) -> bool:
    """Whether each field is quoted whole, on one line, or has no quote at all."""
    if len(delimiter) > 1:
        return False
    gap = rf"\x{delimiter[0]:02x}"
    bare = rf'[^"\r\n\t{gap}]+' if delimiter == SPACES.encode() else rf'[^"\r\n{gap}]*'
    field = rf'(?:"(?:[^"\r\n]|"")*"|{bare})'
    pattern = rf"^(?:(?:{field}(?:{gap}{field})*)?[\r\n])*$"
    return bool(pc.match_substring_regex(to_strings([data.decode()]), pattern).true_count)


def _unquoted(data: bytes, delimiter: bytes) -> bytes:
    """Plainly quoted lines without their quotes, and with `_UNIT` between the fields."""
    parts = data.split(b'"')
    # Every other part is outside the quotes. An empty one is the middle of a doubled quote.
    parts[0] = parts[0].replace(delimiter, _UNIT)
    parts[2::2] = [part.replace(delimiter, _UNIT) or b'"' for part in parts[2::2]]
    return b"".join(parts)


def _single_spaces(data: bytes) -> bytes:
    """Each run of spaces and tabs as one space, and none at the ends of a line."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    for side in (-1, 1):
        beside = np.roll(codes, side)
        spare = (codes == 32) & ((beside == 32) | (beside == 10) | (beside == 13))
        codes = codes[~spare] if spare.any() else codes
    return codes.tobytes()


def _ahead(
    work: Callable[[Chunk], Piece | None], chunks: Iterable[Chunk]
) -> Iterator[tuple[Chunk, Piece | None]]:
    threads = min(MAX_THREADS, available_cores())
    with ThreadPoolExecutor(threads, "bigtrace-parse") as pool:
        pending: deque[tuple[Chunk, Future[Piece | None]]] = deque()
        for chunk in chunks:
            pending.append((chunk, pool.submit(work, chunk)))
            if len(pending) > threads:
                chunk, future = pending.popleft()
                yield chunk, future.result()
        for chunk, future in pending:
            yield chunk, future.result()


def open_delimited(text: Text, options: ReadOptions) -> DelimitedTable:
    declared = declared_delimiter(first_lines(text.head, 1))
    skip = options.skip_lines or int(declared is not None)
    text.skip(skip)
    head = first_lines(text.head, SAMPLE_ROWS)
    delimiter = options.delimiter or declared or find_delimiter(head)
    splitter = Splitter(delimiter)
    records, rows, cells = [], [], 0
    for record in splitter.records(head, skip + 1):
        fields = record.fields or splitter.split(record.text.replace('"', "")) or []
        check_width(text.name, len(fields))
        records.append(record)
        rows.append(list(map(trim, fields)))
        cells += len(fields)
        if len(rows) >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(rows) > 5):
            break
    comments = [is_comment(record.text.replace("\t", "|")) for record in records]
    for row, comment in zip(rows, comments, strict=True):
        if comment and delimiter == SPACES:
            del row[0]
    heading = find_heading(text.name, rows, comments, options)
    if not heading.width:
        rest = text.chunks(skip + SAMPLE_ROWS + 1)
        if len(rows) >= SAMPLE_ROWS or any(chunk.data.strip() for chunk in rest):
            raise InputError(
                f"{text.name}: no table starts within {SAMPLE_ROWS:,} lines; "
                f"say where it does with {option('skip_lines')}"
            )
    start = skip + 1
    if heading.start:
        last = records[heading.start - 1]
        start = last.line + len(re.findall(r"\r\n?|\n", last.text)) + 1
    table = DelimitedTable(text.name, text.chunks(start), delimiter, heading.width)
    table.names, table.notes = heading.names, text.notes
    body = rows[heading.start :]
    table.first_rows = [row for row in body if len(row) == heading.width and any(row)]
    filled = [
        (r.line, row) for r, row in zip(records[heading.start :], body, strict=True) if any(row)
    ]
    odd = [(line, row) for line, row in filled if len(row) < table.width or any(row[table.width :])]
    if len(odd) >= max(2, MIN_UNEVEN_SHARE * len(filled)):
        table.uneven = f"line {odd[0][0]}: {_miscount(len(odd[0][1]), table.width)}"
    if heading.skipped:
        text.notes.append(f"skipped the lines down to line {records[heading.skipped - 1].line}")
    return table
