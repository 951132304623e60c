"""Choosing λ by the error on held-out data, with rough solves along the path."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

from bigtrace.certificate import Trial
from bigtrace.errors import warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.fitter import Fitter

T = TypeVar("T")

# Steps in λ: while the error follows λ down, while it falls fast, and where it is nearly flat.
LEAP, STRIDE, STEP = 0.03, 0.5, 0.75
# The slopes of log error in log λ above which the first two are taken.
PROPORTIONAL, STEEP = 0.85, 0.1
# A smaller gain than this is not worth a higher rank.
MIN_GAIN = 2e-4
# Below this rank a trial is cheap, so one setback is not taken as the turn.
LOW_RANK = 12
# Values of λ that differ by less than this share predict alike.
CLOSEST = 0.05
# The data counts as reproduced at this share of the error at rank 0.
EXACT = 1e-6
# Below this share of λ_max, float64 cannot certify.
MIN_LAM = 1e-9
# A refit that cannot be certified tries again at this many times its λ, at most so often.
RETREATS = {"rank_limit": 1.08, "precision_limit": 30.0, "iteration_limit": 30.0}
MAX_RETREATS = 8


class SearchStopped(Exception):
    """The clock or a signal ended the search."""


@dataclass(frozen=True)
class Result:
    """One rough solve. `lam` is for the whole data, and `norm` is the trace norm reached."""

    lam: float
    rank: int
    relative_gap: float
    capped: bool
    rmse: float
    norm: float
    biases: bool = False
    weighting: float = 0.0

    @property
    def variant(self) -> tuple[bool, float]:
        return self.biases, self.weighting


class Search:
    """The fitter's loss must leave out a `share` of the data.

    The search depends only on its results, and those go into the checkpoint, so a resumed search
    replays them and goes on. `variant` labels the results, and `prepare` puts the fitter to it.
    """

    def __init__(self, fitter: Fitter, share: float) -> None:
        self.fitter, self.variant = fitter, (False, 0.0)
        # The noise in the gradient, which λ must match, grows as the root of the amount of data.
        self._scale = math.sqrt(1 - share)
        self._log: list[Any] = fitter.checkpoint.state.setdefault("search", [])
        self._replayed = 0
        self.results: list[Result] = []
        self.best_point: Estimate | None = None

    def prepare(self) -> None:
        """Called before the fitter is used."""

    @property
    def best(self) -> Result:
        return min(self.results, key=lambda result: (result.capped, result.rmse))

    @property
    def exact(self) -> bool:
        return self.best.rmse <= EXACT * self.results[0].rmse

    def logged(self, job: Callable[[], T]) -> T:
        """Run a job whose result is JSON, or take its result from the checkpoint."""
        if self._replayed == len(self._log):
            self.prepare()
            result = job()
            if self.fitter.stop():
                raise SearchStopped
            self._log.append(result)
        self._replayed += 1
        return self._log[self._replayed - 1]

    def measure(self, lam: float) -> Result:
        lam, fresh = float(f"{lam:.3g}"), self._replayed == len(self._log)
        self.fitter.control.label = f"choosing λ, trial {len(self.results) + 1}"

        def job() -> dict[str, Any]:
            sketch, rmse = self.fitter.sketch(lam * self._scale)
            return {**asdict(sketch), "rmse": rmse, "norm": float(self.fitter.trace_norm())}

        found = self.logged(job)
        found = {**found, "relative_gap": float(found["relative_gap"])}
        result = Result(lam, **found, biases=self.variant[0], weighting=self.variant[1])
        self.results.append(result)
        if result is self.best:
            self.best_point = self.fitter.estimate() if fresh else None
        return result

    def begin(self) -> Result:
        """Measure rank 0, at λ_max."""
        self.fitter.control.label = "choosing λ"
        return self.measure(1.01 * self.logged(self.fitter.lam_max) / self._scale or 1.0)

    def descend(self, last: Result, enough: float = EXACT) -> Result:
        """Lower λ until the error turns, or is `enough` times that of rank 0. Return the best."""
        best, ratio, setbacks, first = last, STRIDE, 0, self.results[0]
        while best.rmse > enough * first.rmse and last.lam * ratio >= MIN_LAM * first.lam:
            result = self.measure(last.lam * ratio)
            gained = result.rmse < (1 - MIN_GAIN) * best.rmse
            setbacks = 0 if gained else setbacks + 1
            if result.capped or setbacks > (result.rank < LOW_RANK):
                break
            slope = math.log(max(result.rmse / last.rmse, EXACT)) / math.log(ratio)
            if slope > PROPORTIONAL and result.rank == last.rank:
                ratio = LEAP
            else:
                ratio = STRIDE if slope > STEEP or result.rank < LOW_RANK / 2 else STEP
            best, last = result if gained else best, result
        return best

    def explore(self, lam: float) -> None:
        """Try a variant near this λ. Give up if tuning is unlikely to make up its shortfall."""
        best = self.best
        near = [r.rmse for r in self.results if r.variant == best.variant and _near(r, best)]
        # On a parabola, a λ half a step off loses a quarter of what the neighbours do.
        if (first := self.measure(lam)).rmse > best.rmse + (max(near) - best.rmse) / 4:
            return
        for ratio in (1 / STEP, STEP):
            last = first
            while not (last.capped and ratio < 1):
                result = self.measure(last.lam * ratio)
                if result.rmse >= (1 - MIN_GAIN) * last.rmse:
                    break
                last = result
            if last is not first:
                return

    def refine(self) -> None:
        """Halve the gaps around the best λ down to one step, then try a parabola's vertex."""
        while not self.exact:
            best = self.best
            self.variant = best.variant
            curve = sorted((r for r in self.results if r.variant == best.variant), key=_lam)
            lower = next((r for r in reversed(curve) if r.lam < best.lam), None)
            upper = next((r for r in curve if r.lam > best.lam), None)
            if lower is None:
                return
            # At λ_max there is nothing above, and the best lies below if anywhere.
            a, b = math.log(lower.lam / best.lam), math.log(upper.lam / best.lam) if upper else 0.0
            if lower.capped and lower.rmse < best.rmse and -a > CLOSEST:
                self.measure(best.lam * math.exp(a / 2))
            elif max(-a, b) > -1.5 * math.log(STEP):
                self.measure(best.lam * math.exp(max(a, b, key=abs) / 2))
            else:
                if upper and not lower.capped:
                    down, up = (lower.rmse - best.rmse) / a, (upper.rmse - best.rmse) / b
                    vertex = (b * down - a * up) / (2 * (down - up)) if up > down else 0.0
                    if abs(vertex) > CLOSEST:
                        self.measure(best.lam * math.exp(vertex))
                return

    def refit(self) -> Any:
        """The model at the best λ. The fitter must have been put to the whole data."""
        best = self.best
        self.fitter.control.label, lam = "fitting", best.lam
        for retreats in range(MAX_RETREATS, -1, -1):
            model = self.fitter.solve(lam)
            status = model.certificate.status
            if status not in RETREATS or not retreats:
                break
            model = None
            lam = float(f"{lam * RETREATS[status]:.3g}")
        capped = [r for r in self.results if r.capped and r.rmse < (1 - MIN_GAIN) * best.rmse]
        if capped:
            warn(
                f"the rank limit of {capped[0].rank} held λ at {lam:g}, although smaller ones "
                "predicted better; raise --rank-max, or --memory if that set the limit"
            )
        model.trials = tuple(
            Trial(r.lam, r.rank, r.relative_gap, r.rmse, *r.variant, chosen=r is best)
            for r in self.results
        )
        return model


def _lam(result: Result) -> float:
    return result.lam


def _near(a: Result, b: Result) -> bool:
    return STRIDE * 0.99 < a.lam / b.lam < 1.01 / STEP
