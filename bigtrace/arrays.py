"""Conversions between numpy, Python and Arrow arrays that go through their buffers.

`pa.array`, `pa.scalar` and `Array.to_numpy` import pandas when it is installed, which takes
longer than a small fit.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def to_arrow(values: np.ndarray) -> pa.Array:
    """A one-dimensional array of numbers or booleans, as an Arrow array without nulls."""
    kind = pa.from_numpy_dtype(values.dtype)
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    return pa.Array.from_buffers(
        kind, len(values), [None, pa.py_buffer(np.ascontiguousarray(data))]
    )


def to_numpy(array: pa.Array) -> np.ndarray:
    """A read-only view of numbers or booleans. Nulls become NaN among floats, otherwise zero."""
    if pa.types.is_boolean(array.type):
        return to_numpy(array.cast(pa.uint8())).view(bool)
    floating = pa.types.is_floating(array.type)
    letter = "f" if floating else "u" if pa.types.is_unsigned_integer(array.type) else "i"
    dtype = np.dtype(f"{letter}{array.type.byte_width}")
    if len(array) == 0:
        return np.empty(0, dtype)
    values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    if array.null_count:
        return np.where(to_numpy(array.is_null()), np.nan if floating else 0, values)
    values.flags.writeable = False
    return values


def to_strings(texts: Sequence[str | None]) -> pa.Array:
    """Python strings as an Arrow array. None becomes null."""
    parts = [(text or "").encode(errors="replace") for text in texts]
    offsets = np.zeros(len(parts) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, parts), np.int32, len(parts)), out=offsets[1:])
    valid = to_arrow(np.array([t is not None for t in texts])) if None in texts else None
    buffers = [valid and valid.buffers()[1], pa.py_buffer(offsets), pa.py_buffer(b"".join(parts))]
    return pa.Array.from_buffers(pa.string(), len(parts), buffers)


def string_bytes(array: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets, from zero, and the bytes of an array of type `pa.string()`."""
    if len(array) == 0:
        return np.zeros(1, np.int32), np.empty(0, np.uint8)
    _, offset_buffer, data = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(array) + 1, 4 * array.offset)
    return offsets - offsets[0], np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]


def is_list(kind: pa.DataType) -> bool:
    """Whether this is any of Arrow's types of list."""
    types = pa.types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def whole(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One contiguous array."""
    if not isinstance(array, pa.ChunkedArray):
        return array
    if array.num_chunks == 0:
        return pa.nulls(0, array.type)
    return array.chunk(0) if array.num_chunks == 1 else pa.concat_arrays(array.chunks)
