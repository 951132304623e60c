"""Bounds in float64 on σ₁ outside the model, which is ‖U⊥ᵀ S V⊥‖. Certificates rest on these."""

import math
from collections.abc import Callable

import numpy as np

from bigtrace.solver.lanczos import Lanczos
from bigtrace.solver.spectrum import Directions, OutsideOperator

# With so few dimensions left, the whole operator costs no more than a Lanczos run.
DENSE_SIDE = 64
# What round-off can add to an eigenvalue of an operator whose scale is 1.
EIGENVALUE_ERROR = 1e-13


class OutsideNorm:
    """A bracket from `lower` to `upper`, which narrows with each call of `refine`.

    It holds the root of the operator's top eigenvalue, in the operator's unit. Without an operator,
    no dimension is left and it holds 0. `upper` allows for round-off, and so cannot fall below
    `least_upper`. It can be relied on only if Lanczos's `start` is standard normal.
    """

    def __init__(self, operator: OutsideOperator | None, start: np.ndarray) -> None:
        self.lower = self.upper = self.least_upper = 0.0
        self.steps, self.exact = 0, True
        self._vector: np.ndarray | None = None
        if operator is None:
            return
        self._unit, self._round_off = operator.unit, operator.round_off
        if len(operator.V) - operator.V.shape[1] <= DENSE_SIDE:
            value, self._vector = _dense_top(operator)
            self._set(value, value)
        else:
            self._run, self.exact = Lanczos(operator.apply, operator.project, start), False
            self.refine()

    def refine(self) -> None:
        """Make a pass over the data, or late in a run a few. Not for a bracket that is `exact`."""
        self._run.advance()
        self.steps = self._run.steps
        self._set(self._run.lower, self._run.upper)

    def within(self, width: float) -> bool:
        """Whether the bracket is no wider than this, apart from round-off that no step removes."""
        return self.upper - self.least_upper <= width

    def direction(self, check: Callable[[], None]) -> Directions:
        """The direction that attains `lower`. It may take passes, with `check` between them."""
        vector = self._run.ritz_vector(check) if self._vector is None else self._vector
        return Directions(np.array([self.lower]), vector[:, None].astype(np.float32))

    def _set(self, lower: float, upper: float) -> None:
        """Take over bounds on the operator's top eigenvalue, which is (σ₁ / unit)²."""
        unit = self._unit
        self.lower = unit * math.sqrt(lower)
        self.least_upper, self.upper = (
            unit * math.sqrt(value + EIGENVALUE_ERROR * max(value, 1.0)) + self._round_off
            for value in (lower, upper)
        )


def _dense_top(operator: OutsideOperator) -> tuple[float, np.ndarray]:
    """The top eigenvalue and its vector, from one product for each dimension outside V."""
    rank = operator.V.shape[1]
    complement = np.linalg.qr(operator.V, mode="complete")[0][:, rank:]
    images = np.array([operator.apply(x) for x in complement.T])
    values, vectors = np.linalg.eigh(images @ complement)
    return max(float(values[-1]), 0.0), complement @ vectors[:, -1]
