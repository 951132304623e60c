"""The scheme: continuation in λ, trust-region steps and rank changes, and then a certificate."""

import math
import time
from contextlib import suppress

from bigtrace.certificate import Certificate, Status, Step
from bigtrace.objectives.base import Point
from bigtrace.solver import finishing
from bigtrace.solver.certification import bound_gap, measure_lam_max
from bigtrace.solver.continuation import initialize, run_continuation
from bigtrace.solver.decisions import LAM_DECAY, MAX_FORCING
from bigtrace.solver.factors import origin
from bigtrace.solver.geometry import Geometry
from bigtrace.solver.iterate import ROUGH_SEARCH_STEPS, InnerSolver, SolverStopped
from bigtrace.solver.optimality import certify, evaluate_iterate
from bigtrace.solver.settings import ApproximateSolution, Settings
from bigtrace.solver.spectrum import Directions
from bigtrace.solver.state import SolverState

__all__ = ["ApproximateSolution", "Callback", "Settings", "Solver"]

# A step of a rough solve matters if it gains this fraction of the loss. Smaller gains come from
# rows with few entries, and do not affect a choice of λ.
APPROXIMATE_MIN_GAIN = 5e-4
# Multipliers reach this fraction of the tolerance, since the true loss cannot make up for them.
MULTIPLIER_MARGIN = 0.1
# Steps that bring the offsets close enough to their optimum for an estimate of λ_max.
OFFSET_STEPS = 2
# The stationarity of the offsets at which λ_max is measured.
LAM_MAX_STATIONARITY = 1e-8


class Callback:
    """Follows a solve from outside, and may end it."""

    def step(self, step: Step, solver: "Solver") -> None:
        """Hear of a new line of the history. `solver.point` is the best point so far."""

    def stop(self) -> Status | None:
        """Called between passes. A status ends the solve at the best point so far."""
        return None


class Solver:
    """Holds a point, and moves it to the optimum of one λ after another.

    Every λ that goes in or comes out is in the user's units.
    """

    def __init__(self, geometry: Geometry, settings: Settings, callback: Callback) -> None:
        self.geometry, self.loss, self.settings = geometry, geometry.loss, settings
        self._inner = InnerSolver(
            geometry,
            settings.rank_max,
            settings.seed,
            callback.stop,
            lambda step: callback.step(step, self),
        )
        # The latest solve's state, and the point and λ that the next starts from in its place.
        self.state: SolverState | None = None
        self._start: tuple[Point, float] | None = (origin(self.loss), math.inf)

    @property
    def point(self) -> Point:
        """The best point so far."""
        return self._inner.state.point if self._start is None else self._start[0]

    @property
    def current_lam(self) -> float:
        """The λ whose optimum the point is near."""
        if self._start is None:
            return self._inner.state.current_lam * self.loss.units.lam
        return self._start[1]

    @property
    def history(self) -> list[Step]:
        """The steps of the latest solve."""
        return [] if self.state is None else self.state.history

    def start_from(self, point: Point, lam: float) -> None:
        """Go on from a point that is near the optimum of this λ."""
        self._start = point, lam

    def lam_max(self) -> float:
        """The least λ whose optimum has rank 0. The point moves to that optimum."""
        inner, unit = self._inner, self.loss.units.lam
        self.start_from(origin(self.loss), math.inf)
        self._begin(unit)
        with suppress(SolverStopped):
            inner.minimize_to(LAM_MAX_STATIONARITY)
        return measure_lam_max(inner) * unit

    def solve_approximately(
        self, lam: float, stationarity: float = finishing.APPROXIMATE_STATIONARITY
    ) -> ApproximateSolution:
        """Come close to the optimum, by default enough to judge predictions, and prove nothing."""
        min_gain = APPROXIMATE_MIN_GAIN * (stationarity / finishing.APPROXIMATE_STATIONARITY) ** 2
        state, top = self._begin(lam, min_gain, rough=True), 0.0
        with suppress(SolverStopped):
            self._reach_target(stationarity)
            top = finishing.finish_approximately(self._inner, stationarity)
        gap = self._inner.gap(top if state.rank_limit_active else min(top, state.target_lam))
        return ApproximateSolution(state.point.rank, gap.relative, state.rank_limit_active)

    def take_steps(self, lam: float, steps: int) -> ApproximateSolution:
        """Follow a small change of λ or of the objective by a few loose steps, adding no rank."""
        state = self._begin(lam, rough=True)
        self._inner.set_lam(state.target_lam)
        with suppress(SolverStopped):
            for _ in range(steps):
                self._inner.step(MAX_FORCING)
        gap = self._inner.gap(state.target_lam)
        return ApproximateSolution(state.point.rank, gap.relative, False)

    def estimate_lam_max(self) -> float:
        """About `lam_max`, from below. The point moves near the optimum of rank 0."""
        self.start_from(origin(self.loss), math.inf)
        self._begin(self.loss.units.lam)
        with suppress(SolverStopped):
            for _ in range(OFFSET_STEPS if self.loss.offsets else 0):
                self._inner.step()
        return self.estimate_outside()

    def estimate_outside(self) -> float:
        """About the λ, from below, at which the point would gain its next component."""
        found = self._inner.spectrum.search(self.point, 1, ROUGH_SEARCH_STEPS)
        return found.top * self.loss.units.lam

    def solve(self, lam: float) -> Certificate:
        """Move to the optimum of this λ. Whatever ends the solve, the certificate is true."""
        inner, state = self._inner, self._begin(lam)
        try:
            self._reach_target(MULTIPLIER_MARGIN * self.settings.tol)
            status = finishing.finish(inner, self.settings)
        except SolverStopped as stopped:
            status = stopped.status
        if state.certified is None or state.certified[0] is not state.point:
            reached = self.current_lam
            bound_gap(inner)
            # A fit that was cut short on its way down goes on from the stage that it had reached.
            self.start_from(state.point, reached)
        return self._certificate(state, lam, status)

    def _begin(self, lam: float, min_gain: float = 0.0, *, rough: bool = False) -> SolverState:
        """Make the state of a new solve, at most one stage below the λ that the point is near."""
        loss, point, started = self.loss, self.point, time.perf_counter()
        target = lam / loss.units.lam
        first = max(target, LAM_DECAY * self.current_lam / loss.units.lam if point.rank else 0.0)
        loss.passes.clear()
        self.state = self._inner.state = SolverState(
            iterate=evaluate_iterate(loss, point, first),
            target_lam=target,
            outside=Directions.none(loss.shape[1]) if self.state is None else self.state.outside,
            min_gain=min_gain,
            smooth=rough and self.settings.smooth,
            started=started,
        )
        self._start = None
        self._inner.record()
        return self.state

    def _reach_target(self, goal: float) -> None:
        inner = self._inner
        if self.point.rank == 0:
            initialize(inner, min(self.settings.rank_start, inner.rank_max))
        run_continuation(inner, goal)

    def _certificate(self, state: SolverState, lam: float, otherwise: Status) -> Certificate:
        assert state.certified is not None
        gap, units, passes = state.certified[1], self.loss.units, self.loss.passes
        verdict = certify(gap.primal, gap.dual, self.settings.tol, otherwise)
        return Certificate(
            status=verdict.status,
            lam=lam,
            rank=state.point.rank,
            objective=gap.primal * units.objective,
            duality_gap=verdict.duality_gap * units.objective,
            relative_gap=verdict.relative_gap,
            sigma1=gap.sigma1 * units.lam,
            tol=self.settings.tol,
            iterations=state.iterations,
            seconds=time.perf_counter() - state.started,
            gradient_passes=passes["gradient"],
            hessian_passes=passes["hessian"],
            lanczos_passes=passes["lanczos"],
        )
