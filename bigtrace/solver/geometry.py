"""All that the trust region and the rank changes know of a geometry."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bigtrace.kernels import layout, updates
from bigtrace.objectives.base import Objective, Point
from bigtrace.solver.optimality import IterateState
from bigtrace.solver.spectrum import Directions


class Products(NamedTuple):
    """Inner products in the metric, for the residual r, direction d and preconditioner M.

    Each M in a name stands for its inverse: `r_Mr` is rᵀM⁻¹r.
    """

    d_Hd: float
    r_Mr: float
    r_MHd: float
    Hd_MHd: float


class Subproblem(ABC):
    """Conjugate gradients on the quadratic model at one point, with the vectors kept out of sight.

    It starts at x = 0 with r = `scale` times the gradient and d = −M⁻¹r. Each iteration is one
    `apply_hessian`, which is the only call that waits for the shards, and one `cg_update`. The step
    is y. If the model `smooths`, that is a running mean of the x. Otherwise the weight is always 1.
    """

    scale: float
    smooths = False

    @abstractmethod
    def apply_hessian(self) -> Products:
        """Form Hd, and return the inner products that the iteration needs."""

    @abstractmethod
    def cg_update(self, alpha: float, beta: float, weight: float = 1.0) -> None:
        """x += α d and r += α Hd. Then y += weight (x − y), and d = β d − M⁻¹r."""

    @abstractmethod
    def retract(self) -> Point:
        """The point that y / scale leads to. Only `shorten` may be called after this."""

    def shorten(self, share: float) -> Point | None:
        """The point that this share of y / scale leads to, if the geometry can go back."""
        return None


class Geometry(ABC):
    """Every geometry hands back points in balanced form, so all share the loss and certificate."""

    def __init__(self, loss: Objective) -> None:
        self.loss = loss

    @abstractmethod
    def subproblem(
        self, iterate: IterateState, outside: Directions | None = None, smooth: bool = False
    ) -> Subproblem:
        """The quadratic model. Its preconditioner may use the singular pairs of S in `outside`.

        `smooth` asks for a model that `smooths`, if the geometry has one.
        """

    @abstractmethod
    def extrapolate(self, previous: Point, point: Point, step: float) -> Point:
        """Go on from `point` for `step` times the way from `previous`, which has the same rank."""

    @abstractmethod
    def max_growth(self, rank: int) -> int:
        """How many components may be added at once."""

    @abstractmethod
    def grow(self, iterate: IterateState, directions: Directions) -> Point | None:
        """A point of higher rank and lower cost along directions with σ > λ, if one is found."""


def first_residual(
    X: np.ndarray, G: np.ndarray, D: np.ndarray, ridge: np.ndarray, scale: float
) -> np.ndarray:
    """`scale` times the gradient G + ridge X, in float32. D becomes the preconditioner."""
    r = layout.empty(len(X), X.shape[1], np.float32)
    updates.cg_start(X, G, D, np.array(ridge), scale, r, layout.lanes(X))
    return r
