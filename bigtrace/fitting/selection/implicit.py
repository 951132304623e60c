"""The automatic fit of implicit feedback: every setting left open is chosen by held-out NDCG.

The cost of a trial grows with the square of its rank, and the best settings hardly depend on it.
So they are tuned under a low rank limit, which then doubles for as long as that pays.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.problems.implicit import ImplicitFitter
from bigtrace.fitting.selection.completion import choose_holdout
from bigtrace.fitting.selection.implicit_trials import (
    CHEAP_RANK,
    DOUBLING_GAIN,
    MIN_GAIN,
    RankingSearch,
)
from bigtrace.fitting.selection.search import Result, SearchStopped
from bigtrace.model import Model
from bigtrace.objectives.completion import Variant
from bigtrace.store import Store

# The rank limit under which the settings are tuned.
FIRST_RANK_CAP = 64
# A certified model this near the best uncertified one may catch up with it by a second stage.
WITHIN_REACH = 0.04
# Steps in λ. Under the rank limit the NDCG is flat in λ. Short of it, λ also sets the rank.
STRIDE, STEP = 0.7, 0.86
# Trials whose λ differ by less than this fraction show no trend in the rank.
MIN_LAM_GAP = 0.1
# No walk along one setting takes more steps than this.
MAX_STEPS = 24
# The first λ, in units of `noise_edge` times `lam_factor`. It gives a rank near the first limit.
FIRST_LAM = 1.8
# The values tried. A walk starts from the middle of the first list, and the start of the others.
WEIGHTINGS = (0.0, 0.25, 0.5, 0.75, 1.0)
CONFIDENCES = (0.0, 0.5, 1.0, 2.0)
REWEIGHTS = (2.0, 5.0, 10.0)
# Multiples of the first unobserved weight, and of the first weight of the user's features.
UNOBSERVED_MULTIPLES = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0)
FEATURE_MULTIPLES = (0.25, 0.5, 1.0, 2.0, 4.0)


def fit_implicit_automatically(fitter: ImplicitFitter, start: Estimate | None) -> Model:
    """Search, and fit the best settings. `start` is the checkpoint's point, when resuming."""
    search = _ImplicitSearch(fitter, choose_holdout(fitter.store, fitter.options.seed), start)
    with suppress(SearchStopped):
        search.run()
    return search.finish(float(f"{search.first_guess():.3g}"))


def noise_edge(store: Store) -> float:
    """About the largest singular value of a random pattern with the store's mean counts."""
    sides = store.row_counts, store.col_counts
    return sum(math.sqrt(store.entries / np.count_nonzero(counts)) for counts in sides)


def lam_factor(variant: Variant) -> float:
    """How λ must follow the other settings to keep the rank, as measured on several data sets.

    A harder pull to 0 leaves larger residuals. Their spectrum is flattest at a middling weighting.
    """
    return variant.unobserved_weight**0.2 * (1 + 1.3 * (variant.weighting - 0.55) ** 2)


class _ImplicitSearch(RankingSearch):
    _mean_weight = 1.0

    def first_guess(self) -> float:
        """A λ from the data's counts. Weights scale the loss, and λ and the pull along with it."""
        edge = noise_edge(self.fitter.store) * self._mean_weight**0.8
        return FIRST_LAM * edge * lam_factor(self.variant)

    def run(self) -> None:
        low, high = self.fitter.store.value_range
        self.rank_cap = FIRST_RANK_CAP
        self._set_open(weighting=WEIGHTINGS[2], confidence=CONFIDENCES[0])
        allowed, self._mean_weight = self.survey()
        self._set_open(unobserved_weight=self.variant.unobserved_weight * self._mean_weight)
        first = self.variant

        self._sweep_lam()
        self.stages.advance()
        self._walk("weighting", WEIGHTINGS)
        self._walk("unobserved_weight", np.multiply(first.unobserved_weight, UNOBSERVED_MULTIPLES))
        if low < high:
            self._walk("confidence", CONFIDENCES)
        if first.feature_weight:
            self._walk("feature_weight", np.multiply(first.feature_weight, FEATURE_MULTIPLES))
        self.variant = self.best.variant
        if self.variant != first or not self.best.capped:
            self._walk_lam(self.best, STRIDE if self.best.capped else STEP)

        self.stages.advance()
        goes_on = self.best.capped or self.best.rank > FIRST_RANK_CAP / 2
        limit_given, first_stage = self.fitter.options.rank_max is not None, self.variant
        while goes_on and self.rank_cap < allowed:
            self.rank_cap = min(2 * self.rank_cap, allowed)
            goes_on = self._use_more_rank(allowed) or (self.best.capped and limit_given)
            # A second stage gains about as much as twice the rank does, in far less time.
            if goes_on and self.rank_cap >= CHEAP_RANK and not self.first_lam:
                self._learn_features()
                goes_on, self.variant = not self.best.variant.reweight, first_stage
        if not self.first_lam:
            self._learn_features()

    def _set_open(self, **settings: float) -> None:
        """Change those of these settings that the user left open."""
        problem = self.fitter.problem
        rounded = {k: float(f"{v:.2g}") for k, v in settings.items() if getattr(problem, k) is None}
        self.variant = replace(self.variant, **rounded)

    def _sweep_lam(self) -> None:
        """Walk from the first guess, and then up until some trial is free of the rank limit."""
        self._walk_lam(self.measure(self.first_guess()), STRIDE)
        for _ in range(MAX_STEPS):
            if not all(result.capped for result in self.results):
                break
            self.measure(max(result.lam for result in self.results) / STRIDE)
        if not self.best.capped:
            self._walk_lam(self.best, STEP)

    def _walk_lam(self, origin: Result, ratio: float) -> None:
        """Multiply λ by the ratio while that gains, or else divide it while that does."""
        for factor in (ratio, 1 / ratio):
            last = origin
            for _ in range(MAX_STEPS):
                result = self.measure(last.lam * factor)
                if not (self._ranks_better(result, last) or (factor < 1 and not result.rank)):
                    break
                last = result
            if last is not origin:
                return

    def _ranks_better(self, result: Result, other: Result) -> bool:
        """A walk follows the NDCG alone, so that it can pass from certified to capped trials."""
        if not (result.rank and other.rank):
            return result.rank > 0
        return result.error < (1 + MIN_GAIN) * other.error

    def _walk(self, name: str, values: Sequence[float] | np.ndarray) -> None:
        """Move one open setting along its values while that gains, first down and else up."""
        if getattr(self.fitter.problem, name) is not None:
            return
        origin = self.best
        at = int(np.abs(np.subtract(values, getattr(origin.variant, name))).argmin())
        for side in (values[:at][::-1], values[at + 1 :]):
            for value in side:
                last, self.variant = self.best, self.best.variant
                self._set_open(**{name: value})
                self._measure_like(last)
                if self.best is last:
                    break
            if self.best is not origin:
                return

    def _measure_like(self, other: Result) -> None:
        """Try the current variant at about another trial's rank."""
        result = self.measure(other.lam * lam_factor(self.variant) / lam_factor(other.variant))
        if result is self.best or (result.capped and other.capped):
            return
        if result.rank > 2 * other.rank + 4 or (result.capped and not other.capped):
            self.measure(result.lam / STEP)
        elif other.rank > 2 * result.rank + 4:
            self.measure(result.lam * STEP)

    def _use_more_rank(self, allowed: int) -> bool:
        """Search λ under a new rank limit. Return whether a still higher one may pay."""
        before, limited = self.best, False
        free = [r for r in self.results if not (r.capped or r.variant.reweight)]
        last = min(free, key=_relative_lam, default=None)
        for _ in range(MAX_STEPS if last else 0):
            assert last is not None
            result = self.measure(STEP * _relative_lam(last) * lam_factor(self.variant))
            limited = result.capped
            if limited or not (self.beats(result, last) or last.variant != result.variant):
                break
            last = result
        if self.best.capped and (limited or last is None):
            # A model of higher rank needs more shrinkage.
            result = self.measure(before.lam / STEP)
            if result.capped and result.error > before.error:
                self.measure(result.lam / STEP**2)
        best = self.best
        gained = best.error < (1 + DOUBLING_GAIN) * before.error
        certifiable = best.capped and predicted_rank(self.results, best) <= allowed
        return limited and (gained or certifiable)

    def _certified_rival(self) -> Result | None:
        """The best trial that the rank limit did not hold back, if it is near the best of all."""
        free = [result for result in self.results if result.rank and not result.capped]
        rival = self.best_of(free) if free else None
        return rival if rival and rival.error <= (1 - WITHIN_REACH) * self.best.error else None

    def _learn_features(self) -> None:
        """Try a second stage. Under a rank limit a small λ already spares the strong components."""
        problem = self.fitter.problem
        last = self.best if problem.reweight or not self.best.capped else self._certified_rival()
        if last is None or not last.rank or problem.reweight == 0:
            return
        self.first_lam, lam = problem.reweight_lam or last.lam, last.lam
        for reweight in [problem.reweight] if problem.reweight else REWEIGHTS:
            self.variant = replace(last.variant, reweight=reweight)
            result = self.measure(lam)
            if result.error >= last.error:
                break
            last = result


def predicted_rank(results: Sequence[Result], goal: Result) -> float:
    """The rank that a capped trial's optimum would have, if rank follows a power of λ.

    The power comes from the two free trials of least λ. Without such a trend the rank is infinite.
    """
    free = sorted((r for r in results if r.rank and not r.capped), key=_relative_lam)
    near = next(iter(free), goal)
    far = next((r for r in free if r.rank < near.rank and _gap(r, near) > MIN_LAM_GAP), None)
    if far is None:
        return math.inf
    power = math.log(near.rank / far.rank) / _gap(far, near)
    return near.rank * math.exp(min(power * _gap(near, goal), math.log(1e9)))


def _gap(upper: Result, lower: Result) -> float:
    return math.log(_relative_lam(upper) / _relative_lam(lower))


def _relative_lam(result: Result) -> float:
    return result.lam / lam_factor(result.variant)
