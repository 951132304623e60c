"""Choosing a regression's λ on held-out observations."""

import math
from contextlib import suppress

import numpy as np

from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.problems.regression import RegressionFitter
from bigtrace.fitting.selection.lam import LambdaSearch
from bigtrace.fitting.selection.search import SearchStopped
from bigtrace.model.regression import RegressionModel
from bigtrace.objectives.regression import KNOWN

# Past the first turn of the error, λ falls in these strides until the error is this much worse.
SCAN, WORSE = 0.25, 1.25
# The scan ends at this share of λ_max whatever the scales, which bounds it to 50 trials.
MIN_LAM = 1e-30


def regress_automatically(fitter: RegressionFitter, start: Estimate | None) -> RegressionModel:
    """`start` is the checkpoint's point, when resuming."""
    fitter.restart(start)
    search = LambdaSearch(fitter, 1 - fitter.data.training.count / fitter.data.count)
    with suppress(SearchStopped):
        search.sweep_lambda(search.begin())
        _scan(search, fitter)
        search.refine()
    fitter.use_all_rows(search.best_point or start)
    return search.refit() if search.results else fitter.solve(fitter.lam_max() or 1.0)


def _scan(search: LambdaSearch, fitter: RegressionFitter) -> None:
    """Go on down, in case the error only paused: each scale of predictors enters at its own λ."""
    problem, last = fitter.problem, search.results[-1]
    weakest = problem.d[problem.errors < KNOWN * problem.d].min(initial=np.inf)
    # Under this λ for each unit of noise, the penalty holds back next to nothing.
    free = fitter.weight * weakest * math.sqrt(problem.B.shape[1]) / 2
    while not (search.exact or last.capped or last.error > WORSE * search.best.error):
        if last.lam < max(free * search.best.error, MIN_LAM * search.results[0].lam):
            return
        last = search.measure(SCAN * last.lam)
