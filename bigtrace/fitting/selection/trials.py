"""Trials of a completion problem whose variant changes from one to the next."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.selection.lam import LambdaSearch
from bigtrace.fitting.selection.search import Result
from bigtrace.objectives.completion import Variant, noise_norm
from bigtrace.objectives.holdout import Holdout, training_counts


class VariantTrials(LambdaSearch):
    """Keeps each trial's held-out predictions, and the learned features that a variant needs.

    A new variant starts from `anchor`, or without one from the best point so far.
    """

    fitter: CompletionFitter

    def __init__(self, fitter: CompletionFitter, holdout: Holdout, start: Estimate | None) -> None:
        super().__init__(fitter, holdout.share)
        self._holdout, self.start = holdout, start
        self.anchor: Estimate | None = None
        # The λ of the first stage. Its features are kept while other settings are tuned, and the
        # factor gives the λ at which the best settings would learn about the same ones.
        self.first_lam: float | None = None
        self.first_lam_factor = 1.0
        self._predictions: dict[Result, np.ndarray] = {}
        self._learned_at: float | None = None
        self._rewind = False

    def prepare(self) -> None:
        if self.results and self.best_point is None and self.anchor is None:
            # A best trial that was replayed has no point, and the checkpoint's may be far from it.
            self._rewind = True
            self._turn_to(self.best.variant, self.start)
            self.fitter.solve_roughly(self.best.lam * self.lam_scale)
            self.best_point, self._rewind = self.fitter.kept_estimate(), True
        self._turn_to(self.variant, self.anchor or self.best_point or self.start)

    def _turn_to(self, variant: Variant, start: Estimate | None) -> None:
        """Put the fitter to a variant, after the first stage if that is missing."""
        fitter = self.fitter
        if variant.reweight and self._learned_at != self.first_lam:
            assert self.first_lam is not None
            fitter.use(replace(variant, reweight=0.0), self._holdout, start)
            fitter.solve_roughly(self.first_lam * self.lam_scale)
            fitter.learn_from(fitter.estimate(), self.first_lam)
            self._learned_at, self._rewind = self.first_lam, True
        if self._rewind or (fitter.variant, fitter.holdout) != (variant, self._holdout):
            fitter.use(variant, self._holdout, start)
        self._rewind = False

    def learn_from_latest(self, latest: Result, fresh: bool) -> None:
        """Take the latest solve as the first stage of the trials to come.

        It is `fresh` if it was solved and not replayed, so that the fitter is at its point.
        """
        self.first_lam = latest.lam
        if fresh:
            self.fitter.learn_from(self.fitter.estimate(), self.first_lam)
            self._learned_at, self._rewind = self.first_lam, True

    def switch(self, variant: Variant) -> None:
        """Turn to a variant, at the anchor or the best point."""
        self.variant, self._rewind = variant, True

    def solve(self, lam: float, *, steps: int = 0, fixed_rank: bool = False) -> Result:
        fresh = not self.replaying
        result = super().solve(lam, steps=steps, fixed_rank=fixed_rank)
        if fresh:
            self._predictions[result] = self.fitter.latest_predictions
        return result

    def sharpen(self, result: Result) -> tuple[Result, Estimate | None]:
        """Replace the best result by one that is a step closer to its optimum. Return its point."""
        fresh = not self.replaying
        self.switch(result.variant)
        solved = self.solve(result.lam, steps=1, fixed_rank=True)
        point, sharper = (
            self.fitter.kept_estimate() if fresh else None,
            replace(solved, capped=result.capped),
        )
        if fresh:
            self._predictions[sharper] = self._predictions.pop(solved)
        self.results = [sharper if r is result else r for r in self.results]
        self.best_point = point if sharper is self.best else None
        return sharper, point

    def equivalent_lam(self, base: Result, variant: Variant) -> float:
        """The λ at which another variant has about `base`'s rank.

        Another weighting moves the noise's edge, and λ moves with it. Under other features,
        `base`'s point pays the same penalty. The fitter is left at that point, ready for `solve`.
        """
        if variant == replace(base.variant, weighting=variant.weighting):
            spreads = self.logged(partial(self._spreads, base.variant, variant), prepare=False)
            self.switch(variant)
            return base.lam * spreads[1] / spreads[0]
        self.switch(variant)
        if base.rank == 0:
            return base.lam
        return base.lam * base.norm / (self.logged(self.fitter.trace_norm) or base.norm)

    def _spreads(self, *variants: Variant) -> list[float]:
        counts = training_counts(self.fitter.store, self.fitter.held_entries())
        return [noise_norm(counts, variant.weighting) for variant in variants]

    def predictions(self, result: Result) -> np.ndarray:
        """A trial's held-out predictions. One that was replayed is solved again for them."""
        if result not in self._predictions:
            current = self.variant
            self.switch(result.variant)
            self.prepare()
            self.fitter.take_steps(result.lam * self.lam_scale, 1)
            self.fitter.solve_roughly(result.lam * self.lam_scale)
            self._predictions[result] = self.fitter.latest_predictions
            self.switch(current)
        return self._predictions[result]

    def forget_predictions(self) -> None:
        """Free the predictions of every trial but the best."""
        self._predictions = {r: p for r, p in self._predictions.items() if r is self.best}
