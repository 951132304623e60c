"""Users' row and column ids, and their positions in the matrix."""

import datetime
import math
import re
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_numpy, to_strings, whole
from bigtrace.errors import InputError
from bigtrace.id_index import Growing, IntIndex, StringIndex

_CANONICAL = re.compile(r"0|-?[1-9][0-9]{0,18}")
# A whole number written as a float. `12e3` is left out: it is more often a code than a number.
WHOLE_FLOAT = r"-?(?:0|[1-9][0-9]*)(?:\.0+|(?:\.[0-9]+)?[eE]\+[0-9]{1,3})"
_WHOLE_FLOAT = re.compile(WHOLE_FLOAT)
# Text that a spreadsheet would run, or that our readers would trim or take for an integer. It is
# written after an apostrophe, and so is such text that already has some, so that one always goes.
_BLANK = r"\s\pZ\v\x1c-\x1f\x{85}\x{feff}"
_FLOAT = WHOLE_FLOAT.replace(r"\.", "[.,]")
GUARDED = rf"(?s)^'*(?:[=+\-@＝＋－＠{_BLANK}].*|.*[{_BLANK}]|{_FLOAT})$"
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
MAX_IDS = 2**31 - 1


def id_text(value: Any) -> str | None:
    """The text of one id, in which 5 and 5.0 are "5". None for a missing id."""
    if isinstance(value, str) or value is None:
        return value
    if isinstance(value, pa.Scalar):
        return _from_arrow(pa.repeat(value, 1)).cast(pa.string())[0].as_py()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, _TIMES):
        return None if value != value else _from_arrow(_one_time(value))[0].as_py()
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real | Decimal):
        if value != value:
            return None
        if math.isfinite(value) and value == math.floor(value):
            return str(math.floor(value))
        if isinstance(value, Decimal) and value.is_finite():
            return f"{value:f}".rstrip("0")  # A column pads its decimals to one length.
        if isinstance(value, np.floating):
            return str(float(value))
    # These are pandas' missing values, known by name so as not to import it.
    return None if type(value).__name__ in ("NAType", "NaTType") else str(value)


def _one_time(value: Any) -> pa.Array:
    if isinstance(value, np.generic):
        return _numpy_times(np.array([value]))
    # Left to itself, Arrow drops pandas' nanoseconds.
    if getattr(value, "nanosecond", 0):
        return pa.array([value], pa.timestamp("ns", pa.scalar(value).type.tz))
    return pa.array([value], pa.duration("ns") if getattr(value, "nanoseconds", 0) else None)


def _numpy_times(times: np.ndarray) -> pa.Array:
    """Arrow takes no unit coarser than a second."""
    return pa.array(times.astype(np.promote_types(times.dtype, f"{times.dtype.char}8[s]")))


def _time_text(times: pa.Array) -> pa.Array:
    """One text for one moment, whatever its unit. A midnight without a zone is just its date."""
    if pa.types.is_duration(times.type):
        return times.cast(pa.duration("ns")).cast(pa.string())
    text = pc.replace_substring_regex(times.cast(pa.string()), r"(\.\d*[1-9])0*|\.0+", r"\1")
    return pc.replace_substring_regex(text, " 00:00:00$", "")


def plain_integer(text: str) -> str:
    """Rewrite a whole number written as a float, such as 1.0e+02. Leave other text alone."""
    if _WHOLE_FLOAT.fullmatch(text):
        number = Decimal(text)
        if number == number.to_integral_value() and number.adjusted() < 19:
            return str(int(number))
    return text


def as_ids(ids: Any) -> pa.Array:
    """One id or many, of any type, as int64 or strings. A missing id becomes null."""
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return _from_arrow(whole(ids))
    if hasattr(ids, "__array__"):
        if type(ids).__name__ == "Series" and hasattr(ids, "to_arrow"):
            return _from_arrow(from_polars(ids))
        # A nullable integer column would reach numpy as floats, which cannot hold long ids.
        array = np.asarray(ids).ravel()
        if array.dtype.kind in "iu" or (array.dtype.kind == "f" and not np.isnan(array).any()):
            return _from_arrow(to_arrow(array.astype(array.dtype.newbyteorder("="), copy=False)))
        if array.dtype.kind in "mM" and array.size:
            return _from_arrow(_numpy_times(array))
        ids = ids.to_list() if hasattr(ids, "to_list") else array.tolist()
    elif isinstance(ids, str | bytes | pa.Scalar) or not hasattr(ids, "__iter__"):
        ids = [ids]
    items = list(ids)
    if all(type(item) is int and abs(item) < 2**63 for item in items):
        return to_arrow(np.array(items, np.int64))
    texts = [id_text(item) for item in items]
    if any(isinstance(item, str) for item in items) or not all(map(_is_int64, texts)):
        return to_strings(texts)
    return to_strings(texts).cast(pa.int64())


def from_polars(series: Any) -> pa.Array:
    """A polars series as Arrow, or as text if Arrow lacks its type."""
    if str(series.dtype) in ("Object", "Int128", "UInt128"):
        return to_strings([id_text(item) for item in series.to_list()])
    return whole(series.to_arrow())


def _is_int64(text: str | None) -> bool:
    return text is not None and bool(_CANONICAL.fullmatch(text)) and -(2**63) <= int(text) < 2**63


def _from_arrow(ids: pa.Array) -> pa.Array:
    kind = ids.type
    if pa.types.is_run_end_encoded(kind):
        return _from_arrow(pc.run_end_decode(ids))
    if pa.types.is_dictionary(kind):
        return _from_arrow(ids.dictionary).take(ids.indices)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        try:
            return ids.cast(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if not pa.types.is_integer(kind):
                return to_strings([id_text(item) for item in ids.to_pylist()])
    if pa.types.is_nested(kind):
        raise InputError(f"ids must be numbers or text, not {kind}")
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name.startswith("pandas."):
        return to_strings([id_text(item) for item in kind.to_pandas_dtype().__from_arrow__(ids)])
    if not isinstance(kind, pa.BaseExtensionType) and not pa.types.is_interval(kind):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return _time_text(ids) if pa.types.is_temporal(kind) else ids.cast(pa.string())
    return to_strings([id_text(item) for item in ids.to_pylist()])


class IdMap:
    """Distinct ids in position order: int64, or strings."""

    def __init__(self, ids: np.ndarray | pa.Array) -> None:
        self.arrow = as_ids(ids)

    def __len__(self) -> int:
        return len(self.arrow)

    def __reduce__(self) -> tuple[Any, ...]:
        return IdMap, (self.arrow,)

    def to_numpy(self) -> np.ndarray:
        if self.arrow.type == pa.int64():
            return to_numpy(self.arrow)
        return np.array(self.arrow.to_pylist(), dtype=str)

    def take(self, positions: Any) -> pa.Array:
        return self.arrow.take(to_arrow(np.asarray(positions, np.int64).ravel()))

    def find(self, ids: Any) -> np.ndarray:
        """The position of each id, or -1. 5, 5.0 and "5" find each other; "007" is not 7."""
        wanted = as_ids(ids)
        if wanted.type == pa.int64() and self.arrow.type == pa.int64():
            positions = self._integers.find(to_numpy(wanted))
        else:
            distinct = wanted.dictionary_encode()
            found = np.append(self._find_text(distinct.dictionary.cast(pa.string())), -1)
            positions = found[to_numpy(distinct.indices)]
        positions = positions.astype(np.int64)
        if wanted.null_count:
            positions[to_numpy(wanted.is_null())] = -1
        return positions

    def in_own_type(self, ids: Any) -> pa.Array:
        """Ids as this map would hold them. Among integers, one that is not whole becomes null."""
        ids = as_ids(ids)
        if ids.type == self.arrow.type or self.arrow.type != pa.int64():
            return ids.cast(self.arrow.type)
        plain = [text and plain_integer(text) for text in ids.to_pylist()]
        return to_strings([text if _is_int64(text) else None for text in plain]).cast(pa.int64())

    def union(self, ids: Any) -> tuple["IdMap", np.ndarray]:
        """This sorted map with more ids, sorted, and the new position of each of its own."""
        given = ids.arrow if isinstance(ids, IdMap) else as_ids(ids)
        more = self.in_own_type(given)
        if more.null_count:
            odd = given.filter(more.is_null())[0].as_py()
            raise InputError(f"{odd!r} cannot be added to ids of type {self.arrow.type}")
        more = more.filter(to_arrow(self.find(more) < 0)).unique()
        if not len(more):
            return self, np.arange(len(self))
        joined = pa.concat_arrays([self.arrow, more])
        order = pc.sort_indices(joined)
        return IdMap(joined.take(order)), np.argsort(to_numpy(order))[: len(self)]

    def _find_text(self, texts: pa.Array) -> np.ndarray:
        if self.arrow.type != pa.int64():
            found = self._strings.find(texts)
            return np.where(found < 0, -1, self._string_positions[found]) if len(self) else found
        plain = [plain_integer(text) for text in texts.to_pylist()]
        valid = np.array([_is_int64(text) for text in plain], bool)
        keys = np.array([int(t) if ok else 0 for t, ok in zip(plain, valid, strict=True)], np.int64)
        return np.where(valid, self._integers.find(keys), -1)

    @cached_property
    def _integers(self) -> IntIndex:
        index = IntIndex()
        index.add(to_numpy(self.arrow))
        return index

    @cached_property
    def _strings(self) -> StringIndex:
        index = StringIndex()
        self._string_positions = np.argsort(index.find(self.arrow, add=True), kind="stable")
        return index


class IdEncoder:
    """Numbers ids as they stream past. Batches of integers and of strings may be mixed."""

    def __init__(self) -> None:
        self._integers, self._strings = IntIndex(), StringIndex()
        # Each index counts from zero; these turn its codes into the shared provisional ones.
        self._integer_codes, self._string_codes = Growing(np.int32), Growing(np.int32)

    def __len__(self) -> int:
        """The number of provisional codes so far."""
        return len(self._integer_codes.values) + len(self._string_codes.values)

    def encode(self, ids: pa.Array) -> np.ndarray:
        """Provisional int32 codes of ids that hold no nulls."""
        ids = as_ids(ids)
        if ids.type == pa.int64():
            codes = self._integers.encode(to_numpy(ids))
            self._extend(self._integer_codes, len(self._integers.keys.values))
            mixed = len(self._string_codes.values) > 0
            return self._integer_codes.values.take(codes) if mixed else codes
        distinct = ids.dictionary_encode()
        codes = self._strings.find(distinct.dictionary, add=True)
        self._extend(self._string_codes, len(self._strings.keys))
        return self._string_codes.values.take(codes).take(to_numpy(distinct.indices))

    def _extend(self, codes: Growing, count: int) -> None:
        end = len(self) + count - len(codes.values)
        if end > MAX_IDS:
            raise InputError(f"there are more than {MAX_IDS:,} distinct ids on one side")
        codes.append(np.arange(len(self), end, dtype=np.int32))

    def finish(self) -> tuple[IdMap, np.ndarray]:
        """The sorted ids, and the position of each provisional code among them."""
        ids = to_arrow(self._integers.keys.values)
        if len(self._string_codes.values):
            ids = pa.concat_arrays([ids.cast(pa.string()), self._strings.keys.cast(pa.string())])
        order = pc.sort_indices(ids)
        ids = ids.take(order)
        # 5 from one batch and "5" from another are one id.
        first = np.ones(len(ids), bool)
        first[1:] = to_numpy(pc.not_equal(ids[1:], ids[:-1]))
        codes = np.concatenate([self._integer_codes.values, self._string_codes.values])
        positions = np.empty(len(codes), np.int32)
        positions[codes[to_numpy(order)]] = np.cumsum(first) - 1
        return IdMap(ids.filter(to_arrow(first))), positions
