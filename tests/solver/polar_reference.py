"""The paper's formulas on dense matrices, for any B. A vector is a triple (ξ_U, ξ_B, ξ_V)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


def sym(A):
    return (A + A.T) / 2


def skew(A):
    return (A - A.T) / 2


def rotated(triple, turn):
    """The action of O(p), on a point or on a vector."""
    return triple[0] @ turn, turn.T @ triple[1] @ turn, triple[2] @ turn


@dataclass
class Reference:
    U: np.ndarray
    B: np.ndarray
    V: np.ndarray

    def inner(self, a, b):
        cone = np.trace(linalg.solve(self.B, a[1]) @ linalg.solve(self.B, b[1]))
        return np.vdot(a[0], b[0]) + cone + np.vdot(a[2], b[2])

    def vertical(self, omega):
        return self.U @ omega, self.B @ omega - omega @ self.B, self.V @ omega

    def tangent(self, z):
        U, V = self.U, self.V
        return z[0] - U @ sym(U.T @ z[0]), sym(z[1]), z[2] - V @ sym(V.T @ z[2])

    def horizontal(self, z):
        U, B, V = self.U, self.B, self.V
        middle = skew(U.T @ z[0]) - 2 * skew(linalg.solve(B, z[1])) + skew(V.T @ z[2])
        omega = linalg.solve_continuous_lyapunov(B @ B, B @ middle @ B)
        return tuple(a - b for a, b in zip(z, self.vertical(omega), strict=True))

    def change(self, z):
        U, B, V = self.U, self.B, self.V
        return z[0] @ B @ V.T + U @ z[1] @ V.T + U @ B @ z[2].T

    def hessian(self, z, values, mask, lam):
        """Of ‖mask ∘ (X − values)‖² + λ tr(B)."""
        U, B, V = self.U, self.B, self.V
        S, dS = 2 * mask * (U @ B @ V.T - values), 2 * mask * self.change(z)
        slope = sym(U.T @ S @ V) + lam * np.eye(len(B))
        u = S @ V @ z[1] + S @ z[2] @ B + dS @ V @ B - z[0] @ sym(U.T @ S @ V @ B)
        v = S.T @ U @ z[1] + S.T @ z[0] @ B + dS.T @ U @ B - z[2] @ sym(V.T @ S.T @ U @ B)
        b = B @ sym(z[0].T @ S @ V + U.T @ S @ z[2] + U.T @ dS @ V) @ B + 2 * sym(z[1] @ slope @ B)
        connection = sym(z[1] @ linalg.solve(B, B @ slope @ B))
        return self.horizontal(self.tangent((u, b - connection, v)))

    def retraction(self, z):
        """The matrix X that z leads to."""
        root = linalg.sqrtm(self.B)
        B = root @ linalg.expm(linalg.inv(root) @ z[1] @ linalg.inv(root)) @ root
        return linalg.polar(self.U + z[0])[0] @ B @ linalg.polar(self.V + z[2])[0].T
