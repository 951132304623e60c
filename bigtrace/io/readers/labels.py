"""Cells as ids, which stay as they were written."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import string_bytes, to_arrow, to_numpy, to_strings
from bigtrace.errors import warn
from bigtrace.ids import GUARDED, WHOLE_FLOAT, as_ids, plain_integer
from bigtrace.io.readers.numbers import PROBE, matches
from bigtrace.io.readers.options import MAX_ID_BYTES
from bigtrace.io.readers.table import shorten

# A spreadsheet shows a number of 12 digits or more like this, and saves what it shows.
_ROUNDED = r"^\d[.,]\d{1,5}E\+(?:1[1-9]|[2-9]\d)$"
# Whole numbers below this are exact in float64.
_EXACT = 2.0**53


def plain_integers(text: pa.Array) -> pa.Array | None:
    """Text as int64, if every cell is exactly how that integer is printed."""
    try:
        text[:PROBE].cast(pa.int64())
        numbers = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    if text.null_count:
        return None
    # Arrow also takes 007, -0 and 0x1F. Each of those starts with a sign or a zero.
    offsets, data = string_bytes(text)
    doubtful = np.flatnonzero(data.take(offsets[:-1]) <= ord("0"))
    if len(doubtful):
        rows = to_arrow(doubtful)
        if not numbers.take(rows).cast(pa.string()).equals(text.take(rows)):
            return None
    return numbers


def trimmed(text: pa.Array) -> pa.Array:
    """Without padding, or the apostrophe that keeps a cell from being run, trimmed or changed."""
    marked, plain = pc.starts_with(text, "'"), pc.utf8_trim_whitespace(text)
    if not marked.true_count:
        return plain
    marked = pc.and_(marked, pc.match_substring_regex(text, GUARDED))
    return pc.if_else(marked, pc.utf8_slice_codeunits(text, 1), plain)


def join_ids(parts: list[pa.Array]) -> pa.Array:
    if len({part.type for part in parts}) > 1:
        parts = [part.cast(pa.string()) for part in parts]
    return pa.concat_arrays(parts)


class IdReader:
    """Reads one column of ids.

    In written text, 1.0 is the id 1 if the column holds nothing but whole numbers. Among codes
    such as 250.0 and 250.01 it stays as it is.
    """

    def __init__(self, place: str, written: bool) -> None:
        self._place, self._written = place, written
        self._all_whole, self._rewriting = True, False

    def read(
        self, cells: pa.Array, parsed: pa.Array | None = None
    ) -> tuple[pa.Array, dict[str, np.ndarray]]:
        """The ids, and for each thing wrong with any of them, a mask."""
        self._before = cells, self._all_whole, self._rewriting
        self._ids, faults = (parsed, {}) if parsed is not None else self._checked(cells)
        return self._ids, faults

    def only(self, keep: np.ndarray) -> pa.Array:
        """Some of the last ids, as if the other rows had never been there.

        A word in a row that is left out must not turn a column of integers into text.
        """
        if self._ids.type == pa.int64():
            return self._ids.filter(to_arrow(keep))
        cells, self._all_whole, self._rewriting = self._before
        return self._checked(cells.filter(to_arrow(keep)))[0]

    def _checked(self, cells: pa.Array) -> tuple[pa.Array, dict[str, np.ndarray]]:
        faults: dict[str, np.ndarray] = {}
        ids = self._from_text(cells, faults) if self._written else as_ids(cells)
        if ids.type == pa.string():
            lengths = np.diff(string_bytes(ids)[0])
            faults["is missing"] = (lengths == 0) | to_numpy(ids.is_null())
            faults[f"is longer than the limit of {MAX_ID_BYTES:,} bytes"] = lengths > MAX_ID_BYTES
        elif ids.null_count:
            faults["is missing"] = to_numpy(ids.is_null())
        return ids, {reason: mask for reason, mask in faults.items() if mask.any()}

    def _from_text(self, cells: pa.Array, faults: dict[str, np.ndarray]) -> pa.Array:
        text = pc.utf8_trim_whitespace(cells)
        filled = np.diff(string_bytes(text)[0]) > 0
        if not filled.any():
            return pa.nulls(len(text), pa.int64())
        if not filled.all():
            ids, inner = self._checked(cells.filter(to_arrow(filled)))
            spread = np.maximum(np.cumsum(filled) - 1, 0)
            faults |= {reason: mask[spread] & filled for reason, mask in inner.items()}
            return pc.if_else(
                to_arrow(filled), ids.take(to_arrow(spread)), pa.nulls(1, ids.type)[0]
            )
        if (numbers := plain_integers(text)) is not None:
            return numbers
        if np.any(string_bytes(text)[1] == ord("+")):
            faults["has been rounded by a spreadsheet"] = matches(text, _ROUNDED)
        if self._all_whole or self._rewriting:
            text = self._without_floats(text)
        if text.type == pa.string() and (marked := pc.starts_with(cells, "'")).true_count:
            return pc.if_else(marked, trimmed(cells), text)
        return text

    def _without_floats(self, text: pa.Array) -> pa.Array:
        if not self._rewriting and not np.any(np.isin(string_bytes(text)[1], (43, 44, 46))):
            self._all_whole = bool(pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))).as_py())
            return text
        pointed = pc.replace_substring(text, ",", ".")
        # With a comma, 1,000 may be a thousand.
        whole = matches(pointed, rf"^(?:-?\d+|{WHOLE_FLOAT})$") & ~matches(text, r",\d{3}$")
        if whole.all() and not matches(text, r"^-?0\d|^-0$").any():
            floats = to_numpy(pointed.cast(pa.float64()))
            if np.all((np.abs(floats) < _EXACT) & (floats == np.rint(floats))):
                self._rewriting = True
                return to_arrow(floats.astype(np.int64))
        if not whole.all() and not self._rewriting:
            self._all_whole = False
            return text
        pairs = zip(text.to_pylist(), pointed.to_pylist(), whole, strict=True)
        cells = [plain_integer(dotted) if ok else cell for cell, dotted, ok in pairs]
        odd = next((cell for cell in cells if not re.fullmatch(r"-?\d+", cell)), None)
        if odd is not None and not self._rewriting:
            self._all_whole = False
            return text
        if odd is not None and self._all_whole:
            self._all_whole = False
            message = f"ids such as 1.0 are read as integers, though {shorten(odd)} is not one"
            warn(f"{self._place}: {message}")
        self._rewriting = True
        text = to_strings(cells)
        return numbers if (numbers := plain_integers(text)) is not None else text
