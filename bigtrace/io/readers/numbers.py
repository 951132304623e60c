"""Cells as numbers, with their decimal mark and their ways of being missing."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import string_bytes, to_arrow, to_numpy, to_strings
from bigtrace.errors import InputError
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.profile import MISSING, narrowed
from bigtrace.io.readers.table import shorten
from bigtrace.spelling import option

# Arrow builds an error for every cell that it cannot cast, so a few cells are tried first.
PROBE = 64

_SPACES = r" '’\x{a0}\x{202f}"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _grouped(mark: str) -> str:
    """Numbers with this decimal mark, whose thousands may be set apart by the other."""
    other = "," if mark == "." else "."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)"
    return rf"^[+-]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)$"


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(text, pattern))


def plain_floats(text: pa.Array) -> pa.Array | None:
    """Text as float64, if all of it is empty or in the notation of programs."""
    offsets, _ = string_bytes(text)
    filled = offsets[1:] > offsets[:-1]
    if not filled.all():
        text = pc.if_else(to_arrow(filled), text, pa.nulls(1, pa.string())[0])
    try:
        text[:PROBE].cast(pa.float64())
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def sentinel_numbers(options: ReadOptions) -> list[float]:
    parsed = (plain_floats(to_strings([text.replace(",", ".")])) for text in options.sentinels)
    return [float(to_numpy(number)[0]) for number in parsed if number is not None]


def as_floats(values: np.ndarray, sentinels: list[float]) -> np.ndarray:
    """Float64, with NaN for the sentinels. They are compared in the values' own precision."""
    floats = values.astype(np.float64, copy=False)
    for sentinel in sentinels:
        with np.errstate(over="ignore"):
            floats = np.where(values == sentinel, np.nan, floats)
    return floats


class NumberReader:
    """Reads one table's numbers. The first one that shows a decimal mark settles it for all."""

    def __init__(self, name: str, options: ReadOptions, continental: bool = False) -> None:
        self._name, self._continental = name, continental
        self.mark = options.decimal
        self._sentinels = sentinel_numbers(options)
        self._missing = to_strings([*MISSING, *(text.lower() for text in options.sentinels)])

    def read(
        self, cells: pa.Array, parsed: pa.Array | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The values, NaN where missing or bad, and a mask of the bad ones if there can be any."""
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary.take(cells.indices)
        kind, bad = cells.type, None
        if pa.types.is_floating(kind):
            values = to_numpy(cells)
        elif pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
            values = to_numpy(cells.cast(pa.float64(), safe=False))
        elif pa.types.is_decimal(kind):
            # Through text, since Arrow's own cast can be off in the last place.
            values = to_numpy(cells.cast(pa.string()).cast(pa.float64()))
        else:
            try:
                text = cells.cast(pa.string())
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return np.full(len(cells), np.nan), to_numpy(cells.is_valid())
            values, bad = self._from_text(text, parsed)
        return as_floats(values, self._sentinels), bad

    def _from_text(
        self, text: pa.Array, parsed: pa.Array | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if parsed is None:
            parsed = plain_floats(text)
        if parsed is not None:
            points = self.mark != "." and bool(np.any(string_bytes(text)[1] == ord(".")))
            if points and self.mark is None and not self._continental:
                self.mark = "."
            if not points or self.mark == ".":
                return to_numpy(parsed), None
        # Ratings have few distinct values, so the patterns run on those alone.
        distinct = text.dictionary_encode(null_encoding="encode")
        words = pc.coalesce(distinct.dictionary, to_strings([""])[0])
        if string_bytes(words)[1].max(initial=0) > 127:
            words = to_strings([narrowed(word) for word in words.to_pylist()])
        words = pc.utf8_lower(pc.replace_substring(pc.utf8_trim_whitespace(words), "−", "-"))
        missing = to_numpy(pc.is_in(words, self._missing))
        mark = self.mark or self._settle(words.filter(to_arrow(~missing))) or "."
        good = matches(words, _grouped(mark)) & ~missing
        digits = words.filter(to_arrow(good))
        digits = pc.replace_substring_regex(digits, f"[{'.' if mark == ',' else ','}{_SPACES}]", "")
        values = np.full(len(words), np.nan)
        values[good] = to_numpy(pc.replace_substring(digits, ",", ".").cast(pa.float64()))
        codes = to_numpy(distinct.indices)
        return values[codes], ~(good | missing)[codes]

    def _settle(self, words: pa.Array) -> str | None:
        point, comma = matches(words, _grouped(".")), matches(words, _grouped(","))
        if np.any(point != comma):
            self.mark = "." if np.sum(point) >= np.sum(comma) else ","
        elif doubtful := words.filter(to_arrow(matches(words, _EITHER))).to_pylist():
            if self._continental or any("," in word for word in doubtful):
                raise InputError(
                    f"{self._name}: the mark in {shorten(doubtful[0])} may set apart decimals or "
                    f"thousands; give the decimal mark with {option('decimal', '.')} or "
                    f"{option('decimal', ',')}"
                )
            self.mark = "."
        return self.mark
