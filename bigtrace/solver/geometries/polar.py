"""The paper's geometry: X = U B Vᵀ on St × S₊₊ × St / O(p), with the penalty λ tr(B).

`polar_quotient` has the metric and the projections, `polar_model` the Hessian and the inner
iterations, and `polar_retraction` the moves.
"""

from bigtrace.objectives.base import Point
from bigtrace.solver import rank as ranks
from bigtrace.solver.factors import balance
from bigtrace.solver.geometries.polar_model import PolarModel
from bigtrace.solver.geometries.polar_retraction import inverse_retraction, retraction
from bigtrace.solver.geometry import Geometry, Subproblem
from bigtrace.solver.optimality import IterateState
from bigtrace.solver.spectrum import Directions


class Polar(Geometry):
    def subproblem(
        self, iterate: IterateState, outside: Directions | None = None, smooth: bool = False
    ) -> Subproblem:
        return PolarModel(self.loss, iterate)

    def extrapolate(self, previous: Point, point: Point, step: float) -> Point:
        loss = self.loss
        factors = retraction(loss, point, *inverse_retraction(loss, point, previous), -step)
        return balance(loss, *factors, point.rank)

    def max_growth(self, rank: int) -> int:
        return 1

    def grow(self, iterate: IterateState, directions: Directions) -> Point | None:
        """The rank-one update X − β u vᵀ, backtracking from β = (σ − λ) / L.

        L is the loss's curvature along u vᵀ, since its Lipschitz constant gives far too short a
        step on sparse data. Only a starting rank brings more than one direction.
        """
        return ranks.grow(self.loss, iterate, directions)
