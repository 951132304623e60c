"""Choosing the normal model of a table by cross-validation on a sample of its rows.

The rows are dealt into folds. Each fold's model is estimated from the other folds, and predicts
every cell of its own rows from the rest of that row. So every cell of the sample is held out once.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bigtrace.imputation.categories import Categories
from bigtrace.imputation.gaussian import Gaussian, Posterior, estimate
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.scaling import Scaling
from bigtrace.imputation.solving import Runner
from bigtrace.imputation.survey import Survey

# A small table has more folds, so that each fold's model sees nearly all of it.
FOLDS, SMALL_TABLE_FOLDS, SMALL_TABLE_CELLS = 5, 10, 2000
# Candidates are compared on as few folds as hold this many cells.
ENOUGH_CELLS = 8000
# The prior starts at this many rows for each column, and falls by this factor while that helps.
FIRST_PRIOR_ROWS_PER_COLUMN, PRIOR_FACTOR = 3.0, 3.0
# The weakest prior, for each row of the sample. It bounds the condition number of the fit.
MIN_PRIOR_SHARE = 1e-4
# A weaker prior must remove this share of the squared error to be tried further.
MIN_GAIN = 0.001
# Steps of EM from the previous candidate's estimate, and from none.
WARM_STEPS, COLD_STEPS = 6, 15
# The sample is cut to this many elements of its rows' blank × blank matrices, or this many rows.
MAX_SAMPLE_WORK, MIN_SAMPLE_ROWS = 3_000_000, 300


@dataclass(frozen=True, eq=False)
class Design:
    """How rows become the normal model's variables: the columns that vary, then the indicators."""

    scaling: Scaling
    categories: Categories

    @property
    def active(self) -> np.ndarray:
        return np.flatnonzero(self.scaling.scale > 0)

    def variables(self, rows: Rows) -> np.ndarray:
        indicators = self.categories.indicators(self.categories.codes(rows))
        return np.hstack([self.scaling.standard(rows.values)[:, self.active], indicators])

    def values(self, variables: np.ndarray) -> np.ndarray:
        """The columns of numbers in their own units, from the leading variables."""
        standard, active = np.zeros((len(variables), len(self.scaling.scale))), self.active
        standard[:, active] = variables[:, : len(active)]
        return self.scaling.original(standard)


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate:
    """A design and a prior, with the models of the first folds and their cells' squared errors."""

    design: Design
    prior_rows: float
    models: list[Gaussian]
    squares: np.ndarray

    def clearly_beats(self, other: "Candidate") -> bool:
        """Whether it is better by more than the standard error of the cells' differences."""
        gains = other.squares - self.squares
        return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


class CrossValidation:
    """`sample` has the rows, and `folds` the positions in it of each fold's."""

    def __init__(self, survey: Survey, runner: Runner) -> None:
        self._survey, self._runner = survey, runner
        blanks = np.isnan(survey.sample.values[:, survey.deviations > 0]).sum(axis=1)
        work = np.cumsum(blanks**2 + survey.width)
        size = max(int(np.searchsorted(work, MAX_SAMPLE_WORK)), MIN_SAMPLE_ROWS)
        self.sample = survey.sample.part(0, size)
        small = self.sample.values.size <= SMALL_TABLE_CELLS
        count = min(SMALL_TABLE_FOLDS if small else FOLDS, len(self.sample))
        self.folds = [np.arange(k, len(self.sample), count) for k in range(count)]
        cells = int(np.count_nonzero(~np.isnan(self.sample.values)))
        self._compared = min(count, int(np.ceil(count * ENOUGH_CELLS / max(cells, 1))))

    def choose(self) -> Candidate:
        """Square roots of skewed columns, with the categories, unless a rival is clearly best."""
        survey = self._survey
        design = Design(Scaling(survey, True, "square root"), Categories(self.sample))
        best = self._choose_prior(design)
        rivals: list[Callable[[Design], Design]] = []
        if design.scaling.transform:
            rivals.append(lambda old: replace(old, scaling=Scaling(survey, True)))
            rivals.append(lambda old: replace(old, scaling=Scaling(survey, True, "logarithm")))
        if design.categories.width:
            plain = copy(design.categories)
            plain.drop_indicators()
            rivals.append(lambda old: replace(old, categories=plain))
        for change in rivals:
            if self._runner.must_stop_choosing():
                break
            rival = self._evaluate(change(best.design), best.prior_rows)
            best = rival if rival.clearly_beats(best) else best
        return best

    def _choose_prior(self, design: Design) -> Candidate:
        width = len(design.active) + design.categories.width
        best = self._evaluate(design, FIRST_PRIOR_ROWS_PER_COLUMN * width)
        weakest = MIN_PRIOR_SHARE * len(self.sample)
        while best.prior_rows > weakest and not self._runner.must_stop_choosing():
            weaker = self._evaluate(design, max(best.prior_rows / PRIOR_FACTOR, weakest), best)
            if weaker.squares.sum() >= (1 - MIN_GAIN) * best.squares.sum():
                break
            best = weaker
        return best

    def _evaluate(
        self, design: Design, prior_rows: float, start: Candidate | None = None
    ) -> Candidate:
        self._runner.report(f"learning how the columns vary together: prior {prior_rows:.3g}")
        survey, variables, active = self._survey, design.variables(self.sample), design.active
        models, predictions = [], np.full((len(variables), len(active)), np.nan)
        for k, fold in enumerate(self.folds[: self._compared]):
            earlier = None if start is None else start.models[k]
            models.append(self._estimate(variables, k, prior_rows, earlier))
            posterior = Posterior(models[k], variables[fold])
            for col in range(len(active)):
                own = fold[~np.isnan(variables[fold, col])]
                predictions[own, col] = posterior.without(col)[0][:, col]
        filled = design.values(predictions)[:, active]
        errors = filled.clip(survey.lows[active], survey.highs[active])
        errors = (errors - self.sample.values[:, active]) / survey.deviations[active]
        squares = errors[~np.isnan(errors)] ** 2
        return Candidate(design=design, prior_rows=prior_rows, models=models, squares=squares)

    def _estimate(
        self, variables: np.ndarray, fold: int, prior_rows: float, start: Gaussian | None
    ) -> Gaussian:
        others = np.delete(variables, self.folds[fold], axis=0)
        if start is None:
            return estimate(others, prior_rows, Gaussian.independent(others.shape[1]), COLD_STEPS)
        return estimate(others, prior_rows, start, WARM_STEPS)

    def posteriors(self, chosen: Candidate) -> list[Posterior]:
        """Every fold's rows under the model that did not see them."""
        variables, models = chosen.design.variables(self.sample), list(chosen.models)
        for k in range(len(models), len(self.folds)):
            # The first fold's model saw this fold, but a few steps without it all but forget it.
            models.append(self._estimate(variables, k, chosen.prior_rows, models[0]))
        return [Posterior(m, variables[fold]) for m, fold in zip(models, self.folds, strict=True)]
