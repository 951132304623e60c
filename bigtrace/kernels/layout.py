"""How factors lie in memory for the kernels: rows padded to whole vectors, and aligned."""

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64
# Temporaries of this many elements stay in a core's own cache.
BLOCK_ELEMENTS = 1 << 15
# Prefetching pays once a short factor outgrows a core's own cache, if its rows are too narrow
# for the processor to overlap their loads by itself.
CACHED_ROWS, NARROW = 8000, 32
# The plain sparse products do less with each row, and gain only once a block of this many bytes,
# with the threads' outputs, outgrows the shared cache. They then look this many entries ahead.
CACHED_BYTES, PRODUCT_AHEAD = 6_000_000, 64
# A row's entries are taken in runs of this many, whose short-side rows stay in the first-level
# cache between a kernel's two sweeps. It is a multiple of four.
RUN = 16


def padded(columns: int) -> int:
    """The width that holds `columns`: whole float32 cache lines, or half of one."""
    return 8 if columns <= 8 else -(-columns // 16) * 16


def empty(rows: int, width: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """An array that starts on a cache line."""
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, width)


def like(block: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros of the block's shape."""
    return zeros(len(block), block.shape[1], dtype)


def zeros(rows: int, width: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line."""
    block = empty(rows, width, dtype)
    block.fill(0)
    return block


def pad(block: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A copy of the block, laid out for the kernels."""
    rows, columns = block.shape
    copy = empty(rows, padded(columns), dtype)
    copy[:, :columns] = block
    copy[:, columns:] = 0
    return copy


def aligned(block: np.ndarray) -> np.ndarray:
    """A padded block as the kernels want it. One that came over a network may need a copy."""
    flags = block.flags
    if flags.writeable and flags.c_contiguous and block.ctypes.data % CACHE_LINE == 0:
        return block
    return pad(block, block.dtype)


def lanes(block: np.ndarray) -> tuple[int, ...]:
    """The `lanes` argument of a kernel that works on this block.

    A kernel's vector is a cache line, which the compiler cuts into the processor's own registers.
    """
    return (0,) * min(CACHE_LINE // block.itemsize, block.shape[1])


def ahead(block: np.ndarray) -> int:
    """How many entries ahead a kernel asks for this block's rows, or 0 for not at all."""
    rows, width = block.shape
    return 256 // width if rows > CACHED_ROWS and width <= NARROW else 0


def row_blocks(block: np.ndarray) -> list[slice]:
    """Runs of rows small enough that numpy's temporaries stay in cache."""
    step = max(BLOCK_ELEMENTS // block.shape[1], 256)
    return [slice(start, start + step) for start in range(0, len(block), step)]
