"""The Hessian product of an entrywise loss of P Qᵀ, in one float32 pass."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.layout import RUN
from bigtrace.kernels.vectors import (
    add,
    at,
    fma,
    four_rows,
    load,
    mul,
    prefetch,
    splat,
    stack_memory,
    store,
    totals,
    zeros,
)


@kernel
def hessian_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    P: np.ndarray,
    dP: np.ndarray,
    HP: np.ndarray,
    Q: np.ndarray,
    dQ: np.ndarray,
    HQ: np.ndarray,
    lanes: tuple[int, ...],
    ahead: int,
) -> None:
    """HP += T Q + S dQ and HQ += Tᵀ P + Sᵀ dP, with T = curvatures ∘ (dP Qᵀ + P dQᵀ).

    S holds `slopes`. `curvatures` are read up to three places past their end, or if empty are 2.
    Each run of a row's entries is swept twice. The first sweep finds T, four entries to one
    horizontal sum. The second keeps a vector of the row in registers, and updates both sides.
    """
    width, step = P.shape[1], len(lanes)
    zero, quad, T = zeros(P, lanes), zeros(P, (0, 0, 0, 0)), stack_memory(P, RUN)
    for i in range(len(P)):
        row, first, end = i * width, at(indptr, i), at(indptr, i + 1)
        while first < end:
            e, stop = first, min(first + RUN, end)
            while e < stop:
                a, b, c, d = four_rows(indices, e, stop, width)
                if ahead:
                    later = four_rows(indices, e + ahead, len(indices), width)
                    k = 0
                    while k < width:
                        prefetch(Q, later, k)
                        prefetch(dQ, later, k)
                        prefetch(HQ, later, k)
                        k += step
                ta = tb = tc = td = zero
                k = 0
                while k < width:
                    p, dp = load(P, row + k, zero), load(dP, row + k, zero)
                    ta = fma(dp, load(Q, a + k, zero), fma(p, load(dQ, a + k, zero), ta))
                    tb = fma(dp, load(Q, b + k, zero), fma(p, load(dQ, b + k, zero), tb))
                    tc = fma(dp, load(Q, c + k, zero), fma(p, load(dQ, c + k, zero), tc))
                    td = fma(dp, load(Q, d + k, zero), fma(p, load(dQ, d + k, zero), td))
                    k += step
                h = load(curvatures, e, quad) if len(curvatures) else splat(2, quad)
                store(T, e - first, mul(h, totals(ta, tb, tc, td)))
                e += 4
            k = 0
            while k < width:
                p, dp = load(P, row + k, zero), load(dP, row + k, zero)
                # Two sums hide the latency of the addition.
                x, y, e = load(HP, row + k, zero), zero, first
                while e < stop:
                    j = at(indices, e) * width + k
                    t, s = splat(at(T, e - first), zero), splat(at(slopes, e), zero)
                    x, y = fma(t, load(Q, j, zero), x), fma(s, load(dQ, j, zero), y)
                    store(HQ, j, fma(t, p, fma(s, dp, load(HQ, j, zero))))
                    e += 1
                store(HP, row + k, add(x, y))
                k += step
            first = stop
