"""Products with a sparse matrix S in compressed rows. SᵀS x takes a single pass."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.layout import CACHED_BYTES, PRODUCT_AHEAD
from bigtrace.kernels.vectors import (
    add,
    at,
    fma,
    four_rows,
    load,
    prefetch,
    put,
    splat,
    store,
    zeros,
)


@kernel
def block_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    X: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """left = S X and right += SᵀS X, in float32. An empty output is skipped."""
    width, zero, uncached = X.shape[1], zeros(X, lanes), X.nbytes > CACHED_BYTES
    for i in range(len(indptr) - 1):
        start, stop = at(indptr, i), at(indptr, i + 1)
        k = 0
        while k < width:
            # Two sums hide the latency of the addition.
            even = odd = zero
            e = start
            while e + 1 < stop:
                if uncached and (e - start) % 4 == 0:
                    later = four_rows(indices, e + PRODUCT_AHEAD, len(indices), width)
                    prefetch(X, later, k)
                    if len(right):
                        prefetch(right, later, k)
                first = load(X, at(indices, e) * width + k, zero)
                second = load(X, at(indices, e + 1) * width + k, zero)
                even = fma(splat(at(data, e), zero), first, even)
                odd = fma(splat(at(data, e + 1), zero), second, odd)
                e += 2
            if e < stop:
                last = load(X, at(indices, e) * width + k, zero)
                even = fma(splat(at(data, e), zero), last, even)
            row = add(even, odd)
            if len(left):
                store(left, i * width + k, row)
            if len(right):
                for e in range(start, stop):
                    to = at(indices, e) * width + k
                    store(right, to, fma(splat(at(data, e), zero), row, load(right, to, zero)))
            k += len(lanes)


@kernel
def gram_product(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """out += SᵀS x for one float64 vector."""
    uncached = x.nbytes > CACHED_BYTES
    for i in range(len(indptr) - 1):
        start, stop = at(indptr, i), at(indptr, i + 1)
        even = odd = 0.0
        e = start
        while e + 1 < stop:
            if uncached and (e - start) % 4 == 0:
                later = four_rows(indices, e + PRODUCT_AHEAD, len(indices), 1)
                prefetch(x, later, 0)
                prefetch(out, later, 0)
            even += at(data, e) * at(x, at(indices, e))
            odd += at(data, e + 1) * at(x, at(indices, e + 1))
            e += 2
        if e < stop:
            even += at(data, e) * at(x, at(indices, e))
        # The compiler would turn a `for` loop here into gathers, which take twice as long.
        row, e = even + odd, start
        while e < stop:
            j = at(indices, e)
            put(out, j, at(out, j) + at(data, e) * row)
            e += 1
