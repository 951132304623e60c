"""Cells as times: numbers as they are, and dates as seconds since 1970."""

import math
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_numpy
from bigtrace.io.readers.labels import plain_integers

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_times(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The times as int64, and a mask of the cells that hold none."""
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    absent = to_numpy(cells.is_null())
    if pa.types.is_timestamp(cells.type):
        return to_numpy(cells.cast(pa.int64())) // _PER_SECOND[cells.type.unit], absent
    if pa.types.is_nested(cells.type):
        return np.zeros(len(cells), np.int64), np.ones(len(cells), bool)
    with suppress(pa.ArrowInvalid):
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return to_numpy(cells.cast(pa.int64())), absent
    text = cells.cast(pa.string())
    if (numbers := plain_integers(text)) is not None:
        return to_numpy(numbers), absent
    distinct = text.dictionary_encode(null_encoding="encode")
    if len(text) and "-" in (text[0].as_py() or ""):
        with suppress(pa.ArrowInvalid):
            return read_times(distinct.dictionary.cast(pa.timestamp("us")).take(distinct.indices))
    times = [_one_time(cell or "") for cell in distinct.dictionary.to_pylist()]
    codes = to_numpy(distinct.indices)
    bad = np.array([time is None for time in times], bool)
    return np.array([time or 0 for time in times], np.int64)[codes], bad[codes]


def _one_time(cell: str) -> int | None:
    """Only dates with the year first are read: 01/02/2024 is either of two days."""
    with suppress(ValueError, OverflowError):
        number = math.floor(float(cell))
        return number if abs(number) < 2**63 else None
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(cell.strip().replace("/", "-").removesuffix(" UTC"))
        return math.floor((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
    return None
