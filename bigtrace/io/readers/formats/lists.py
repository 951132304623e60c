"""One list of items for each row, as a table of pairs. A list is a line of text, or a cell."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_numpy, to_strings
from bigtrace.errors import InputError
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.infer.header import is_comment
from bigtrace.io.readers.infer.roles import given_roles
from bigtrace.io.readers.labels import plain_integers
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.profile import COUNTER_ROWS, is_number, is_word, steps
from bigtrace.io.readers.sources.records import SPACES, Splitter
from bigtrace.io.readers.sources.text import Text, first_lines
from bigtrace.io.readers.table import SAMPLE_ROWS, Fault, Piece, Table, shorten
from bigtrace.spelling import option

_LABEL = r"^([^\s:,;|]+):\s+"
_BRACKETS = r"""^\s*\[\s*['"]?|['"]?\s*\]\s*$"""
# An id, and then all of its items in one field: in quotes, in brackets, or as 1 2 or a|b.
_ONE_CELL = re.compile(
    rb'^[^\r\n,;\t]+[,;\t] *(?:"[^"]*[,;| ][^"]*"|"?\[.*\]"?|\d+(?: \d+)+|[^,;\t\n]+\|.+)\s*$',
    re.MULTILINE,
)
# A line of more than two fields.
_LONGER = re.compile(rb'^(?:[^\r\n,;\t"\[]*[,;\t]){2}|"[,;\t].*[,;\t]', re.MULTILINE)


class ListTable(Table):
    """Two columns: a row's id, or else its number from `first_row` on, and one of its items."""

    width = 2
    # What the lines hold, in words.
    description: str
    first_row = next_row = 0

    def _numbered(self, positions: np.ndarray) -> pa.Array:
        if len(positions):
            self.next_row = self.first_row + int(positions[-1]) + 1
        return to_arrow(self.first_row + positions.astype(np.int64))

    def _pairs(self, source: Piece, owners: np.ndarray, rows: pa.Array, items: pa.Array) -> Piece:
        """`owners` has each item's position among the lines of `source` and their `rows`."""
        columns = {0: rows.take(to_arrow(owners)), 1: items}
        piece = Piece(source.lines[owners], lambda at: source.text(owners[at]), columns)
        piece.broken = source.broken
        for at, cells in columns.items():
            if cells.type == pa.int64() and not cells.null_count:
                piece.parsed[at] = cells
            elif self.written and cells.type == pa.string():
                piece.parsed[at] = plain_integers(cells)
        return piece


def _flatten(lists: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Each item that is not blank, and the position of its list."""
    owners = np.repeat(np.arange(len(lists)), to_numpy(pc.list_value_length(lists)))
    items = lists.flatten()
    keep = to_numpy(items.is_valid())
    if items.type == pa.string():
        items = pc.utf8_trim_whitespace(items)
        keep = to_numpy(pc.binary_length(items)) > 0
    return owners[keep], items.filter(to_arrow(keep))


def has_lists_in_cells(head: bytes) -> bool:
    """Whether text is an ordinary table of two columns, whose second holds the lists."""
    head = first_lines(head, SAMPLE_ROWS)
    return bool(_ONE_CELL.search(head)) and not _LONGER.search(head)


class LineLists(ListTable):
    """Text with a list on each line, which may start with its row's id or with its length."""

    format, unit, written = "text", "line", True
    options_used = Table.options_used | {"delimiter", "encoding", "header", "skip_lines"}

    def __init__(self, text: Text, options: ReadOptions) -> None:
        self.name, self.notes, self._text = text.name, text.notes, text
        self._start = (options.skip_lines or 0) + 1
        text.skip(self._start - 1)
        lines = [line.decode() for line in first_lines(text.head, SAMPLE_ROWS).splitlines()]
        skip = next((k for k, s in enumerate(lines) if s.strip() and not is_comment(s)), len(lines))
        filled = [line.strip() for line in lines[skip:] if line.strip()]
        self._colons = bool(filled) and all(re.match(_LABEL, f"{line} ") for line in filled)
        self._delimiter = options.delimiter or _delimiter(filled)
        self._splitter = Splitter(self._delimiter)
        rows = [[cell for cell in self._fields(line) if cell] for line in filled]
        rows = [row for row in rows if row]
        if options.header or (options.header is None and _is_header(rows)):
            skip, rows = skip + 1, rows[1:]
        self._start += skip
        lengths = {len(row) for row in rows}
        counts = len(lengths) > 1 and all(row[0] == str(len(row) - 1) for row in rows)
        self._counted = counts and not (options.row_names or self._colons)
        self._labelled = options.row_names
        if self._labelled is None:
            tabbed = self._delimiter in ",;|" and all("\t" in line for line in filled)
            self._labelled = self._colons or tabbed or (not counts and self._starts_with_ids(rows))
        start = "its row id" if self._labelled else "its length" if self._counted else ""
        self.description = (
            f"A list of items on each line{f', after {start}' if start else ''}"
            f"{'' if self._labelled else '; the rows are numbered from 0'}"
        )

    def _starts_with_ids(self, rows: list[list[str]]) -> bool:
        firsts = [row[0] for row in rows]
        if not all(map(is_number, firsts)):
            return not set(firsts) & {item for row in rows for item in row[1:]}
        if len(set(firsts)) < len(firsts):
            return False
        if steps(firsts) or len(firsts) >= 2 * COUNTER_ROWS or not firsts:
            return True
        raise InputError(
            f"{self.name}: the first number on each line, such as {shorten(firsts[0])}, may be "
            f"the row's id or an item; say which with {option('row_names', True)} or "
            f"{option('row_names', False)}"
        )

    def _fields(self, line: str) -> list[str]:
        line = re.sub(_LABEL, "\\1\t", f"{line} ") if self._colons else line
        if self._delimiter not in (SPACES, "\t"):
            line = line.replace("\t", self._delimiter)
        return [cell.strip() for cell in self._splitter.split(line) or [line]]

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        for chunk in self._text.chunks(self._start):
            lines = [line.decode() for line in chunk.data.splitlines()]
            fields = [[] if is_comment(line) else self._fields(line) for line in lines]
            source = Piece(chunk.line + np.arange(len(lines)), lines.__getitem__)
            rows = self._numbered(source.lines - self._start)
            if self._labelled:
                rows = to_strings([row[0] if row else "" for row in fields])
            if self._labelled or self._counted:
                for at, row in enumerate(fields):
                    if self._counted and any(row) and row[0] != str(sum(map(bool, row)) - 1):
                        reason = "the first number is not the length of the list"
                        source.broken.append(Fault(chunk.line + at, reason, lines[at]))
                        row.clear()
                    del row[:1]
            ends = to_arrow(np.cumsum([0, *map(len, fields)], dtype=np.int32))
            cells = to_strings([cell for row in fields for cell in row])
            owners, items = _flatten(pa.ListArray.from_arrays(ends, cells))
            yield self._pairs(source, owners, rows, items)


def _delimiter(lines: list[str]) -> str:
    """Tabs if a line has several, or else the most common mark, or else spaces."""
    if any(line.count("\t") > 1 for line in lines):
        return "\t"
    counts = {mark: sum(line.count(mark) for line in lines) for mark in ",;|"}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else SPACES


def _is_header(rows: list[list[str]]) -> bool:
    if len(rows) < 2 or not all(map(is_word, rows[0])):
        return False
    numbers = all(is_number(row[-1]) for row in rows[1:])
    return numbers or (names.is_label(rows[0][0]) and names.is_label(rows[0][-1]))


class CellLists(ListTable):
    """A table with a column of lists, which are typed or are text such as [1, 2] or a|b."""

    def __init__(self, table: Table, row: int | None, items: int) -> None:
        self._table, self._row, self._items = table, row, items
        self.name, self.format, self.unit = table.name, table.format, table.unit
        self.written = table.written or not table.holds_lists(items)
        rows = "rows numbered from 0" if row is None else f"row ids in {table.title(row)}"
        self.description = f"Lists of items in {table.title(items)}, and {rows}"
        text = "".join(table.sample(items))
        self._separator = next((mark for mark in "|;," if mark in text), " ")

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        done = 0
        for piece in self._table.pieces([self._items, *([] if self._row is None else [self._row])]):
            lists = piece.column(self._items)
            if not pa.types.is_nested(lists.type):
                text = pc.replace_substring_regex(lists.cast(pa.string()), _BRACKETS, "")
                lists = pc.split_pattern_regex(text, rf"""['"]?\s*[{self._separator}]\s*['"]?""")
            if self._row is None:
                rows = self._numbered(done + np.arange(len(piece)))
            else:
                rows = piece.column(self._row)
                rows = rows.cast(pa.string()) if self.written else rows
            done += len(piece)
            owners, items = _flatten(lists)
            yield self._pairs(piece, owners, rows, items)


def as_lists(table: Table, options: ReadOptions) -> ListTable | None:
    """The table's lists as pairs, if it plainly has nothing else or the options say so."""
    if isinstance(table, ListTable):
        return table
    if options.layout not in (None, "lists") or not (options.layout or table.width <= 2):
        return None
    given = given_roles(table, options)
    columns = [at for at in range(table.width) if at != given.get("row")]

    def bracketed(at: int) -> bool:
        cells = table.profiles[at].filled
        return bool(cells) and all(cell[0] + cell[-1] == "[]" for cell in cells)

    found = [at for at in columns if table.holds_lists(at) or bracketed(at)]
    if not (found or options.layout):
        return None
    if "col" in given:
        found = [given["col"]]
    elif not found and table.width <= 2:
        found = [at for at in columns if at != table.index][-1:]
    rest = [given["row"]] if "row" in given else [at for at in columns if at not in found]
    if len(rest) > 1 and table.names:
        rest = names.best(table.names, "row", rest) or rest
    if len(found) != 1 or len(rest) > 1:
        raise table.refusal(
            "cannot tell which column holds the lists and which their rows' ids",
            f"say so with {option('col')} and {option('row')}",
        )
    return CellLists(table, rest[0] if rest and options.row_names is not False else None, found[0])
