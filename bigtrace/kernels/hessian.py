"""The Hessian product of an entrywise loss of P Qᵀ, in one float32 pass."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import (
    at,
    first_lanes,
    fma,
    four_rows,
    load,
    mul,
    prefetch,
    splat,
    spread,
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

    S holds `slopes`. Empty `curvatures` are all 2. Both are read up to three places past their end.
    Entries go four at a time, so that they share the loads of their row and one horizontal sum.
    """
    width, step = P.shape[1], len(lanes)
    zero, quad = zeros(P, lanes), zeros(P, (0, 0, 0, 0))
    for i in range(len(P)):
        row, stop = i * width, at(indptr, i + 1)
        for e in range(at(indptr, i), stop, 4):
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
            ta, tb, tc, td = spread(first_lanes(mul(h, totals(ta, tb, tc, td)), stop - e), zero)
            sa, sb, sc, sd = spread(first_lanes(load(slopes, e, quad), stop - e), zero)
            k = 0
            while k < width:
                p, dp = load(P, row + k, zero), load(dP, row + k, zero)
                x = fma(ta, load(Q, a + k, zero), load(HP, row + k, zero))
                x = fma(tb, load(Q, b + k, zero), x)
                x = fma(tc, load(Q, c + k, zero), x)
                x = fma(td, load(Q, d + k, zero), x)
                x = fma(sa, load(dQ, a + k, zero), x)
                x = fma(sb, load(dQ, b + k, zero), x)
                x = fma(sc, load(dQ, c + k, zero), x)
                x = fma(sd, load(dQ, d + k, zero), x)
                store(HP, row + k, x)
                store(HQ, a + k, fma(ta, p, fma(sa, dp, load(HQ, a + k, zero))))
                store(HQ, b + k, fma(tb, p, fma(sb, dp, load(HQ, b + k, zero))))
                store(HQ, c + k, fma(tc, p, fma(sc, dp, load(HQ, c + k, zero))))
                store(HQ, d + k, fma(td, p, fma(sd, dp, load(HQ, d + k, zero))))
                k += step
