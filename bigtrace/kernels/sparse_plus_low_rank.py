"""The normal product with a matrix that is sparse plus low-rank, in one pass over its rows."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import at, double, fma, load, put, splat, store, total, zeros


@kernel
def normal_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    scale: np.ndarray,
    P: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
    out_x: np.ndarray,
    out_t: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """With y = S x + diag(scale) P t, add Sᵀ y to `out_x` and Pᵀ diag(scale) y to `out_t`.

    S (n × m) is in compressed rows, and P (n × w) is a padded float32 block. The vectors are
    float64, and so is all the arithmetic.
    """
    width, zero, small = P.shape[1], zeros(t, lanes), zeros(P, lanes)
    for i in range(len(P)):
        dense = zero
        for k in range(0, width, len(lanes)):
            dense = fma(double(load(P, i * width + k, small)), load(t, k, zero), dense)
        start, stop = at(indptr, i), at(indptr, i + 1)
        # Two sums hide the latency of the addition.
        even, odd, e = at(scale, i) * total(dense), 0.0, start
        while e + 1 < stop:
            even += at(data, e) * at(x, at(indices, e))
            odd += at(data, e + 1) * at(x, at(indices, e + 1))
            e += 2
        if e < stop:
            even += at(data, e) * at(x, at(indices, e))
        y = even + odd
        for e in range(start, stop):
            j = at(indices, e)
            put(out_x, j, at(out_x, j) + at(data, e) * y)
        factor = splat(at(scale, i) * y, zero)
        for k in range(0, width, len(lanes)):
            p = double(load(P, i * width + k, small))
            store(out_t, k, fma(factor, p, load(out_t, k, zero)))
