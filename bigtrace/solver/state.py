"""The state of the outer loop during one solve, in one object."""

import math
import time
from dataclasses import dataclass, field

from bigtrace.certificate import Step
from bigtrace.objectives.base import Point
from bigtrace.solver.optimality import Gap, IterateState
from bigtrace.solver.spectrum import Directions


@dataclass(kw_only=True)
class SolverState:
    """The state of the solve of one λ, in the solver's units.

    Attributes
    ----------
    iterate : IterateState
        The best point so far, evaluated at the λ of the current stage.
    target_lam : float
        The λ that was asked for. The current one comes down to it.
    outside : Directions
        The latest search's directions that were not added, which a preconditioner may use.
    min_gain : float
        The fraction of the loss that a step must gain in order to matter.
    smooth : bool
        Whether steps may be those of least residual. Their error lies in soft directions, which
        hardly change predictions, but which decide the final rank.
    radius : float or None
        The trust radius, or None if the rank or λ has changed since it was last set.
    forcing_floor : float
        The least fraction of the gradient that the next step's model is asked to leave.
    best_stationarity : float
        The least stationarity since the rank or λ last changed.
    stalled_steps : int
        The steps in a row that made no progress and predicted no more than round-off.
    rank_limit_active : bool
        Whether the optimum at this λ, or at a larger one, was seen to need a higher rank.
    limit_visits : int
        How often the rank has come to its limit at the target λ.
    core_gap : float
        The relative gap below which a step on the core is next tried.
    certified : (Point, Gap) or None
        The latest point whose duality gap was bounded, with that bound.
    """

    iterate: IterateState
    target_lam: float
    outside: Directions
    min_gain: float = 0.0
    smooth: bool = False
    radius: float | None = None
    forcing_floor: float = 0.0
    best_stationarity: float = math.inf
    stalled_steps: int = 0
    rank_limit_active: bool = False
    limit_visits: int = 0
    core_gap: float = math.inf
    certified: tuple[Point, Gap] | None = None
    iterations: int = 0
    started: float = field(default_factory=time.perf_counter)
    history: list[Step] = field(default_factory=list)

    @property
    def point(self) -> Point:
        return self.iterate.point

    @property
    def current_lam(self) -> float:
        """The λ that steps and rank changes work on."""
        return self.iterate.lam

    @property
    def stationarity(self) -> float:
        return self.iterate.stationarity
