"""Running the solver for a user: progress, checkpoints, and recovery from lost shards."""

import math
import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

from bigtrace.certificate import CUT_SHORT, Certificate, Status, Step
from bigtrace.errors import ClusterError, warn
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.options import Options
from bigtrace.objectives.base import Objective, Point
from bigtrace.shards.base import ShardsLost
from bigtrace.solver.geometries.balanced import Balanced
from bigtrace.solver.geometry import Geometry
from bigtrace.solver.path import PathExtrapolator
from bigtrace.solver.solver import ApproximateSolution, Callback, Settings, Solver

T = TypeVar("T")

# Shards that die this many times with no better copy of the point in between will not do better.
MAX_FAILURES = 5
# A copy is better if its stage is lower, or its cost by this share.
BETTER = 1e-7
# The copy of a point on shards that can fail is renewed this often, or so that it takes this share
# of the time.
COPY_PERIOD, COPY_OVERHEAD = 5.0, 0.02
# A point this stationary is so near the optimum that its starting point hardly shows in it. Two
# fits that learn features from such points agree to a few parts in 10⁷ of their objective.
CLOSE_STATIONARITY = 1e-5


class Fitter(Callback, ABC):
    """Solves one problem at one λ after another. A subclass ties it to a kind of data."""

    # As in the solver's `Settings`.
    smooth = False
    # The location of the store, beside which scratch files go.
    location: str | None = None

    def __init__(self, options: Options, control: Control, checkpoint: Checkpoint) -> None:
        self.options, self.control, self.checkpoint = options, control, checkpoint
        self._solver: Solver | None = None
        self._copy: Estimate | None = None
        self._copy_due, self._failures, self._warned = 0.0, 0, False
        self._copied = math.inf, math.inf
        self._choosing = False
        # What `solve_roughly` measures. A search puts its own metric here.
        self.held_out_score: Callable[[Point], float] = self._held_out_rmse

    @abstractmethod
    def _open(self) -> tuple[Objective, int]:
        """The loss, on shards that are opened if need be, and the rank limit."""

    @abstractmethod
    def _to_estimate(self, point: Point, lam: float) -> Estimate: ...

    @abstractmethod
    def _to_point(self, estimate: Estimate) -> Point: ...

    @abstractmethod
    def _held_out_rmse(self, point: Point) -> float: ...

    @abstractmethod
    def _model(self, estimate: Estimate, certificate: Certificate, history: list[Step]) -> Any: ...

    @abstractmethod
    def start_from_model(self, model: Any) -> None:
        """Go on from an earlier model, or raise InputError if it does not fit this data."""

    def close(self) -> None:
        """Let the shards go."""
        self._drop_solver()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def restart(self, start: Estimate | None) -> None:
        """Open the loss again when it is next needed, and go on from `start` or from zero."""
        self._drop_solver()
        self._copy = start

    def resume_from(self, start: Estimate, lam: float) -> None:
        """Go on from a checkpoint's point of the solve at `lam`."""
        self.restart(start)

    def lam_max(self) -> float:
        """The least λ whose optimum has rank 0. The point moves to that optimum."""
        return self._measure(Solver.lam_max)

    def trace_norm(self) -> float:
        return self._measure(lambda solver: solver.point.s.sum() * solver.loss.units.value)

    def solve_roughly(self, lam: float) -> tuple[ApproximateSolution, float]:
        """Solve roughly, and measure the error on the entries that the loss leaves out."""
        return self._measure(lambda s: (s.solve_approximately(lam), self.held_out_score(s.point)))

    def take_steps(self, lam: float, steps: int) -> tuple[ApproximateSolution, float]:
        """Like `solve_roughly`, for a small change: take this many steps, and add no component."""
        return self._measure(lambda s: (s.take_steps(lam, steps), self.held_out_score(s.point)))

    def estimate_lam_max(self) -> float:
        """About `lam_max`, from below, for a few passes."""
        return self._measure(Solver.estimate_lam_max)

    def estimate_outside(self) -> float:
        """About the λ at which the current point would gain its next component."""
        return self._measure(Solver.estimate_outside)

    def solve_closely(self, lam: float) -> Estimate:
        """Very near the optimum at this λ, but with no certificate, for a later solve to use."""

        def job(solver: Solver) -> Estimate:
            solver.solve_approximately(lam, CLOSE_STATIONARITY)
            return self._to_estimate(solver.point, solver.current_lam)

        return self._measure(job)

    def solve(self, lam: float, *, predict: bool = False) -> Any:
        """The model at this λ. With `predict`, first extrapolate from the last two solves."""

        # One job, so that a certificate can never be paired with a point that was recovered.
        def job(solver: Solver) -> tuple[Estimate, Certificate, list[Step]]:
            if predict:
                self._predictor.advance(lam)
            certificate = solver.solve(lam)
            estimate = self._to_estimate(solver.point, solver.current_lam)
            if solver.loss.shards.can_fail:
                self._copy = estimate
            return estimate, certificate, solver.history

        # If the choice of λ was cut short, an optimum at that λ is not what was asked for.
        unchosen, self._choosing = self.stop() if self._choosing else None, False
        estimate, certificate, history = self._with_recovery(job)
        if unchosen:
            certificate = replace(certificate, status=unchosen)
        if certificate.status in CUT_SHORT:
            self.checkpoint.save(estimate)
        return self._model(estimate, certificate, history)

    def estimate(self) -> Estimate:
        """The current point. If its shards die now, an earlier copy of it comes back."""
        return self._with_recovery(
            lambda solver: self._to_estimate(solver.point, solver.current_lam)
        )

    def kept_estimate(self) -> Estimate:
        """The current point, in a form that takes little memory while it waits."""
        return self.estimate().set_aside(self.location)

    def step(self, step: Step, solver: Solver) -> None:
        self.control.show(step)
        start = time.monotonic()
        copying = solver.loss.shards.can_fail and start >= self._copy_due
        # Whoever sent a signal may not wait for the bound on the gap, so the point is saved first.
        urgent = self.control.signal is not None and not self._warned
        saving = self.checkpoint.due() or (urgent and self.checkpoint.path is not None)
        self._warned |= urgent
        if copying or saving:
            estimate = self._to_estimate(solver.point, solver.current_lam)
            if solver.loss.shards.can_fail:
                self._copy, now = estimate, time.monotonic()
                if (step.lam, step.cost * (1 + BETTER)) < self._copied:
                    self._copied, self._failures = (step.lam, step.cost), 0
                self._copy_due = now + max(COPY_PERIOD, (now - start) / COPY_OVERHEAD)
            if saving:
                self.checkpoint.save(estimate)

    def stop(self) -> Status | None:
        return self.control.stop()

    def _measure(self, job: Callable[[Solver], T]) -> T:
        """Run a job whose result goes into the choice of the next solve's λ."""
        self._choosing = True
        return self._with_recovery(job)

    def _with_recovery(self, job: Callable[[Solver], T]) -> T:
        self._failures, self._copied = 0, (math.inf, math.inf)
        try:
            while True:
                try:
                    return job(self._solver or self._start())
                except ShardsLost as lost:
                    cause = str(lost)
                # Outside the handler, whose traceback holds the old solver's arrays.
                self.close()
                self._failures += 1
                if self._failures >= MAX_FAILURES:
                    raise ClusterError(
                        f"workers were lost {MAX_FAILURES} times without progress ({cause}); "
                        "their logs may say why"
                    )
                self.control.say(f"{cause}; going on from the last copy of the point")
        except ClusterError as error:
            message = str(error)
            if self._copy is not None and self.checkpoint.save(self._copy):
                where = self.checkpoint.path
                message += f"; the fit so far is in {where}; run it again with --resume"
            if self.control.signal == signal.SIGINT:
                warn(message)
                raise KeyboardInterrupt from None
            raise ClusterError(message) from error

    def _drop_solver(self) -> None:
        # A solver refers to itself, and its factors are too large to wait for the cycle collector.
        if self._solver is not None:
            vars(self._solver).clear()
            del self._predictor
        self._solver = None

    def _start(self) -> Solver:
        o, (loss, rank_max) = self.options, self._open()
        settings = Settings(
            rank_max=rank_max,
            tol=o.tol,
            gap_tol=o.gap_tol,
            sigma_tol=o.sigma_tol,
            rank_start=o.rank_start,
            seed=o.seed,
            smooth=self.smooth,
        )
        solver = Solver(self._geometry(loss), settings, self)
        if self._copy is not None:
            solver.start_from(self._to_point(self._copy), self._copy.lam)
            self._copy.drop_pages()
            self._copy = self._copy if loss.shards.can_fail else None
        self._solver, self._predictor = solver, PathExtrapolator(solver, self.location)
        return solver

    def _geometry(self, loss: Objective) -> Geometry:
        if self.options.geometry == "polar":
            from bigtrace.solver.geometries.polar import Polar

            return Polar(loss)
        return Balanced(loss)
