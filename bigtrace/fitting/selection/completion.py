"""The automatic fit of a store: λ, and every setting of the problem that was left open.

The search never visits a high rank for long. It tunes the biases alone, lowers λ to about where
noise begins to enter, adds the features that help, and then tunes everything together.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.selection import screening
from bigtrace.fitting.selection.lam import (
    BUSY_COLUMNS,
    LEAP,
    MIN_LAM,
    STRIDE,
    cautious_edge,
    first_lam,
    next_lam,
)
from bigtrace.fitting.selection.search import Result, SearchStopped
from bigtrace.fitting.selection.stages import Stages
from bigtrace.fitting.selection.trials import VariantTrials
from bigtrace.fitting.selection.tuning import tune
from bigtrace.model import Model
from bigtrace.model.held_out import HeldOut
from bigtrace.objectives.holdout import SMALL_ENTRIES, Holdout, holdout_share
from bigtrace.spelling import option
from bigtrace.store import Store

# With fewer held-out entries than this, the choice is mostly chance.
FEW_HELD_ENTRIES = 30
# Where tuning starts. Each is in the middle of the range in which its best value tends to lie.
FIRST_WEIGHTING, FIRST_PATTERN = 0.5, 0.5
# Weighting changes little where the counts vary by less than this fraction of their mean.
EVEN_COUNTS = 0.35
# The pattern is tried if it explains this many times more than chance would. Where trials are
# cheap it needs less, since the test has little power on a weak signal.
MIN_PATTERN_EVIDENCE, CHEAP_PATTERN_EVIDENCE = 1.5, 1.1
# Tuning starts with the pattern unless it is this fraction worse: its first weight is a guess.
PATTERN_HEAD_START = 3e-3
# An error below this fraction of that at rank 0 shows data with next to no noise.
QUIET = 0.03
# Below this fraction, the low-rank part is strong enough that biases may only add rank.
STRONG = 0.5
# With a side this short, or this few entries, even a trial whose rank is too high is cheap.
CHEAP_SIDE, CHEAP_ENTRIES = 200, 50_000
# From this many entries on, such a trial takes many seconds.
COSTLY_ENTRIES = 5_000_000
# Bias penalties within this factor of each other give about the same λ_max.
SIMILAR_PENALTIES = 2.0
# With the pattern, a fit of about the same rank has this many times the λ.
PATTERN_LAM = 1.5
# A second stage that was asked for learns from a fit at this many times the best λ.
FIRST_STAGE_LAM = 1.2
# What each stage does, and the fraction of the whole time that has usually passed at its start.
STAGES = (("fitting biases", 0.0), ("lowering λ", 0.05), ("tuning", 0.35), ("certifying", 0.7))


def fit_automatically(fitter: CompletionFitter, start: Estimate | None) -> Model:
    """`start` is the checkpoint's point, when resuming."""
    low, high = fitter.store.value_range
    if low == high and fitter.store.entries > 1:
        warn(
            f"every value is {low:g}, so there is nothing to learn: missing entries are unknown, "
            f"not zeros; for clicks or purchases, use {option('implicit', True)}"
        )
    search = _CompletionSearch(fitter, choose_holdout(fitter.store, fitter.options.seed), start)
    with suppress(SearchStopped):
        search.run()
    return search.finish()


class _CompletionSearch(VariantTrials):
    def __init__(self, fitter: CompletionFitter, holdout: Holdout, start: Estimate | None) -> None:
        super().__init__(fitter, holdout, start)
        store, self._problem = fitter.store, fitter.problem
        self._uneven = max(map(_variation, (store.row_counts, store.col_counts))) > EVEN_COUNTS
        self._cheap = min(store.rows, store.cols) <= CHEAP_SIDE or store.entries <= CHEAP_ENTRIES
        weighting = FIRST_WEIGHTING if self._uneven else 0.0
        self.variant = replace(
            self._problem.variant(biases=True, weighting=weighting), reweight=0.0
        )
        self._stages, self._searching = Stages(STAGES), True

    @property
    def _avoids_high_ranks(self) -> bool:
        """Such trials are the slowest, and learned features gain more at a lower rank."""
        return self.fitter.store.entries >= COSTLY_ENTRIES and self._problem.reweight != 0

    def order(self, result: Result) -> Any:
        # A second stage that was asked for is not optional.
        lacking = bool(self._problem.reweight) and not result.variant.reweight
        favoured = self._searching and result.variant.pattern
        return lacking, result.capped, result.error * (1 - PATTERN_HEAD_START * bool(favoured))

    def announce(self) -> None:
        self._stages.show(self.fitter.control)

    def announce_refit(self) -> None:
        self._stages.show_last(self.fitter.control)

    def run(self) -> None:
        flat = self._fit_biases()
        if not self.logged(self.fitter.room_for_features):
            self._leave_features_out()
        self._stages.advance()
        self._lower_lam(flat)
        if self.best.error <= QUIET * flat.error:
            self._interpolate()
            if self.exact and not self._problem.reweight:
                return
        elif self.results[-1].capped:
            if self._avoids_high_ranks:
                self.approach_rank_limit(self.results[-1])
            else:
                self.refine()
        self._stages.advance()
        best = self.best
        biases_open = self._problem.biases is None and best.variant.bias_penalty is not None
        if biases_open and best.rank and (self._cheap or best.error <= STRONG * flat.error):
            self.switch(replace(best.variant, bias_penalty=None))
            self.measure(best.lam, steps=1)
        self._add_given_second_stage()
        tune(self, self._open_settings())
        if self._cheap and self.best.rank:
            self._look_further()

    def _look_further(self) -> None:
        """Try moves that are too long for tuning, and tune again if one of them gains."""
        tuned = self.best
        if tuned.variant.reweight and self._problem.reweight_lam is None:
            self._try_stricter_first_stage()
        # In smooth data the residual is weak signal, so the best λ can be far below its edge.
        self.switch(self.best.variant)
        self.sweep_lambda(self.best)
        if self.best is not tuned:
            tune(self, self._open_settings())

    def _try_stricter_first_stage(self) -> None:
        """A larger first λ keeps the components of noise out of the learned features."""
        best, earlier = self.best, (self.first_lam, self.first_lam_factor)
        assert self.first_lam is not None
        self.first_lam, self.first_lam_factor = self.first_lam * self.first_lam_factor / STRIDE, 1.0
        self.switch(best.variant)
        if self.measure(best.lam, steps=1) is not self.best:
            self.first_lam, self.first_lam_factor = earlier

    def _fit_biases(self) -> Result:
        """The best model of rank 0, at a λ just above λ_max."""
        self.announce()
        self.measure(self._lam_max(), steps=1, fixed_rank=True)
        tune(self, [name for name in self._open_settings() if name == "bias_penalty"])
        return self.best

    def _leave_features_out(self) -> None:
        given = self._problem
        self._problem = replace(given, pattern=given.pattern or 0, reweight=given.reweight or 0)
        warn(
            "there is too little memory for pattern and learned features, so the search leaves "
            f"them out; a larger {option('memory')}, or more workers, may give better predictions"
        )

    def _lower_lam(self, flat: Result) -> None:
        """Lower λ until the error levels off or noise is about to enter. Add the pattern if it
        helps."""
        self.switch(flat.variant)
        # A bias penalty far from the first one leaves another residual, with another λ_max.
        penalties = [result.variant.bias_penalty or 1.0 for result in (self.results[0], flat)]
        if max(penalties) > SIMILAR_PENALTIES * min(penalties):
            flat = replace(flat, lam=self._lam_max())
        earlier, last = flat, self.measure(first_lam(flat.lam, self._noise_edge(flat.lam)))
        if with_pattern := self._try_pattern(last):
            earlier, last = last, with_pattern
        first = last
        while not last.capped and last.error > QUIET * flat.error:
            lam = next_lam(earlier, last, self._noise_edge(last.lam))
            if lam is None or lam < MIN_LAM * flat.lam:
                break
            earlier, last = last, self.measure(lam)
        # While the error fell fast, the pattern's larger λ may have hidden what it gains.
        lost = any(result.variant.pattern for result in self.results) and not last.variant.pattern
        if lost and QUIET * flat.error < self.best.error < first.error:
            self.switch(self.best.variant)
            self._try_pattern(self.best)

    def _lam_max(self) -> float:
        """A λ just above λ_max. The fitter's point moves to rank 0."""
        return 1.01 * self.logged(self.fitter.estimate_lam_max) / self.lam_scale or 1.0

    def _noise_edge(self, lam: float) -> float:
        """The fitter must be at the point of this λ."""

        def job() -> float:
            edge = self.fitter.noise_edge()
            if not self._avoids_high_ranks:
                return edge
            length, top = self.fitter.column_length(BUSY_COLUMNS), self.fitter.estimate_outside()
            return cautious_edge(edge, length, top, lam * self.lam_scale)

        return self.logged(job) / self.lam_scale

    def _try_pattern(self, plain: Result) -> Result | None:
        """The trial with the pattern, if it beats `plain`, whose point the fitter is at."""
        if self._problem.pattern is not None or plain.capped:
            return None
        least = CHEAP_PATTERN_EVIDENCE if self._cheap else MIN_PATTERN_EVIDENCE
        if self.logged(lambda: screening.pattern_evidence(self.fitter)) <= least:
            return None
        self.switch(replace(plain.variant, pattern=FIRST_PATTERN))
        result = self.measure(PATTERN_LAM * plain.lam, steps=1)
        if self.order(result) < self.order(plain):
            return result
        self.switch(plain.variant)
        return None

    def _interpolate(self) -> None:
        """Biases, weighting and features guard against noise. Without any, they only add rank."""
        last, plain = self.best, replace(self._problem.variant(), reweight=0.0)
        if plain != last.variant:
            # At a tiny λ, the components that stood in for the biases would take long to go.
            lam = self.equivalent_lam(last, plain)
            last = self.measure(max(lam, min(lam / LEAP, STRIDE * self.results[0].lam)))
        self.sweep_lambda(last)
        self.refine()

    def _add_given_second_stage(self) -> None:
        best, problem = self.best, self._problem
        self.first_lam = problem.reweight_lam
        if problem.reweight:
            self.first_lam = self.first_lam or FIRST_STAGE_LAM * best.lam
            self.switch(replace(best.variant, reweight=problem.reweight))
            self.measure(best.lam, steps=1)

    def _open_settings(self) -> list[str]:
        """The settings that were not given, and that can play a part in the best variant."""
        best = self.best
        used = {name: bool(value) for name, value in vars(best.variant).items()}
        used |= {"weighting": self._uneven and best.rank > 0, "reweight": best.rank > 0}
        names = [name for name in used if used[name] and getattr(self._problem, name) is None]
        return ["lam", *names] if best.rank else names

    def finish(self) -> Model:
        """The certified model of the best settings, on all the entries."""
        fitter, self._searching = self.fitter, False
        if not self.results:
            fitter.use(replace(self.variant, reweight=self._problem.reweight or 0.0), None, None)
            return fitter.solve(fitter.lam_max() or 1.0)
        best, held_out = self.best, self._held_out()
        variant = replace(best.variant, reweight=self._problem.reweight or best.variant.reweight)
        if self._problem.reweight_lam is None and self.first_lam is not None:
            fitter.first_lam = float(f"{self.first_lam * self.first_lam_factor:.2g}")
        fitter.use(variant, None, self.best_point or self.start)
        self.best_point = self.start = None
        model = self.refit()
        fitter.close()
        self._problem.warn_if_idle(variant)
        model.chosen = self._problem.chosen_keywords(variant, model.lam, fitter.first_lam)
        if held_out is not None:
            model._use_held_out(held_out)
        return model

    def _held_out(self) -> HeldOut | None:
        if self.fitter.stop():
            return None
        predictions, held = self.predictions(self.best), self.fitter.held_entries()
        store = self.fitter.store
        rows, cols = self.fitter.features.orientation.swap(held.long, store.short_order[held.short])
        weights = held.weights if store.weighted else None
        return HeldOut(
            rows=rows, cols=cols, values=held.values, predictions=predictions, weights=weights
        )


def choose_holdout(store: Store, seed: int) -> Holdout:
    """The entries to hold out while settings are chosen. At least one is held, and one is not."""
    holdout = Holdout(holdout_share(store.entries), seed)
    if store.entries >= SMALL_ENTRIES:
        return holdout
    if store.entries == 1:
        raise InputError(f"λ cannot be chosen from one entry; give it with {option('lam')}")
    while not 0 < (held := int(holdout.mask(0, store.entries).sum())) < store.entries:
        holdout = replace(holdout, seed=holdout.seed + 1)
    if held < FEW_HELD_ENTRIES:
        warn(f"λ is chosen on only {held} held-out of {store.entries} entries, so trust it little")
    return holdout


def _variation(counts: np.ndarray) -> float:
    counts = counts[counts > 0]
    return float(counts.std() / counts.mean())
