"""The scheme: trust-region steps at fixed rank, rank changes, continuation in λ, a certificate."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass

from bigtrace.certificate import CUT_SHORT, Certificate, Status, Step
from bigtrace.objectives.base import Point
from bigtrace.solver.continuation import DESCENT, descend, take_off
from bigtrace.solver.factors import origin
from bigtrace.solver.geometry import Geometry
from bigtrace.solver.iterate import (
    CLOSE_SEARCH,
    LOOSE,
    ROUGH_SEARCH,
    SETTLED,
    Iterate,
    SolverStopped,
)
from bigtrace.solver.optimality import Gap
from bigtrace.solver.spectrum import Directions

# Once the rank is nearly found, each round settles this much further, down to FLOOR.
TIGHTEN, FLOOR = 4.0, 0.003
# The imbalance, or the share of the loss gained by a step, at which predictions no longer change
# enough to affect a choice of λ. The second ends steps that only rows with few entries need.
SKETCHED, SKETCH_GAIN = 0.05, 5e-4
# The last steps aim this far under the tolerance, and leave at least TIGHTEST of the gradient.
AIM, TIGHTEST = 0.5, 0.02
# Multipliers go this far under the tolerance, since the true loss cannot make up for them.
SPARE = 0.1
# The work, in Hessian products, between two looks at whether the rank limit binds.
CAPPED_WORK = 200
# It does not if σ₁ fell by this factor. It does if the rank comes back to the limit this often.
FALLING, MAX_LOOKS = 100.0, 10


@dataclass(frozen=True)
class Settings:
    """`gap_tol` and `sigma_tol` are the paper's other two stopping rules, in the user's units."""

    rank_max: int
    tol: float = 1e-5
    gap_tol: float | None = None
    sigma_tol: float | None = None
    rank_start: int = 0
    seed: int = 0


@dataclass(frozen=True)
class ApproximateSolution:
    """A rough solve. The gap is an estimate, and `capped` says that the rank limit binds."""

    rank: int
    relative_gap: float
    capped: bool


class Callback:
    """Follows a solve from outside, and may end it."""

    def step(self, step: Step, solver: "Solver") -> None:
        """`solver.point` is the best point so far."""

    def stop(self) -> Status | None:
        """Called between passes. A status ends the solve at the best point so far."""
        return None


class Solver:
    """Holds a point, and moves it to the optimum of one λ after another, in the user's units."""

    def __init__(self, geometry: Geometry, settings: Settings, watcher: Callback) -> None:
        self.geometry, self.loss, self.settings = geometry, geometry.loss, settings
        self.history: list[Step] = []
        self._watcher = watcher
        self._at = Iterate(geometry, settings.rank_max, settings.seed, watcher.stop, self._record)
        self._start: tuple[Point, float] | None = (origin(self.loss), math.inf)
        # Whether this solve has seen the rank limit bind, and how often it has come to the limit.
        self._outgrown, self._looks = False, 0

    @property
    def point(self) -> Point:
        return self._at.point if self._start is None else self._start[0]

    @property
    def stage(self) -> float:
        """The λ whose optimum the point is near."""
        return self._at.stage * self.loss.units.lam if self._start is None else self._start[1]

    def start_from(self, point: Point, lam: float) -> None:
        """Go on from a point that is near the optimum of this λ."""
        self._start = point, lam

    def lam_max(self) -> float:
        """The least λ whose optimum has rank 0. The point moves to that optimum."""
        self.start_from(origin(self.loss), math.inf)
        self._begin(self.loss.units.lam)
        with suppress(SolverStopped):
            self._at.settle(1e-8)
        top = self._at.search(ROUGH_SEARCH, 1).top
        return top and self._at.spectrum.bound(self.point, top, top)[0] * self.loss.units.lam

    def solve_approximately(self, lam: float) -> ApproximateSolution:
        """Come close enough to the optimum to judge its predictions, and prove nothing."""
        at, top = self._at, 0.0
        self._begin(lam, SKETCH_GAIN)
        with suppress(SolverStopped):
            self._descend(SKETCHED)
            while not self._outgrown:
                at.settle(SETTLED)
                found = at.search(ROUGH_SEARCH)
                many, top = at.many(found), found.top
                if not (at.grow(found) and many):
                    at.settle(SKETCHED)
                    break
            if self._capped() and not self._outgrown:
                top = at.search(CLOSE_SEARCH).top
                self._outgrown = top > self._lam
        gap = at.gap(top if self._outgrown else min(top, self._lam))
        return ApproximateSolution(self.point.rank, gap.relative, self._outgrown)

    def solve(self, lam: float) -> Certificate:
        at, units, passes = self._at, self.loss.units, self.loss.passes
        self._begin(lam)
        try:
            self._descend(SPARE * self.settings.tol)
            status = self._finish()
        except SolverStopped as ended:
            status = ended.status
        if self._proof is None or self._proof[0] is not self.point:
            stage = at.stage
            at.move(self.point, self._lam)
            self._certify(at.search(ROUGH_SEARCH, 1).top, hurry=status in CUT_SHORT)
            # A fit that was cut short on its way down goes on from the stage that it had reached.
            self.start_from(self.point, stage * units.lam)
        assert self._proof is not None
        gap = self._proof[1]
        return Certificate(
            status="optimal" if gap.relative <= self.settings.tol else status,
            lam=lam,
            rank=self.point.rank,
            objective=at.standing.cost * units.objective,
            duality_gap=gap.absolute * units.objective,
            relative_gap=gap.relative,
            sigma1=gap.sigma1 * units.lam,
            tol=self.settings.tol,
            iterations=at.iterations,
            seconds=time.perf_counter() - at.started,
            gradient_passes=passes["gradient"],
            hessian_passes=passes["hessian"],
            lanczos_passes=passes["lanczos"],
        )

    def _begin(self, lam: float, least_gain: float = 0.0) -> None:
        unit, point = self.loss.units.lam, self.point
        self._lam, self.history = lam / unit, []
        self._proof: tuple[Point, Gap] | None = None
        stage = max(self._lam, DESCENT * self.stage / unit if point.rank else 0.0)
        self._start, self._outgrown, self._looks = None, False, 0
        self._at.begin(point, stage, least_gain)
        self._at.note()

    def _descend(self, goal: float) -> None:
        if self.point.rank == 0:
            rank = min(self.settings.rank_start, self._at.rank_max)
            take_off(self._at, self.loss, self._lam, rank)
        self._outgrown = not descend(self._at, self.loss, self._lam, goal)

    def _finish(self) -> Status:
        """At the target λ: find the rank, then close the gap."""
        at, goal, steps = self._at, SETTLED, ROUGH_SEARCH
        while True:
            if self._capped() and self._creep():
                return "rank_limit"
            at.settle(goal)
            found, imbalance = at.search(steps), at.standing.imbalance
            many = at.many(found)
            if at.grow(found):
                if not many:
                    goal, steps = max(goal / TIGHTEN, FLOOR), CLOSE_SEARCH
            elif imbalance > max(abs(1 - found.top / self._lam), FLOOR):
                goal, steps = imbalance / 10, CLOSE_SEARCH
            elif status := self._close(found.top):
                return status

    def _close(self, estimate: float) -> Status | None:
        """The rank looks final. End the solve, or else make some move."""
        at = self._at
        self._polish(min(estimate, self._lam))
        gap, best = self._certify(estimate)
        if self._met(gap):
            return "stopping_rule"
        if best.top > self._lam and at.full:
            return "rank_limit"
        if best.top <= self._lam or not (at.grow(at.search(CLOSE_SEARCH)) or at.grow(best)):
            at.step()
        return None

    def _capped(self) -> bool:
        return self._at.full and self._at.rank_max < min(self.loss.shape)

    def _creep(self) -> bool:
        """At the rank limit, steps may gain a little for ever. Say whether the limit binds."""
        at, top = self._at, self._at.search(ROUGH_SEARCH, 1).top
        outgrown, self._outgrown = self._outgrown or self._looks > MAX_LOOKS, False
        self._looks += 1

        def creeping() -> bool:
            return (outgrown or at.full) and at.standing.imbalance > FLOOR

        while creeping():
            end, earlier = self._work() + CAPPED_WORK, top
            while creeping() and self._work() < end:
                at.step()
            # While σ₁ is falling fast it is mostly error, and the rank may yet be enough.
            if (top := at.search(CLOSE_SEARCH, 1).top) > earlier / FALLING:
                break
        beyond_doubt = at.full and top > self._lam * (1 + min(at.standing.imbalance, 1.0))
        return beyond_doubt or (outgrown and creeping())

    def _work(self) -> int:
        return self.loss.passes["hessian"] + 3 * self.loss.passes["gradient"]

    def _polish(self, projected: float) -> None:
        """Take steps until the gap would close, if the projected σ₁ is as given."""
        while not self._met(gap := self._at.gap(projected)):
            self._at.step(min(LOOSE, max(TIGHTEST, AIM * self.settings.tol / gap.relative)))

    def _met(self, gap: Gap) -> bool:
        rules, units = self.settings, self.loss.units
        return (
            gap.relative <= rules.tol
            or gap.absolute * units.objective <= (rules.gap_tol or -1)
            or gap.excess * units.lam <= (rules.sigma_tol or -1)
        )

    def _certify(self, estimate: float, hurry: bool = False) -> tuple[Gap, Directions]:
        projected, best = self._at.spectrum.bound(self.point, self._lam, estimate, hurry)
        self._proof = self.point, self._at.gap(projected, best.top)
        return self._proof[1], best

    def _record(self, step: Step) -> None:
        self.history.append(step)
        self._watcher.step(step, self)
