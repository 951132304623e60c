"""Cells of any type as numbers, dates, labels or lists. A cell that is none of these is blank.

A record given after the fit goes through the same functions as the table did, so the number 5, the
text "5" and the text "5.0" must all come out alike.
"""

from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import is_list, string_bytes, to_arrow, to_numpy, to_strings
from bigtrace.errors import InputError
from bigtrace.ids import as_ids
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.profile import MISSING
from bigtrace.io.readers.times import read_times

YEAR_FIRST = "year first"
# An ambiguous date such as 01/02/2024 takes the first of these that fits the most cells.
DATE_FORMATS = (
    *(YEAR_FIRST, "%Y-%m", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y"),
    *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y"),
)
# The separator of lists written as JSON or Python writes them, such as ['a', 'b'].
BRACKETS = "[]"

# "None" is a common name for a category, as in a column of allergies.
_BLANKS = to_strings(sorted(MISSING - {"none"}))
_UNITS = r"^[$€£¥]\s*|\s*[$€£¥%]$"
_BRACKETED = r"^[\[{].*[\]}]$"


def is_quantity(kind: pa.DataType) -> bool:
    types = pa.types
    return any(
        test(kind)
        for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_duration)
    )


def is_moment(kind: pa.DataType) -> bool:
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind)


def labels(cells: pa.Array) -> pa.Array:
    """Trimmed lower-case text in one Unicode form, with null for a blank."""
    if pa.types.is_nested(cells.type):
        return pa.nulls(len(cells), pa.string())
    distinct = as_ids(cells).dictionary_encode()
    text = distinct.dictionary.cast(pa.string())
    if string_bytes(text)[1].max(initial=0) > 127:
        text = to_strings([cell and normalize("NFKC", cell) for cell in text.to_pylist()])
    text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    text = pc.replace_substring_regex(text, r"^(-?\d+)\.0$", r"\1")
    text = pc.if_else(pc.is_in(text, _BLANKS), pa.nulls(1, pa.string())[0], text)
    return text.take(distinct.indices)


def numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Float64, with NaN for a blank. Text may have a currency or a percent sign."""
    if pa.types.is_duration(cells.type):
        per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
        return numbers(cells.cast(pa.int64()), decimal) / per_second
    if not (is_quantity(cells.type) or pa.types.is_boolean(cells.type)):
        cells = pc.replace_substring_regex(labels(cells), _UNITS, "")
    values = NumberReader("", ReadOptions(decimal=decimal)).read(cells)[0]
    return np.where(np.isfinite(values), values, np.nan)


def decimal_mark(text: pa.Array, continental: bool) -> str:
    """The mark that the labels show. If they show none, 1,234 is more than a thousand."""
    reader = NumberReader("", ReadOptions(), continental)
    try:
        reader.read(pc.replace_substring_regex(text, _UNITS, ""))
    except InputError:
        return "," if continental else "."
    return reader.mark or "."


def dates(cells: pa.Array, date_format: str) -> np.ndarray:
    """Seconds since 1970, with NaN for a blank. Dates with the year first are always read."""
    if is_moment(cells.type):
        seconds, blank = read_times(cells)
        return np.where(blank, np.nan, seconds)
    text = labels(cells)
    found = np.full(len(text), np.nan)
    if date_format != YEAR_FIRST:
        days = pc.replace_substring_regex(text, r"[ t]\d\d?:\d\d.*$", "")
        found = dates(pc.strptime(days, date_format, "s", error_is_null=True), YEAR_FIRST)
    # Only a year of four digits tells a date from a version number such as 1.2.3.
    found[~to_numpy(pc.match_substring_regex(text, r"\d{4}"))] = np.nan
    rows = np.flatnonzero(to_numpy(pc.match_substring_regex(text, r"^\d{4}[-/]\d\d[-/]\d\d")))
    seconds, blank = read_times(pc.utf8_upper(text.take(to_arrow(rows))))
    found[rows] = np.where(blank, np.nan, seconds)
    return found


def is_bracketed(text: pa.Array) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(text, _BRACKETED))


def items(cells: pa.Array, separator: str | None) -> tuple[np.ndarray, pa.Array]:
    """The row and label of each item that is not blank. With no separator a cell is one item."""
    if not is_list(cells.type):
        text = labels(cells)
        if separator == BRACKETS:
            text = pc.replace_substring_regex(text, r"""^[\[{]\s*['"]?|['"]?\s*[\]}]$""", "")
            cells = pc.split_pattern_regex(text, r"""['"]?\s*,\s*['"]?""")
        elif separator is not None:
            cells = pc.split_pattern(text, separator)
    rows = np.arange(len(cells))
    if is_list(cells.type):
        rows = np.repeat(rows, to_numpy(pc.list_value_length(cells)))
        text = labels(cells.flatten())
    elif separator is not None:
        text = labels(text)
    return rows[to_numpy(text.is_valid())], text.drop_null()
