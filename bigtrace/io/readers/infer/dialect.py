"""Finding the delimiter of a text file."""

import re
from collections import Counter

from bigtrace.io.readers.profile import is_number
from bigtrace.io.readers.sources.records import SPACES, Splitter

# A tie goes to the earlier: commas and spaces are the likeliest to be part of a field.
DELIMITERS = {
    "::": "::",
    "\t": "tabs",
    ";": "semicolons",
    "|": "pipes",
    ",": "commas",
    SPACES: "spaces",
}
_LINES, _CHARACTERS = 200, 200_000
# A delimiter is on nearly all lines, but a tiny file may be half title.
_LEAST_SHARE, _NEARLY_ALL = 0.4, 0.9


def declared_delimiter(first_line: bytes) -> str | None:
    """The delimiter in a first line such as `sep=;`, which Excel reads."""
    found = re.fullmatch(rb'"?sep=([\t -~])"?[,;]*', first_line.rstrip(b"\r\n"), re.IGNORECASE)
    return found[1].decode() if found else None


def find_delimiter(head: bytes) -> str:
    """The one that cuts lines into equal numbers of fields, and lays most numbers bare."""
    scores, common = {}, set()
    lines, size = [], 0
    for line in head.splitlines(keepends=True):
        if line.strip() and not line.startswith((b"# ", b"% ")):
            lines.append(line)
            size += len(line)
        if len(lines) >= _LINES or (size > _CHARACTERS and len(lines) > 2):
            break
    data = b"".join(lines)
    for delimiter in DELIMITERS:
        if delimiter != SPACES and delimiter.encode() not in data:
            continue
        rows = [record.fields or [] for record in Splitter(delimiter).records(data, 1)]
        widths = Counter(len(row) for row in reversed(rows) if len(row) > 1)
        if not widths or widths.total() < _LEAST_SHARE * len(rows):
            continue
        if widths.total() >= _NEARLY_ALL * len(rows):
            common.add(delimiter)
        width = widths.most_common(1)[0][0]
        rows = [row[:100] for row in rows if len(row) == width]
        if delimiter == SPACES and _splits_words(rows, common - {SPACES}):
            continue
        numbers = sum(is_number(cell.strip()) for row in rows for cell in row)
        scores[delimiter] = (numbers, len(rows))
    return max(scores, key=scores.__getitem__, default=",")


def _splits_words(rows: list[list[str]], others: set[str]) -> bool:
    """Whether the spaces are within the fields of a file that has another delimiter."""
    cells = (cell for row in rows for cell in row if not is_number(cell))
    return "\t" in others or any(other in cell for cell in cells for other in others)
