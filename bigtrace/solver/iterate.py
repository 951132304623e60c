"""A point on its way to the optimum, and the moves that it can make. Each one is recorded."""

import math
import time
from collections.abc import Callable

import numpy as np

from bigtrace.certificate import Status, Step
from bigtrace.objectives.base import Point
from bigtrace.solver import optimality
from bigtrace.solver.geometry import Geometry
from bigtrace.solver.optimality import Gap, evaluate_iterate
from bigtrace.solver.rank import shrink
from bigtrace.solver.spectrum import Directions, Spectrum
from bigtrace.solver.trust_region import TrustRegion

# The rank grows only once the imbalance is below this, or S's spectrum is mostly error.
SETTLED = 0.2
# Block Lanczos steps while the rank is still growing, and when it may be final.
ROUGH_SEARCH, CLOSE_SEARCH = 4, 8
# The rank has nearly stopped growing when it rises by no more than this share.
FEW = 0.25
# A direction counts if σ/λ − 1 exceeds this share of the imbalance, which blurs it.
BLUR, MAX_BLUR = 0.1, 0.02
# The share of the gradient that a step's model may leave, when the goal is far and when it is near.
LOOSE, LOOSEST = 0.1, 0.3
# Steps in a row without progress that show that round-off has the last word.
PATIENCE = 6
# Only very badly scaled problems come near these.
MAX_ITERATIONS, MAX_PRODUCTS = 5000, 50_000
# A step may leave this share of what the last one missed its own aim by, up to the second.
DOUBT, MAX_DOUBT = 0.5, 0.2


class SolverStopped(Exception):
    """The solve cannot go on. The iterate is at the best point so far."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Iterate:
    """All in the solver's units. `stage` is the λ that the moves work on."""

    def __init__(
        self,
        geometry: Geometry,
        rank_max: int,
        seed: int,
        stop: Callable[[], Status | None],
        record: Callable[[Step], None],
    ) -> None:
        self._geometry, self._loss = geometry, geometry.loss
        self._stop, self._record = stop, record
        self._region = TrustRegion(geometry, stop)
        self.spectrum = Spectrum(self._loss, seed)
        self.rank_max = min(rank_max, *self._loss.shape)

    def begin(self, point: Point, stage: float, least_gain: float) -> None:
        """Start a solve's clock and counts. A step must gain this share of the loss to matter."""
        self._least_gain = least_gain
        self.started, self.iterations = time.perf_counter(), 0
        self._stalled, self._doubt = 0, 0.0
        self._loss.passes.clear()
        self.move(point, stage)

    @property
    def point(self) -> Point:
        return self.standing.point

    @property
    def stage(self) -> float:
        return self.standing.lam

    @property
    def full(self) -> bool:
        return self.point.rank >= self.rank_max

    def move(self, point: Point, stage: float) -> None:
        self.standing = evaluate_iterate(self._loss, point, stage)
        self._region.reset()
        self._least = math.inf

    def step(self, forcing: float = LOOSE) -> bool:
        """One trust-region step, and then the drop of useless components. Say if it was taken."""
        if status := self._stop():
            raise SolverStopped(status)
        if self.iterations >= MAX_ITERATIONS or self._loss.passes["hessian"] >= MAX_PRODUCTS:
            raise SolverStopped("iteration_limit")
        self.iterations += 1
        before, forcing = self.standing.gradient_norm, max(forcing, self._doubt)
        self.standing, accepted, noise = self._region.step(self.standing, forcing)
        # A model that missed the new gradient by much is not worth solving closely next time.
        missed = self.standing.gradient_norm / before - forcing if before else 0.0
        self._doubt = min(DOUBT * missed, MAX_DOUBT)
        if accepted and (smaller := shrink(self._loss, self.standing)):
            self.move(smaller, self.stage)
        self.note()
        progress = self.standing.imbalance < 0.8 * self._least
        self._least = min(self._least, self.standing.imbalance)
        self._stalled = self._stalled + 1 if noise and not progress else 0
        if self._stalled >= PATIENCE:
            raise SolverStopped("precision_limit")
        return accepted

    def settle(self, goal: float) -> None:
        """Take steps until the imbalance is at most `goal`, or two in a row do not matter."""
        idle = 0
        while (imbalance := self.standing.imbalance) > goal and idle < 2:
            before = self.standing.cost
            self.step(max(LOOSE, min(LOOSEST, 0.5 * goal / imbalance)))
            least = self._least_gain * abs(self.standing.cost - self.stage * self.point.s.sum())
            idle = idle + 1 if 0 < before - self.standing.cost < least else 0

    def room(self) -> int:
        """How many components may be added now."""
        return min(self._geometry.most_growth(self.point.rank), self.rank_max - self.point.rank)

    def search(self, steps: int, wanted: int | None = None) -> Directions:
        found = self.spectrum.search(self.point, max(wanted or self.room(), 1), steps)
        self._geometry.outside = found
        # A rough gap for the record, which costs nothing.
        sigma1 = max(found.top, self.stage * (1 + self.standing.imbalance) * (self.point.rank > 0))
        self.note(optimality.gap_given(self._loss, self.point, self.stage, sigma1))
        return found

    def promising(self, found: Directions) -> int:
        """How many of the directions would lower the cost."""
        level = self.stage * (1 + found.error + min(BLUR * self.standing.imbalance, MAX_BLUR))
        return int(np.count_nonzero(found.sigma > level))

    def many(self, found: Directions) -> bool:
        """Whether the rank is still far from what this stage needs."""
        return self.promising(found) > min(FEW * self.point.rank, self.room())

    def grow(self, found: Directions, most: int | None = None) -> int:
        """Add the promising directions that there is room for. Return the rise in rank."""
        rank, count = self.point.rank, min(self.promising(found), most or self.room())
        larger = self._geometry.grow(self.standing, found.first(count)) if count > 0 else None
        if larger is not None:
            self.spectrum.used(count)
            self._geometry.outside = found.after(count)
            self.move(larger, self.stage)
            self.note()
        return self.point.rank - rank

    def note(self, gap: Gap | None = None) -> None:
        units, seconds = self._loss.units, time.perf_counter() - self.started
        spectrum = () if gap is None else (gap.relative, gap.sigma1 * units.lam)
        state = self.stage * units.lam, self.point.rank, self.standing.cost * units.objective
        self._record(Step(self.iterations, seconds, *state, *spectrum))

    def gap(self, projected: float, least: float | None = None) -> Gap:
        """The gap at the stage's λ, if the projected σ₁ is as given. It goes into the record."""
        gap = optimality.gap(self._loss, self.point, self.stage, projected, least)
        self.note(gap)
        return gap
