"""The squared loss of P Qᵀ, its gradient and its Hessian's diagonal, in one float64 pass."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import (
    at,
    fma,
    four_rows,
    load,
    mul,
    prefetch,
    put,
    single,
    splat,
    store,
    totals,
    zeros,
)

WORK_LENGTH = 12


@kernel
def squared_gradient(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    shift: tuple[float, float, float],
    row_scale: np.ndarray,
    col_scale: np.ndarray,
    P: np.ndarray,
    GP: np.ndarray,
    DP: np.ndarray,
    Q: np.ndarray,
    GQ: np.ndarray,
    DQ: np.ndarray,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    work: np.ndarray,
    lanes: tuple[int, ...],
    ahead: int,
) -> tuple[float, float, float]:
    """For f = Σ w (r_i c_j p_i·q_j − y)², return f, Σ 2w (r_i c_j p_i·q_j − y) y and ‖S‖².

    S and H are f's first and second derivatives in each p_i·q_j. They go to `slopes` and
    `curvatures`, and GP += S Q, GQ += Sᵀ P, DP += H Q², DQ += Hᵀ P² (the last two in float32).
    With `shift` = (mean, a, b), y = a (values − mean) and w = b weights. Empty weights and scales
    are 1, and empty `curvatures` are not written.
    """
    mean, value_factor, weight_factor = shift
    width, step = P.shape[1], len(lanes)
    zero, small = zeros(P, lanes), zeros(DP, lanes)
    loss = pairing = energy = 0.0
    for i in range(len(P)):
        row, stop = i * width, at(indptr, i + 1)
        # A sum for each row keeps the round-off of 10⁹ terms small.
        row_loss = row_pairing = 0.0
        for e in range(at(indptr, i), stop, 4):
            a, b, c, d = four_rows(indices, e, stop, width)
            if ahead:
                later = four_rows(indices, e + ahead, len(indices), width)
                k = 0
                while k < width:
                    prefetch(Q, later, k)
                    prefetch(GQ, later, k)
                    prefetch(DQ, later, k)
                    k += step
            ta = tb = tc = td = zero
            k = 0
            while k < width:
                p = load(P, row + k, zero)
                ta, tb = fma(p, load(Q, a + k, zero), ta), fma(p, load(Q, b + k, zero), tb)
                tc, td = fma(p, load(Q, c + k, zero), tc), fma(p, load(Q, d + k, zero), td)
                k += step
            store(work, 0, totals(ta, tb, tc, td))
            for k in range(4):
                slope = curvature = 0.0
                if e + k < stop:
                    scale = 1.0
                    if len(col_scale):
                        scale = at(row_scale, i) * at(col_scale, at(indices, e + k))
                    w = weight_factor * at(weights, e + k) if len(weights) else 1.0
                    y = value_factor * (at(values, e + k) - mean)
                    residual = scale * at(work, k) - y
                    row_loss += w * residual * residual
                    row_pairing += w * residual * y
                    slope, curvature = 2 * w * scale * residual, 2 * w * scale * scale
                    energy += slope * slope
                    put(slopes, e + k, slope)
                    if len(curvatures):
                        put(curvatures, e + k, curvature)
                put(work, 4 + k, slope)
                put(work, 8 + k, curvature)
            sa, sb = splat(at(work, 4), zero), splat(at(work, 5), zero)
            sc, sd = splat(at(work, 6), zero), splat(at(work, 7), zero)
            ha, hb = splat(at(work, 8), small), splat(at(work, 9), small)
            hc, hd = splat(at(work, 10), small), splat(at(work, 11), small)
            k = 0
            while k < width:
                p = load(P, row + k, zero)
                qa, qb = load(Q, a + k, zero), load(Q, b + k, zero)
                qc, qd = load(Q, c + k, zero), load(Q, d + k, zero)
                g = fma(sa, qa, fma(sb, qb, load(GP, row + k, zero)))
                store(GP, row + k, fma(sc, qc, fma(sd, qd, g)))
                store(GQ, a + k, fma(sa, p, load(GQ, a + k, zero)))
                store(GQ, b + k, fma(sb, p, load(GQ, b + k, zero)))
                store(GQ, c + k, fma(sc, p, load(GQ, c + k, zero)))
                store(GQ, d + k, fma(sd, p, load(GQ, d + k, zero)))
                h = fma(ha, single(mul(qa, qa)), load(DP, row + k, small))
                h = fma(hb, single(mul(qb, qb)), fma(hc, single(mul(qc, qc)), h))
                store(DP, row + k, fma(hd, single(mul(qd, qd)), h))
                square = single(mul(p, p))
                store(DQ, a + k, fma(ha, square, load(DQ, a + k, small)))
                store(DQ, b + k, fma(hb, square, load(DQ, b + k, small)))
                store(DQ, c + k, fma(hc, square, load(DQ, c + k, small)))
                store(DQ, d + k, fma(hd, square, load(DQ, d + k, small)))
                k += step
        loss += row_loss
        pairing += 2 * row_pairing
    return loss, pairing, energy


@kernel
def predictions(
    indptr: np.ndarray,
    indices: np.ndarray,
    P: np.ndarray,
    Q: np.ndarray,
    out: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """p_i·q_j for every entry. `out` is written up to three places past the last one."""
    width, zero = P.shape[1], zeros(P, lanes)
    for i in range(len(P)):
        stop = at(indptr, i + 1)
        for e in range(at(indptr, i), stop, 4):
            a, b, c, d = four_rows(indices, e, stop, width)
            ta = tb = tc = td = zero
            for k in range(0, width, len(lanes)):
                p = load(P, i * width + k, zero)
                ta, tb = fma(p, load(Q, a + k, zero), ta), fma(p, load(Q, b + k, zero), tb)
                tc, td = fma(p, load(Q, c + k, zero), tc), fma(p, load(Q, d + k, zero), td)
            store(out, e, totals(ta, tb, tc, td))
