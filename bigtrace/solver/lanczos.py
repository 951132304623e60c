"""Lanczos on one vector in float64, with a bound on the largest eigenvalue after every step.

The run makes unit vectors q_j = p_j(A) z / ‖z‖, for polynomials p_j that its coefficients define.
So for the top eigenpair (μ, u) of A, |uᵀz| p_j(μ) ≤ ‖z‖. If z is Gaussian, uᵀz is standard normal
and all but never tiny, which bounds p_j(μ) and with it μ (van Dorsselaer, Hochstenbach and van der
Vorst's probabilistic bound). One draw decides whether all of a run's bounds hold, so the run may
end whenever it likes. The argument needs no orthogonality, so no basis is kept.
"""

import math
from collections.abc import Callable

import numpy as np

from bigtrace.kernels.ritz import top_bounds

# The chance allowed for a random start to hide the largest eigenvalue.
MISS_CHANCE = 1e-10
# A standard normal number is smaller than this with that chance.
MIN_OVERLAP = MISS_CHANCE * math.sqrt(math.pi / 2)
# Stands in for the length of a vector that is zero, since the operator's scale is about 1.
MIN_LENGTH = 1e-100
# The bounds take time in proportion to the steps so far, so a long run looks this much less often.
LOOK_SPACING = 0.02


class Lanczos:
    """A run on the positive semidefinite operator `project` ∘ `apply`, from the vector `start`.

    `project` is an orthogonal projection, in whose range the run stays. `lower` is the top Ritz
    value. `upper` is a bound only if `start` is standard normal.
    """

    def __init__(
        self,
        apply: Callable[[np.ndarray], np.ndarray],
        project: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
    ) -> None:
        self._apply, self._project, self._start = apply, project, start
        self._alpha: list[float] = []
        self._beta: list[float] = []
        inside = project(start)
        length = max(float(np.linalg.norm(inside)), MIN_LENGTH)
        self._vector, self._previous = inside / length, np.zeros(len(start))
        self._level = length / MIN_OVERLAP
        self.lower, self.upper = 0.0, math.inf

    @property
    def steps(self) -> int:
        return len(self._alpha)

    def advance(self) -> None:
        """Take a step, or late in a run a few, and bring the bounds up to date."""
        for _ in range(1 + int(LOOK_SPACING * self.steps)):
            self._step()
        alpha, beta = np.array(self._alpha), np.array(self._beta)
        if np.isfinite(alpha.sum() + beta.sum()):
            self.lower, self.upper = top_bounds(alpha, beta, self._level)

    def ritz_vector(self, check: Callable[[], None]) -> np.ndarray:
        """The unit vector of `lower`, from a second run. `check` may raise to end it."""
        from scipy.linalg import eigh_tridiagonal

        last = (self.steps - 1,) * 2
        weights = eigh_tridiagonal(self._alpha, self._beta[:-1], select="i", select_range=last)[1]
        again = Lanczos(self._apply, self._project, self._start)
        total = weights[0, 0] * again._vector
        for weight in weights[1:, 0]:
            check()
            again._step()
            total += weight * again._vector
        return total / np.linalg.norm(total)

    def _step(self) -> None:
        """β_j q_{j+1} = A q_j − α_j q_j − β_{j−1} q_{j−1}."""
        following = self._apply(self._vector)
        if self._beta:
            following -= self._beta[-1] * self._previous
        self._alpha.append(float(following @ self._vector))
        following -= self._alpha[-1] * self._vector
        following = self._project(following)
        self._beta.append(max(float(np.linalg.norm(following)), MIN_LENGTH))
        self._previous, self._vector = self._vector, following / self._beta[-1]
