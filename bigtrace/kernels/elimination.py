"""The elementwise work of a Hessian product in the variables of `objectives.feature_steps`.

All blocks are float32. The penalty's curvature at element (i, k) is ρ = ridge[k], plus
row_ridge[i] where `marks[k]` is 1. With `inverse` = 1 / (D + ρ), θ = 1 − ρ · inverse.
"""

import numpy as np

from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import add, at, fma, load, mul, splat, store, zeros


@kernel
def move_factor(
    u: np.ndarray,
    W: np.ndarray,
    inverse: np.ndarray,
    ridge: np.ndarray,
    row_ridge: np.ndarray,
    marks: np.ndarray,
    out: np.ndarray,
    product: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """out = u + (1 − θ) W, the change in the data's factor. `product` is set to zero."""
    width, zero = W.shape[1], zeros(W, lanes)
    for i in range(len(W)):
        own = splat(at(row_ridge, i), zero)
        for k in range(0, width, len(lanes)):
            to = i * width + k
            rho = fma(own, load(marks, k, zero), load(ridge, k, zero))
            rest = mul(rho, load(inverse, to, zero))
            store(out, to, fma(rest, load(W, to, zero), load(u, to, zero)))
            store(product, to, zero)


@kernel
def pull_back(
    u: np.ndarray,
    W: np.ndarray,
    inverse: np.ndarray,
    ridge: np.ndarray,
    row_ridge: np.ndarray,
    marks: np.ndarray,
    H: np.ndarray,
    out: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """out += H − ρ θ W, and then H becomes (1 − θ) H − ρ θ (u − θ W)."""
    width, zero = W.shape[1], zeros(W, lanes)
    minus = splat(-1, zero)
    for i in range(len(W)):
        own = splat(at(row_ridge, i), zero)
        for k in range(0, width, len(lanes)):
            to = i * width + k
            rho = fma(own, load(marks, k, zero), load(ridge, k, zero))
            rest, h = mul(rho, load(inverse, to, zero)), load(H, to, zero)
            minus_theta = add(rest, minus)
            shift = mul(minus_theta, load(W, to, zero))
            store(out, to, add(load(out, to, zero), fma(rho, shift, h)))
            step = add(load(u, to, zero), shift)
            store(H, to, fma(mul(rho, minus_theta), step, mul(rest, h)))
