"""Truncated conjugate gradients on a dense model, against the step's true figures."""

from collections import Counter

import numpy as np
import pytest

from bigtrace.solver.geometry import Products, Subproblem
from bigtrace.solver.trust_region import _truncated_cg


class Dense(Subproblem):
    """A model whose preconditioned Hessian has many small eigenvalues."""

    scale = 1.0

    def __init__(self, smooths, lowest=1e-4):
        random, self.smooths = np.random.default_rng(0), smooths
        self.M = random.uniform(1, 9, 400)
        self.H = self.M * (np.linspace(0, 1, 400) ** 2 + lowest)
        self.g = random.standard_normal(400) * np.abs(self.H) ** 0.25
        self.r, self.d = self.g.copy(), -self.g / self.M
        self.x, self.y = np.zeros((2, 400))

    def apply_hessian(self):
        Hd, z = self.H * self.d, self.r / self.M
        return Products(self.d @ Hd, self.r @ z, z @ Hd, Hd @ (Hd / self.M))

    def cg_update(self, alpha, beta, weight=1.0):
        self.x += alpha * self.d
        self.r += alpha * self.H * self.d
        self.y += weight * (self.x - self.y)
        self.d = beta * self.d - self.r / self.M

    def retract(self):
        raise NotImplementedError

    def solve(self, radius, forcing):
        passes = Counter()
        return _truncated_cg(self, radius, forcing, lambda: None, passes), passes["hessian"]

    def left(self):
        """The fraction of the gradient that the step leaves."""
        r = self.g + self.H * self.y
        return np.sqrt(r @ (r / self.M) / (self.g @ (self.g / self.M)))


@pytest.mark.parametrize("smooths", [False, True])
@pytest.mark.parametrize("radius, lowest", [(1e9, 1e-4), (100.0, 1e-4), (1e4, -1e-2)])
def test_the_recurrences_give_the_true_slope_decrease_and_length(smooths, radius, lowest):
    model = Dense(smooths, lowest)
    (step, _), y = model.solve(radius, 0.08), model.y
    assert step.on_boundary == (radius < 1e9)
    assert step.slope == pytest.approx(-model.g @ y)
    assert step.decrease == pytest.approx(-model.g @ y - y @ (model.H * y) / 2)
    assert step.length == pytest.approx(np.sqrt(y @ (model.M * y)))
    assert step.length == pytest.approx(radius) if step.on_boundary else model.left() <= 0.08


def test_the_smoothed_step_has_the_least_residual_and_so_ends_sooner():
    plain, smooth = Dense(False), Dense(True)
    slow, fast = plain.solve(1e9, 0.08)[1], smooth.solve(1e9, 0.08)[1]
    assert fast < slow / 2
    # The least residual over the Krylov space, in the variables in which M is the identity.
    H, g = smooth.H / smooth.M, smooth.g / np.sqrt(smooth.M)
    basis = g[:, None] / np.linalg.norm(g)
    for _ in range(fast - 1):
        basis = np.linalg.qr(np.column_stack([basis, H * basis[:, -1]]))[0]
    squares = np.linalg.lstsq(H[:, None] * basis, g)[1][0]
    assert smooth.left() == pytest.approx(np.sqrt(squares / (g @ g)))
