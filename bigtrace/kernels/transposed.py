"""The product of a transposed sparse matrix with a block, for a matrix in compressed rows."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import at, fma, load, splat, store, zeros


@kernel
def transposed_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    Y: np.ndarray,
    out: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """out += Sᵀ Y, for S (n × m) and padded blocks Y (n × w) and out (m × w) of one type."""
    width, zero = Y.shape[1], zeros(Y, lanes)
    for i in range(len(indptr) - 1):
        for e in range(at(indptr, i), at(indptr, i + 1)):
            to, value = at(indices, e) * width, splat(at(data, e), zero)
            k = 0
            while k < width:
                row = load(Y, i * width + k, zero)
                store(out, to + k, fma(value, row, load(out, to + k, zero)))
                k += len(lanes)
