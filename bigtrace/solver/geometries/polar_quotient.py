"""The quotient St × S₊₊ × St / O(p) of Mishra, Meyer, Bach and Sepulchre, in p × p matrices.

A vector (ξ_U, ξ_B, ξ_V) at (U, B, V) splits into a core (Uᵀξ_U, ξ_B, Vᵀξ_V) and the parts of ξ_U
and ξ_V that are orthogonal to U and V. Those are tangent and horizontal already, so the projections
need only the core. Each class [(UO, OᵀBO, VO)] is met at its member with B = diag(s).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A step may scale B by e to this power. A longer one would be refused, but could overflow first.
LARGEST_EXPONENT = 20.0


class TangentCore(NamedTuple):
    """Uᵀξ_U, ξ_B and Vᵀξ_V."""

    u: np.ndarray
    b: np.ndarray
    v: np.ndarray


def sym(A: np.ndarray) -> np.ndarray:
    return (A + A.T) / 2


def skew(A: np.ndarray) -> np.ndarray:
    return (A - A.T) / 2


def spectral(function: Callable[[np.ndarray], np.ndarray], A: np.ndarray) -> np.ndarray:
    """A function of a symmetric matrix."""
    values, vectors = np.linalg.eigh(A)
    return vectors * function(values) @ vectors.T


def tangent(z: TangentCore) -> TangentCore:
    """Ψ, the projection on the tangent space of the product."""
    return TangentCore(skew(z.u), sym(z.b), skew(z.v))


class Quotient:
    """The metric is ⟨ξ_U, η_U⟩ + tr(B⁻¹ξ_B B⁻¹η_B) + ⟨ξ_V, η_V⟩."""

    def __init__(self, s: np.ndarray) -> None:
        self.s, self.root = s, np.sqrt(s)
        # B^½ A B^½ is `roots * A`, B A B is `_products * A`, and so on.
        self.roots = np.outer(self.root, self.root)
        self._products, self._sums = np.outer(s, s), np.add.outer(s, s)
        self._differences = np.subtract.outer(s, s)
        self._squares = np.add.outer(s * s, s * s)

    def horizontal(self, z: TangentCore) -> TangentCore:
        """Π, which takes the vertical part (UΩ, BΩ − ΩB, VΩ) out of a tangent vector.

        Ω solves the Lyapunov equation ΩB² + B²Ω = B (Uᵀξ_U − 2 Skew(B⁻¹ξ_B) + Vᵀξ_V) B, which for
        a diagonal B is one division.
        """
        turn = (self._products * (z.u + z.v) + self._differences * z.b) / self._squares
        return TangentCore(z.u - turn, z.b - self._differences * turn, z.v - turn)

    def lift(self, change: np.ndarray) -> TangentCore:
        """The horizontal core along which UᵀXV changes at this rate."""
        turn = skew(change) / self._sums
        return self.horizontal(TangentCore(turn, sym(change), -turn))

    def lower(self, z: TangentCore) -> np.ndarray:
        """The adjoint of `lift` in the metric, for a horizontal core."""
        return (z.u - z.v) / self._sums + z.b / self._products

    def hessian(self, z: TangentCore, slope: np.ndarray, second: TangentCore) -> TangentCore:
        """The connection's derivative of the gradient along z, made horizontal.

        `slope` is the cost's Euclidean gradient in B, and `second` its Euclidean Hessian along z,
        with the Stiefel terms −ξ_U Sym(Uᵀ∇_U) and −ξ_V Sym(Vᵀ∇_V) already in.
        """
        b = self._products * second.b + z.b @ slope * self.s
        return self.horizontal(tangent(TangentCore(second.u, b, second.v)))

    def exp_factor(self, b: np.ndarray) -> np.ndarray:
        """F with F Fᵀ = B^½ exp(B^-½ b B^-½) B^½, the geodesic of the cone."""
        half = spectral(
            lambda x: np.expm1(x.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT) / 2), b / self.roots
        )
        return self.root[:, None] * (np.eye(len(b)) + half)

    def log(self, factor: np.ndarray) -> np.ndarray:
        """The b whose geodesic leads to F Fᵀ. An SVD keeps small eigenvalues positive."""
        vectors, values, _ = np.linalg.svd(factor / self.root[:, None])
        return self.roots * (vectors * (2 * np.log(values)) @ vectors.T)
