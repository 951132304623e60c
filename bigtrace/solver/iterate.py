"""The moves that a point can make at one λ: steps, searches and changes of rank."""

import math
import time
from collections.abc import Callable

from bigtrace.certificate import Status, Step
from bigtrace.objectives.base import Point
from bigtrace.solver import decisions, optimality
from bigtrace.solver.geometry import Geometry
from bigtrace.solver.optimality import Gap, evaluate_iterate, row_error
from bigtrace.solver.rank import shrink
from bigtrace.solver.spectrum import Directions, Spectrum
from bigtrace.solver.state import SolverState
from bigtrace.solver.trust_region import trust_region_step

# The rank grows only once the stationarity is below this, or S's spectrum is mostly error.
GROWTH_STATIONARITY = 0.2
# Block Lanczos steps while the rank is still growing, and when it may be final.
ROUGH_SEARCH_STEPS, CLOSE_SEARCH_STEPS = 4, 8
# A step makes progress if it brings the stationarity below this fraction of the best so far.
PROGRESS = 0.8
# A rough solve leaves a stage after this many steps in a row that gain too little to matter.
MAX_IDLE_STEPS = 2
# The most steps taken for the sake of a few rows. Each cuts their error about tenfold.
MAX_ROW_STEPS = 3
# Only very badly scaled problems come near these numbers of steps and of Hessian products.
MAX_ITERATIONS, MAX_HESSIAN_PASSES = 5000, 50_000
# This many steps in a row without progress show that round-off has the last word.
MAX_STALLED_STEPS = 6


class SolverStopped(Exception):
    """The solve cannot go on. The state holds the best point so far."""

    def __init__(self, status: Status) -> None:
        self.status = status


class InnerSolver:
    """Applies moves to a `SolverState`, and records each in its history.

    `stop` is asked between passes for a status that ends the solve, and `report` hears each step.
    """

    state: SolverState

    def __init__(
        self,
        geometry: Geometry,
        rank_max: int,
        seed: int,
        stop: Callable[[], Status | None],
        report: Callable[[Step], None],
    ) -> None:
        self.geometry, self.loss = geometry, geometry.loss
        self.stop, self._report = stop, report
        self.spectrum = Spectrum(self.loss, seed)
        self.rank_max = min(rank_max, *self.loss.shape)

    @property
    def at_rank_limit(self) -> bool:
        return self.state.point.rank >= self.rank_max

    @property
    def rank_limited(self) -> bool:
        """Whether the rank is at a limit that an optimum could exceed."""
        return self.at_rank_limit and self.rank_max < self.loss.max_rank

    def raise_if_stopped(self) -> None:
        """End the solve if the caller has asked for that."""
        if status := self.stop():
            raise SolverStopped(status)

    def move_to(self, point: Point, lam: float) -> None:
        """Go to another point or λ, where the trust radius and the progress start again."""
        state = self.state
        state.iterate = evaluate_iterate(self.loss, point, lam)
        state.radius, state.best_stationarity = None, math.inf

    def set_lam(self, lam: float) -> None:
        """Work on another λ from the same point."""
        self.move_to(self.state.point, lam)

    def step(self, forcing: float = decisions.FORCING) -> None:
        """Take one trust-region step, and then drop the components that have become useless."""
        state = self.state
        self.raise_if_stopped()
        if state.iterations >= MAX_ITERATIONS or self.loss.passes["hessian"] >= MAX_HESSIAN_PASSES:
            raise SolverStopped("iteration_limit")
        state.iterations += 1
        before, forcing = state.iterate.gradient_norm, max(forcing, state.forcing_floor)
        state.iterate, state.radius, accepted, round_off = trust_region_step(
            self.geometry,
            state.iterate,
            state.radius,
            forcing,
            state.outside,
            self.stop,
            state.smooth,
        )
        state.forcing_floor = decisions.forcing_floor(forcing, before, state.iterate.gradient_norm)
        if accepted and (smaller := shrink(self.loss, state.iterate)):
            self.move_to(smaller, state.current_lam)
        self.record()
        progress = state.stationarity < PROGRESS * state.best_stationarity
        state.best_stationarity = min(state.best_stationarity, state.stationarity)
        state.stalled_steps = state.stalled_steps + 1 if round_off and not progress else 0
        if state.stalled_steps >= MAX_STALLED_STEPS:
            raise SolverStopped("precision_limit")

    def minimize_to(self, goal: float) -> None:
        """Take steps until the stationarity is at most `goal`, or they no longer matter."""
        state, idle = self.state, 0
        while state.stationarity > goal and idle < MAX_IDLE_STEPS:
            before = state.iterate.cost
            self.step(decisions.forcing_towards(goal, state.stationarity))
            loss = abs(state.iterate.cost - state.current_lam * state.point.s.sum())
            idle = idle + 1 if 0 < before - state.iterate.cost < state.min_gain * loss else 0

    def max_growth(self) -> int:
        """How many components may be added now."""
        rank = self.state.point.rank
        return min(self.geometry.max_growth(rank), self.rank_max - rank)

    def search(self, steps: int, wanted: int | None = None) -> Directions:
        """Estimate the top singular pairs of S outside the model, in this many passes."""
        self.raise_if_stopped()
        state, point, lam = self.state, self.state.point, self.state.current_lam
        state.outside = self.spectrum.search(point, max(wanted or self.max_growth(), 1), steps)
        # A rough gap for the record, which costs nothing.
        sigma1 = max(state.outside.top, lam * (1 + state.stationarity) * (point.rank > 0))
        self.record(optimality.gap_from_sigma1(self.loss, point, lam, sigma1))
        return state.outside

    def minimize_and_search(self, goal: float, steps: int) -> Directions:
        """Reach this stationarity and search. Step on while what is found may be one row's error.

        Where some component is soft, the spectrum is crowded anyway, and that would be wasted.
        """
        state = self.state
        self.minimize_to(goal)
        found = self.search(steps)
        for _ in range(MAX_ROW_STEPS if state.point.rank and state.iterate.stiffness > 1 else 0):
            top, error = found.top / state.current_lam, row_error(self.loss, state.iterate)
            if not decisions.rows_hide_error(top, error, state.stationarity):
                break
            self.step()
            found = self.search(steps)
        return found

    def count_violations(self, found: Directions) -> int:
        """How many of the directions would lower the cost."""
        return decisions.count_violations(found, self.state.current_lam, self.state.stationarity)

    def rank_still_growing(self, found: Directions) -> bool:
        """Whether the rank is still far from what the current λ needs."""
        violations, rank = self.count_violations(found), self.state.point.rank
        return decisions.rank_still_growing(violations, rank, self.max_growth())

    def grow(self, found: Directions, most: int | None = None) -> int:
        """Add the directions that lower the cost, as far as there is room. Return the rise."""
        state, rank = self.state, self.state.point.rank
        count = min(self.count_violations(found), most or self.max_growth())
        larger = self.geometry.grow(state.iterate, found.first(count)) if count > 0 else None
        if larger is not None:
            self.spectrum.mark_used(count)
            state.outside = found.after(count)
            self.move_to(larger, state.current_lam)
            self.record()
        return state.point.rank - rank

    def gap(self, upper: float, lower: float | None = None) -> Gap:
        """Record and return the gap at the current λ, given bounds on σ₁ outside the model."""
        gap = optimality.gap(self.loss, self.state.point, self.state.current_lam, upper, lower)
        self.record(gap)
        return gap

    def record(self, gap: Gap | None = None) -> None:
        """Add a line to the history, in the user's units."""
        state, units = self.state, self.loss.units
        step = Step(
            iteration=state.iterations,
            seconds=time.perf_counter() - state.started,
            lam=state.current_lam * units.lam,
            rank=state.point.rank,
            cost=state.iterate.cost * units.objective,
            relative_gap=None if gap is None else gap.relative,
            sigma1=None if gap is None else gap.sigma1 * units.lam,
        )
        state.history.append(step)
        self._report(step)
