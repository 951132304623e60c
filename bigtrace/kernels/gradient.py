"""The squared loss of P Qᵀ, its gradient and its Hessian's diagonal, in one float64 pass."""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.layout import RUN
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
    stack_memory,
    store,
    totals,
    zeros,
)

WORK_LENGTH = RUN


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

    Each run of a row's entries is swept three times: for the products p_i·q_j, which go to `work`,
    for the scalars of each entry, and for the updates of both sides.
    """
    mean, value_factor, weight_factor = shift
    width, step = P.shape[1], len(lanes)
    zero, small, H = zeros(P, lanes), zeros(DP, lanes), stack_memory(DP, RUN)
    loss = pairing = energy = 0.0
    for i in range(len(P)):
        row, first, end = i * width, at(indptr, i), at(indptr, i + 1)
        # A sum for each row keeps the round-off of 10⁹ terms small.
        row_loss = row_pairing = 0.0
        while first < end:
            e, stop = first, min(first + RUN, end)
            while e < stop:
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
                store(work, e - first, totals(ta, tb, tc, td))
                e += 4
            for e in range(first, stop):
                scale = 1.0
                if len(col_scale):
                    scale = at(row_scale, i) * at(col_scale, at(indices, e))
                w = weight_factor * at(weights, e) if len(weights) else 1.0
                y = value_factor * (at(values, e) - mean)
                residual = scale * at(work, e - first) - y
                row_loss += w * residual * residual
                row_pairing += w * residual * y
                slope, curvature = 2 * w * scale * residual, 2 * w * scale * scale
                energy += slope * slope
                put(slopes, e, slope)
                if len(curvatures):
                    put(curvatures, e, curvature)
                put(work, e - first, slope)
                put(H, e - first, curvature)
            k = 0
            while k < width:
                p = load(P, row + k, zero)
                square, e = single(mul(p, p)), first
                gradient, diagonal = load(GP, row + k, zero), load(DP, row + k, small)
                while e < stop:
                    j = at(indices, e) * width + k
                    s, h = splat(at(work, e - first), zero), splat(at(H, e - first), small)
                    q = load(Q, j, zero)
                    gradient, diagonal = fma(s, q, gradient), fma(h, single(mul(q, q)), diagonal)
                    store(GQ, j, fma(s, p, load(GQ, j, zero)))
                    store(DQ, j, fma(h, square, load(DQ, j, small)))
                    e += 1
                store(GP, row + k, gradient)
                store(DP, row + k, diagonal)
                k += step
            first = stop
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
