"""The vector work of preconditioned conjugate gradients, fused into one sweep for each job.

`ridge` has one number for each column: the penalty's share of the Hessian.
"""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import (
    add,
    divide,
    double,
    fma,
    load,
    mul,
    single,
    splat,
    store,
    total,
    zeros,
)

# Sums in float32 move to float64 after this many rows.
FLUSH_ROWS = 64
# Keeps the inverse of the diagonal finite in float32 however small λ is.
MIN_DIAGONAL = 1e-18


@kernel
def column_sums(
    X: np.ndarray,
    G: np.ndarray,
    D: np.ndarray,
    ridge: np.ndarray,
    sums: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """With E = G + ridge X, add the column sums of E², E X and D X² to the rows of `sums`."""
    width, zero = X.shape[1], zeros(X, lanes)
    small = zeros(D, lanes)
    for i in range(len(X)):
        for k in range(0, width, len(lanes)):
            x = load(X, i * width + k, zero)
            e = fma(load(ridge, k, zero), x, load(G, i * width + k, zero))
            d = double(load(D, i * width + k, small))
            store(sums, k, fma(e, e, load(sums, k, zero)))
            store(sums, width + k, fma(e, x, load(sums, width + k, zero)))
            store(sums, 2 * width + k, fma(d, mul(x, x), load(sums, 2 * width + k, zero)))


@kernel
def worst_row(
    X: np.ndarray, G: np.ndarray, D: np.ndarray, ridge: np.ndarray, lanes: tuple[int, ...]
) -> float:
    """With E = G + ridge X, the largest sum of E² / (D + ridge) along a row."""
    width, zero, small = X.shape[1], zeros(X, lanes), zeros(D, lanes)
    least, worst = splat(MIN_DIAGONAL, zero), 0.0
    for i in range(len(X)):
        sums = zero
        for k in range(0, width, len(lanes)):
            to, penalty = i * width + k, load(ridge, k, zero)
            e = fma(penalty, load(X, to, zero), load(G, to, zero))
            sums = fma(e, divide(e, add(double(load(D, to, small)), add(penalty, least))), sums)
        worst = max(worst, total(sums))
    return worst


@kernel
def cg_start(
    X: np.ndarray,
    G: np.ndarray,
    D: np.ndarray,
    ridge: np.ndarray,
    scale: float,
    r: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """r = scale (G + ridge X) in float32, and D becomes the preconditioner 1 / (D + ridge)."""
    width, zero, small = X.shape[1], zeros(X, lanes), zeros(D, lanes)
    factor, one, least = splat(scale, zero), splat(1, small), splat(MIN_DIAGONAL, small)
    for i in range(len(X)):
        for k in range(0, width, len(lanes)):
            to, penalty = i * width + k, load(ridge, k, zero)
            store(r, to, single(mul(factor, fma(penalty, load(X, to, zero), load(G, to, zero)))))
            store(D, to, divide(one, add(load(D, to, small), add(single(penalty), least))))


@kernel
def cg_update(
    x: np.ndarray,
    y: np.ndarray,
    r: np.ndarray,
    d: np.ndarray,
    Hd: np.ndarray,
    inverse: np.ndarray,
    ridge: np.ndarray,
    alpha: float,
    beta: float,
    weight: float,
    lanes: tuple[int, ...],
) -> None:
    """x += α d, r += α Hd, d = β d − inverse r. Hd starts again as ridge d.

    Unless it is empty, y moves the share `weight` of the way to the new x.
    """
    width, zero = x.shape[1], zeros(x, lanes)
    a, b, minus = splat(alpha, zero), splat(beta, zero), splat(-1, zero)
    share, rest = splat(weight, zero), splat(1 - weight, zero)
    for i in range(len(x)):
        for k in range(0, width, len(lanes)):
            to = i * width + k
            old = load(d, to, zero)
            step = fma(a, old, load(x, to, zero))
            store(x, to, step)
            if len(y):
                store(y, to, fma(share, step, mul(rest, load(y, to, zero))))
            residual = fma(a, load(Hd, to, zero), load(r, to, zero))
            store(r, to, residual)
            new = fma(b, old, mul(mul(minus, residual), load(inverse, to, zero)))
            store(d, to, new)
            store(Hd, to, mul(load(ridge, k, zero), new))


@kernel
def inner_products(
    r: np.ndarray, d: np.ndarray, Hd: np.ndarray, inverse: np.ndarray, lanes: tuple[int, ...]
) -> tuple[float, float, float, float]:
    """d·Hd, and with M⁻¹ = inverse: r·M⁻¹r, r·M⁻¹Hd and Hd·M⁻¹Hd."""
    zero, block = zeros(r, lanes), FLUSH_ROWS * r.shape[1]
    dh = rr = rh = hh = 0.0
    for start in range(0, r.size, block):
        a = b = c = e = zero
        for to in range(start, min(start + block, r.size), len(lanes)):
            residual, h, weight = load(r, to, zero), load(Hd, to, zero), load(inverse, to, zero)
            z = mul(weight, residual)
            a, b = fma(load(d, to, zero), h, a), fma(z, residual, b)
            c, e = fma(z, h, c), fma(mul(weight, h), h, e)
        dh, rr, rh, hh = dh + total(a), rr + total(b), rh + total(c), hh + total(e)
    return dh, rr, rh, hh
