"""Finding where a written table starts, and whether its first row names its columns."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from bigtrace.errors import InputError
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.profile import integers, is_number, is_word, steps
from bigtrace.io.readers.table import shorten
from bigtrace.spelling import option

Row = list[str]

# How far down a header is looked for, and how many rows show what the columns hold.
_TITLE_ROWS, _BODY_ROWS = 100, 200
_TELLING_COLUMNS = 200
_MOST = 0.6
_COMMENT = re.compile(r"[#%]+(?:\s|$)|%%|//\s|```")


class AmbiguousHeaderError(InputError):
    """The first row may be data or the names of the columns."""


@dataclass(frozen=True)
class Heading:
    """The data starts at row `start` of those given, after `skipped` rows and any names."""

    skipped: int
    start: int
    width: int
    names: list[str] | None


def trim(cell: str) -> str:
    """Spaces after an apostrophe's text may be part of a name; see `labels.trimmed`."""
    return cell if cell.startswith("'") else cell.strip()


def is_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def find_heading(name: str, rows: list[Row], comments: list[bool], options: ReadOptions) -> Heading:
    """`rows` are the table's first rows, trimmed. `comments` marks those that look like one."""
    real = [row for row, comment in zip(rows, comments, strict=True) if any(row) and not comment]
    if not real:
        return Heading(len(rows), len(rows), 0, None)
    width = Counter(map(len, reversed(real))).most_common(1)[0][0]
    body = [row for row in real if len(row) == width][-_BODY_ROWS:]
    numeric = _numeric_columns(body[1:] or body)

    first, header = None, None
    for at, row in enumerate(rows[:_TITLE_ROWS]):
        if _names_roles(row, options) and (len(row) == width or not comments[at]):
            header = at
            break
        if comments[at] or not any(row):
            continue
        if _names_numbers(row, width, numeric, body):
            header = at if header is None else header
        elif _is_data(row, width, numeric, body):
            first = at if first is None else first
            # A detail of the export, such as "Rows,252", is shorter than a row of data.
            if header is not None or sum(map(bool, row)) >= min(3, width):
                break
    if options.skip_lines is not None:
        first, header = 0, (0 if header == 0 else None)
    elif first is None:
        first = rows.index(real[0])
    if header is not None and options.header is False:
        first, header = min(header, first), None
    if header is None:
        corner = rows[first - 1] if first and not comments[first - 1] else []
        if len(corner) == width - 1 > 2 and steps(corner):
            header = first - 1
        elif options.header or (options.header is None and _numbers_as_names(name, rows[first:])):
            header = first
    if header is not None:
        return _headed(header, rows[header], width, body)
    # Without a header to say where the table starts, rows of blanks may be rows of a matrix.
    if not any(map(any, rows[:first])):
        first = 0
    return Heading(first, first, width, None)


def _numeric_columns(body: list[Row]) -> list[int]:
    return [
        at
        for at, cells in enumerate(zip(*body, strict=True))
        if (numbers := sum(map(is_number, cells))) and numbers >= sum(map(is_word, cells))
    ]


def _names_roles(row: Row, options: ReadOptions) -> bool:
    asked = (options.row, options.col, options.value, options.weight)
    given = {name.lower() for name in asked if isinstance(name, str) and not name.isdigit()}
    if given and given <= {cell.lower() for cell in row}:
        return True
    return not any(map(is_number, row[:50])) and names.roles_named(row[:50]) >= 2


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _names_numbers(row: Row, width: int, numeric: list[int], body: list[Row]) -> bool:
    """Whether the row has words above the columns of numbers."""
    if len(row) == width - 1 > 1:  # R writes no name above the row names.
        return all(map(is_word, row)) and bool(numeric) and _has_row_names(row, body)
    if len(row) != width:
        return False
    if not numeric:
        return _names_words(row, body)
    cells = [row[at] for at in numeric if at or row[0]]
    words = sum(map(is_word, cells))
    # A wide table may have a few columns with names such as 1984 or NA.
    if not words or words < (len(cells) if len(cells) < 4 else _MOST * len(cells)):
        return False
    # A row such as "u1,i7,oops" is a bad row, though it has a word above the only numbers.
    texts = sorted(set(range(width)) - set(numeric))[:2]
    alike = [
        is_word(row[at]) and any(_shape(row[at]) == _shape(r[at]) for r in body if r is not row)
        for at in texts
    ]
    return not (len(alike) == 2 and all(alike))


def _names_words(row: Row, body: list[Row]) -> bool:
    """Whether the row names columns of words, as "playlist,track" does above "p1,t7"."""
    below = [other for other in body if other is not row]
    if not all(row) or any(other[0] == row[0] for other in below):
        return False
    if names.rank(row[0], "row") is not None or any(map(names.is_key, row)):
        return True
    if any(other[at] == cell for other in below for at, cell in enumerate(row)):
        return False
    if not below and len(row) > 1 and names.is_label(row[0]):
        return True
    if any(map(names.is_id, row)) or (len(row) > 1 and names.is_pair(*row[:2])):
        return True
    coded = [all(re.search(r"\d", other[at]) for other in below) for at in range(len(row))]
    return len(below) > 2 and any(coded) and not re.search(r"\d", "".join(row))


def _is_data(row: Row, width: int, numeric: list[int], body: list[Row]) -> bool:
    """Whether to stop skipping here. A damaged first row must not pass for a title."""
    if is_number(row[0]):
        return True
    if row[0] and any(_shape(row[0]) == _shape(other[0]) for other in body if other is not row):
        return True
    if len(row) != width:
        return len(row) > 1 and is_number(row[-1])
    return sum(map(bool, row)) >= min(3, width) or any(
        not is_word(row[at]) for at in numeric if row[at]
    )


def _numbers_as_names(name: str, rows: list[Row]) -> bool:
    """Whether a first row of numbers holds the labels of the columns."""
    first, body = rows[0], [row for row in rows[1:_BODY_ROWS] if len(row) == len(rows[0])]
    if len(first) < 3 or not body or not all(first[1:]):
        return False
    if not first[0] or (is_word(first[0]) and names.is_label(first[0])):
        # A corner like this may also be an id that is missing, or a user called "user".
        labels = [row[0] for row in [first, *body] if any(row)]
        if len(set(labels)) < len(labels) or len(set(first)) < len(first):
            return False
        if not first[0] and any(not row[0] for row in body if any(row)):
            return False
        if len(first) > 3:
            return True
    elif first == [str(at) for at in range(len(first))]:  # As pandas names columns by default.
        if len(first) > 3 or all("." in row[2] for row in body):
            return True
        if body[0][0] == "0" and body[0][1] not in ("0", "1"):
            return False
    elif _stands_apart(first, body):
        if is_word(first[0]) and integers(first[1:]):
            return True
    else:
        rising = steps(first[1:]) if len(first) > 3 else set()
        if not rising or any(steps(row[1:]) for row in body):
            return False
        if len(rising) == 1 and is_word(first[0]) and len(body) > 2:
            return True
        if len(first) < 7 and len(rising) > 1:
            return False
    raise AmbiguousHeaderError(
        f"{name}: the first row, {shorten(', '.join(first[:12]))}, may be data or the names of "
        f"the columns; say which with {option('header', False)} or {option('header', True)}"
    )


def _stands_apart(first: Row, body: list[Row]) -> bool:
    """Whether most of a row's numbers differ from each other and lie beyond all those below."""

    def numbers(rows: list[Row]) -> list[float]:
        cells = (cell.replace(",", ".") for row in rows for cell in row[1:_TELLING_COLUMNS])
        return [float(cell) for cell in cells if re.fullmatch(r"-?\d+\.?\d*(e[+-]\d+)?", cell)]

    if len(first) < 4 or len(body) < 3 or len(set(first)) < len(first):
        return False
    own, below = numbers([first]), numbers(body[:50])
    low, high = min(below, default=-math.inf), max(below, default=math.inf)
    beyond = sum(not low <= number <= high for number in own)
    return beyond >= 3 and beyond > _MOST * len(own)


def _has_row_names(header: Row, body: list[Row]) -> bool:
    labels = [row[0] for row in body]
    if len(set(labels)) < len(labels):
        return False
    # Under "user,item,rating", the row "1,7,4,5" may as well have a decimal comma.
    return names.roles_named(header) < 2 or steps(labels) == {1} or len(labels) > 50


def _headed(at: int, header: Row, width: int, body: list[Row]) -> Heading:
    header = [re.sub(r"^[#%]+\s+", "", header[0]), *header[1:]]
    if len(header) > width and not any(header[width:]):
        header = header[:width]
    elif len(header) < width and not any(any(row[len(header) :]) for row in body):
        header = header + [""] * (width - len(header))
    elif len(header) == width - 1 and _has_row_names(header, body):
        header = ["", *header]
    return Heading(at, at + 1, len(header), header)
