"""Trying settings on held-out data, with rough solves that a checkpoint can replay."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeVar

from bigtrace.certificate import Trial
from bigtrace.errors import warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.fitter import Fitter
from bigtrace.objectives.base import Point
from bigtrace.objectives.completion import Variant
from bigtrace.spelling import option

T = TypeVar("T")

# The version of the log of results in a checkpoint. A log of another version is not replayed, and
# its search starts again from the checkpoint's point.
LOG_VERSION = 4
# A smaller relative gain than this is not worth a higher rank.
MIN_GAIN = 2e-4
# A refit that cannot be certified tries again at this many times its λ, at most so often.
LAM_INCREASES = {"rank_limit": 1.08, "precision_limit": 30.0, "iteration_limit": 30.0}
MAX_REFITS = 8
# Under a time limit, the last solve and one more trial are expected to take this many times the
# slowest trial.
TIME_RESERVE = 5.0


class SearchStopped(Exception):
    """The clock or a signal ended the search."""


@dataclass(frozen=True, kw_only=True)
class Metric:
    """What a search optimises. `score` measures a fitter's point on its held-out data, and `field`
    is the field of Trial that shows the result."""

    field: str
    score: Callable[[Any, Point], float]
    higher_is_better: bool = False


RMSE = Metric(field="validation_rmse", score=lambda fitter, point: fitter._held_out_rmse(point))


@dataclass(frozen=True, kw_only=True)
class Result:
    """One rough solve. `lam` is for the whole data, and `norm` is the trace norm reached.

    `error` is the metric's score, negated if higher is better. `capped` says that the rank limit
    kept the solve from its optimum.
    """

    variant: Variant
    lam: float
    rank: int
    relative_gap: float
    capped: bool
    error: float
    norm: float


class Search:
    """The fitter's objective must leave out a `share` of the data.

    A search may depend only on what `logged` and `solve` return. That goes into the checkpoint,
    so a resumed search replays it and goes on. `variant` labels the results, and `prepare` puts the
    fitter to it. `best_point` is the point of the best result, unless that was replayed.
    """

    def __init__(self, fitter: Fitter, share: float, metric: Metric = RMSE) -> None:
        self.fitter, self.metric, self.variant = fitter, metric, Variant()
        fitter.held_out_score = partial(metric.score, fitter)
        # The noise in the gradient, which λ must match, grows as the root of the amount of data.
        self.lam_scale = math.sqrt(1 - share)
        state = fitter.checkpoint.state
        if state.get("search_version") != LOG_VERSION:
            state.update(search=[], search_version=LOG_VERSION)
        self._log: list[Any] = state["search"]
        self._replayed, self._slowest = 0, 0.0
        self.results: list[Result] = []
        self.best_point: Estimate | None = None
        self.out_of_time = False

    def prepare(self) -> None:
        """Called before the fitter is used."""

    def announce(self) -> None:
        """Say on the progress line what the next trial is."""
        self.fitter.control.label = f"choosing λ, trial {len(self.results) + 1}"

    def announce_refit(self) -> None:
        """Say on the progress line that the last solve begins."""
        self.fitter.control.label = "fitting"

    def keep_best(self) -> None:
        """Called while the fitter is at the point of the best result so far."""
        self.best_point = self.fitter.kept_estimate()

    def order(self, result: Result) -> Any:
        """The best result has the least of this key. One that can be certified comes first."""
        return result.capped, result.error

    @property
    def best(self) -> Result:
        return min(self.results, key=self.order)

    @property
    def replaying(self) -> bool:
        """Whether the next result comes from the checkpoint."""
        return self._replayed < len(self._log)

    def logged(self, job: Callable[[], T], *, prepare: bool = True) -> T:
        """Run a job whose result is JSON, or take its result from the checkpoint."""
        if not self.replaying:
            if self.results and self.fitter.control.remaining() < TIME_RESERVE * self._slowest:
                self.out_of_time = True
                raise SearchStopped
            start = time.monotonic()
            if prepare:
                self.prepare()
            result = job()
            if self.fitter.stop():
                raise SearchStopped
            self._slowest = max(self._slowest, time.monotonic() - start)
            self._log.append(result)
        self._replayed += 1
        return self._log[self._replayed - 1]

    def measure(self, lam: float, *, steps: int = 0, fixed_rank: bool = False) -> Result:
        """Solve the current variant roughly at this λ, rounded to three digits, and score it.

        It starts with this many `steps`, which follow a change too small for a rough solve to
        notice. With `fixed_rank` those are all, and no component is added.
        """
        fresh = not self.replaying
        self.results.append(result := self.solve(lam, steps=steps, fixed_rank=fixed_rank))
        self.fitter.checkpoint.state["trials"] = len(self.results)
        if result is self.best:
            self.best_point = None
            if fresh:
                self.keep_best()
        return result

    def solve(self, lam: float, *, steps: int = 0, fixed_rank: bool = False) -> Result:
        """Like `measure`, but the result is not one of the trials, and so cannot be chosen."""
        lam = float(f"{lam:.3g}")
        self.announce()

        def job() -> dict[str, Any]:
            fitter, scaled = self.fitter, lam * self.lam_scale
            if steps:
                solution, score = fitter.take_steps(scaled, steps)
            if not fixed_rank:
                solution, score = fitter.solve_roughly(scaled)
            error = -score if self.metric.higher_is_better else score
            return {**asdict(solution), "error": error, "norm": float(self.fitter.trace_norm())}

        found = self.logged(job)
        # JSON holds an infinite number as text.
        found = found | {name: float(found[name]) for name in ("relative_gap", "error")}
        return Result(variant=self.variant, lam=lam, **found)

    def begin(self) -> Result:
        """Measure rank 0, at λ_max."""
        self.announce()
        return self.measure(1.01 * self.logged(self.fitter.lam_max) / self.lam_scale or 1.0)

    def refit(self) -> Any:
        """The certified model at or just above the best λ. The fitter must have the whole data."""
        best = self.best
        self.announce_refit()
        lam = best.lam
        for refits in range(MAX_REFITS, -1, -1):
            model = self.fitter.solve(lam)
            status = model.certificate.status
            if status not in LAM_INCREASES or not refits:
                break
            model = None
            lam = float(f"{lam * LAM_INCREASES[status]:.3g}")
        goal = best.error - MIN_GAIN * abs(best.error)
        if capped := [result for result in self.results if result.capped and result.error < goal]:
            warn(
                f"the rank limit of {capped[0].rank} held λ at {lam:g}, although smaller ones "
                f"predicted better; raise {option('rank_max')}, or {option('memory')} if that set "
                "the limit"
            )
        self.record(model)
        return model

    def record(self, model: Any) -> None:
        """Give the final model the trials, and warn if there was no time for all of them."""
        model.trials = tuple(map(self._trial, self.results))
        if self.out_of_time:
            warn(
                f"the search for settings stopped after trial {len(self.results)}, to leave time "
                f"for the last solve; a larger {option('max_time')} may give better predictions"
            )

    def _trial(self, result: Result) -> Trial:
        score = -result.error if self.metric.higher_is_better else result.error
        return Trial(
            lam=result.lam,
            rank=result.rank,
            relative_gap=result.relative_gap,
            biases=result.variant.bias_penalty is not None,
            chosen=result is self.best,
            **vars(result.variant) | {self.metric.field: score},
        )
