"""Products of a tall array and a small one, in runs of rows, so that neither is copied whole."""

from typing import Any

import numpy as np

# A run has at least this many rows and elements. That is enough for BLAS to run at speed and for
# threads not to queue for the interpreter, and little enough to stay in cache.
BLOCK_ROWS, MIN_ELEMENTS = 1024, 1 << 16


def runs(tall: np.ndarray, *others: np.ndarray) -> list[slice]:
    """The runs of rows in which to work through this array, and the same rows of the others."""
    width = max(1, *(array[:1].size for array in (tall, *others)))
    size, step = len(tall), max(BLOCK_ROWS, MIN_ELEMENTS // width)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def product(out: np.ndarray, tall: np.ndarray, small: np.ndarray) -> None:
    """out = tall @ small."""
    np.matmul(tall, small, out=out)


def add_product(out: np.ndarray, tall: np.ndarray, small: np.ndarray) -> None:
    """out += tall @ small, in out's precision."""
    for rows in runs(tall, out):
        out[rows] += tall[rows].astype(out.dtype, copy=False) @ small


def transposed_product(tall: np.ndarray, block: np.ndarray, dtype: Any = float) -> np.ndarray:
    """tallᵀ @ block in this precision. Any further rows of the block are left out."""
    if tall.dtype == block.dtype == dtype:
        return tall.T @ block[: len(tall)]
    total = np.zeros((tall.shape[1], *block.shape[1:]), dtype)
    for rows in runs(tall, block):
        total += tall[rows].astype(dtype, copy=False).T @ block[rows].astype(dtype, copy=False)
    return total


def copy_scaled(out: np.ndarray, tall: np.ndarray, factors: Any) -> None:
    """out = tall × a factor, or one for each column. The two may differ in order and precision."""
    for rows in runs(tall):
        np.multiply(tall[rows], factors, out=out[rows], casting="same_kind")
