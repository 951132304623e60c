"""The automatic fit of a store: λ, and biases and weighting unless they were given."""

from contextlib import suppress

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.selection.lam import LambdaSearch
from bigtrace.fitting.selection.search import SearchStopped
from bigtrace.model import Model
from bigtrace.objectives.completion import Variant
from bigtrace.objectives.holdout import Holdout
from bigtrace.store import Store

# The share held out, which is larger for small data and smaller once it has a million entries.
SHARE, SMALL_SHARE, MIN_SHARE = 0.1, 0.2, 0.01
SMALL, ENOUGH = 2000, 1_000_000
FEW = 30
# The first is tried first, since it lies between the others.
WEIGHTINGS = (0.5, 0.0, 1.0)
# Weighting changes little where the counts vary by less than this share of their mean.
EVEN_COUNTS = 0.35
# An error this far below that of rank 0 shows data with next to no noise.
QUIET = 0.03


def fit_automatically(fitter: CompletionFitter, start: Estimate | None) -> Model:
    """`start` is the checkpoint's point, when resuming."""
    low, high = fitter.store.value_range
    if low == high and fitter.store.entries > 1:
        warn(
            f"every value is {low:g}, so there is nothing to learn: missing entries are unknown, "
            "not zeros; for clicks or purchases, add some of the absent pairs with the value 0"
        )
    search = _VariantSearch(fitter, choose_holdout(fitter.store, fitter.options.seed), start)
    with suppress(SearchStopped):
        search.run()
    return search.finish()


class _VariantSearch(LambdaSearch):
    fitter: CompletionFitter

    def __init__(self, fitter: CompletionFitter, holdout: Holdout, start: Estimate | None) -> None:
        super().__init__(fitter, holdout.share)
        self._holdout, self._start = holdout, start
        uneven = max(map(_variation, (fitter.store.row_counts, fitter.store.col_counts)))
        self._weightings = WEIGHTINGS if uneven > EVEN_COUNTS else (0.0,)
        self._switch(True, self._weightings[0])

    def run(self) -> None:
        first, plain = self.variant, self._allowed(False, 0.0)
        if first == plain:
            self.sweep_lambda(self.begin())
        elif self.sweep_lambda(self.begin(), QUIET).error <= QUIET * self.results[0].error:
            # Biases and weighting guard against noise. Without any, they only add rank.
            self.sweep_lambda(self.measure(self._switch(False, 0.0)))
        if self.results[-1].capped:
            # The rivals must be compared with the best that the limit allows.
            self.refine()
        for weighting in self._weightings:
            self._rival((self.best.variant.bias_penalty is not None), weighting)
        self._rival(not (self.best.variant.bias_penalty is not None), self.best.variant.weighting)
        self.refine()

    def finish(self) -> Model:
        if not self.results:
            self.fitter.use(self.variant, None, None)
            return self.fitter.solve(self.fitter.lam_max() or 1.0)
        self.fitter.use(self.best.variant, None, self._best_start())
        self.best_point = self._start = None
        return self.refit()

    def prepare(self) -> None:
        variant = self.variant
        if (self.fitter.variant, self.fitter.holdout) != (variant, self._holdout):
            self.fitter.use(variant, self._holdout, self._best_start())

    def _best_start(self) -> Estimate | None:
        return self.best_point or self._start

    def _rival(self, biases: bool, weighting: float) -> None:
        tried = {result.variant for result in self.results}
        if not self.exact and self._allowed(biases, weighting) not in tried:
            self.explore(self._switch(biases, weighting))

    def _switch(self, biases: bool, weighting: float) -> float:
        """Change the variant. Return the λ at which the best point so far pays the same penalty."""
        self.variant = self._allowed(biases, weighting)
        if not self.results:
            return 0.0
        best = self.best
        if self.variant.bias_penalty != best.variant.bias_penalty or best.rank == 0:
            return best.lam
        return best.lam * best.norm / (self.logged(self.fitter.trace_norm) or best.norm)

    def _allowed(self, biases: bool, weighting: float) -> Variant:
        return self.fitter.problem.variant(biases=biases, weighting=weighting)


def choose_holdout(store: Store, seed: int) -> Holdout:
    if store.entries >= SMALL:
        return Holdout(max(min(SHARE, ENOUGH / store.entries), MIN_SHARE), seed)
    if store.entries == 1:
        raise InputError("λ cannot be chosen from one entry; give it with --lam")
    holdout = Holdout(SMALL_SHARE, seed)
    while not 0 < (held := int(holdout.mask(0, store.entries).sum())) < store.entries:
        holdout = Holdout(SMALL_SHARE, holdout.seed + 1)
    if held < FEW:
        warn(f"λ is chosen on only {held} held-out of {store.entries} entries, so trust it little")
    return holdout


def _variation(counts: np.ndarray) -> float:
    counts = counts[counts > 0]
    return float(counts.std() / counts.mean())
