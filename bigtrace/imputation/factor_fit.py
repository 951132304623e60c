"""Filling a table from the factors of the fit that `bigtrace.fit` would make of it.

This serves an explicit λ or problem, and tables too wide or too sparse for a learned covariance.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bigtrace.errors import InputError
from bigtrace.fitting.problems.settings import Problem
from bigtrace.imputation.held_out import HeldOutCells, other_cells_means
from bigtrace.imputation.rows import Rows, numbered
from bigtrace.imputation.scaling import Scaling
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.solving import Runner, TableMatrix
from bigtrace.imputation.survey import Survey
from bigtrace.model import Model
from bigtrace.model.foldin import LARGEST
from bigtrace.objectives.holdout import Holdout

Range = tuple[np.ndarray | float, np.ndarray | float]
UNBOUNDED: Range = (-np.inf, np.inf)

# The share of the cells that is held out, and the most that are.
HELD_OUT_SHARE, MAX_HELD_OUT_CELLS = 0.1, 200_000
# Fewer held-out cells than this can decide nothing.
MIN_HELD_OUT_CELLS = 10
# With an explicit λ, a larger table is not fitted a second time merely to report its errors.
MAX_MEASURED_CELLS = 2_000_000
# On a scale that the columns share, one with fewer values than this shows no range of its own.
MIN_VALUES_FOR_RANGE = 10
# Above this density, which cells are blank says too little to be worth features.
MAX_PATTERN_DENSITY = 0.5


class FactorFiller:
    """The column side of a fitted table. It keeps none of the table's cells."""

    def __init__(self, model: Model, survey: Survey, scaling: Scaling, limits: Range) -> None:
        columns = model._scorer.columns
        training = replace(columns.training, entries=None, seen=None, baseline=None)
        self._columns, self._scaling = replace(columns, training=training), scaling
        self._known, self._range = survey.counts > 0, limits

    def fill_fitted(self, values: np.ndarray, model: Model, start: int) -> np.ndarray:
        """Fill the rows of the fitted table from `start` on."""
        span, scorer = slice(start, start + len(values)), model._scorer
        return self._fill(values, scorer.left[span] * scorer.scale, scorer.bias[span])

    def fill_new(self, values: np.ndarray) -> np.ndarray:
        """Fill any rows, each from its own values alone."""
        usable = self.usable(values)
        given = self._scaling.standard(values)[usable]
        check_size(given)
        indptr = np.r_[0, np.cumsum(usable.sum(axis=1))]
        solved = self._columns.solve_rows(indptr, np.nonzero(usable)[1], given, None)
        return self._fill(values, *solved)

    def usable(self, values: np.ndarray) -> np.ndarray:
        """Which cells say something of their row: those with a value, in a column that had any."""
        return ~np.isnan(values) & self._known

    def _fill(self, values: np.ndarray, factors: np.ndarray, bias: np.ndarray) -> np.ndarray:
        columns, placed = self._columns, self.usable(values).any(axis=1)
        scores = factors @ columns.factors.T + columns.mean
        scores[~placed] = scores[:, ~self._known] = columns.fallback
        scores += np.where(placed, bias, 0)[:, None]
        scores += np.where(self._known, columns.bias, 0)
        return np.where(np.isnan(values), self._scaling.original(scores).clip(*self._range), values)


def check_size(standard: np.ndarray) -> None:
    if (np.abs(standard) > LARGEST).any():
        raise InputError(f"values above {LARGEST:g} cannot be folded in")


def column_ranges(survey: Survey, least_values: int = 1) -> Range:
    """Each column's range, or the table's for a column with too few values."""
    own = survey.counts >= least_values
    return (
        np.where(own, survey.lows, survey.lows.min()),
        np.where(own, survey.highs, survey.highs.max()),
    )


def fill_range(survey: Survey, settings: Settings, scaling: Scaling, model: Model) -> Range:
    """Where fills must lie. With an explicit λ the default is that of a model's predictions."""
    automatic = settings.lam is None
    default = automatic or model.bias_penalty is not None
    if not (default if settings.clip is None else settings.clip):
        return UNBOUNDED
    if scaling.standardized or (automatic and not survey.one_scale):
        return column_ranges(survey)
    if automatic:
        return column_ranges(survey, MIN_VALUES_FOR_RANGE)
    return survey.lows.min(), survey.highs.max()


@dataclass(frozen=True, kw_only=True, eq=False)
class FactorPlan:
    """A problem to fit to the whole table, and how it did on held-out cells, if it was tried."""

    scaling: Scaling
    problem: Problem
    lam: float | None
    cells: HeldOutCells | None = None


def plan_factors(blocks: Iterable[Rows], survey: Survey, runner: Runner) -> FactorPlan:
    """Fit each candidate scaling to most of the cells, and keep the one best on the others."""
    settings, problem = runner.settings, runner.settings.problem
    if settings.lam is None and survey.density > MAX_PATTERN_DENSITY:
        problem = replace(problem, pattern=0.0)
    scalings = _scalings(survey, settings)
    best = FactorPlan(scaling=scalings[0], problem=problem, lam=settings.lam)
    measured = settings.measure and survey.observed <= MAX_MEASURED_CELLS
    needed = len(scalings) > 1 or settings.interval is not None
    # Under a time limit, the fit that fills the table must not wait for one that only measures.
    if not (needed or settings.lam is None or measured) or (settings.max_time and not needed):
        return best
    if HELD_OUT_SHARE * survey.observed < MIN_HELD_OUT_CELLS:
        return best
    for scaling in scalings:
        plan = _try(blocks, survey, runner, replace(best, scaling=scaling, problem=problem))
        if runner.must_stop_choosing():
            # This trial's settings are not to be trusted. Intervals from its errors are only wide.
            return best if best.cells else replace(best, cells=plan.cells)
        if best.cells is None or (
            plan.cells and plan.cells.standard_error(survey) < best.cells.standard_error(survey)
        ):
            best = plan
    return best


def _scalings(survey: Survey, settings: Settings) -> list[Scaling]:
    """The candidates, with the safest first."""
    if settings.lam is not None or settings.standardize is False:
        return [Scaling(survey, bool(settings.standardize))]
    scalings = [Scaling(survey, True)]
    if not survey.one_scale and (roots := Scaling(survey, True, "square root")).transform:
        scalings.append(roots)
    if settings.standardize is None:
        scalings.append(Scaling(survey, False))
    return scalings


def _try(blocks: Iterable[Rows], survey: Survey, runner: Runner, plan: FactorPlan) -> FactorPlan:
    """The plan with the settings that a fit without the held-out cells chose, and its errors."""
    settings, scaling, width = runner.settings, plan.scaling, survey.width
    share = min(HELD_OUT_SHARE, MAX_HELD_OUT_CELLS / survey.observed)
    holdout = Holdout(share, settings.options.seed + 1)

    def hide(block: Rows, start: int) -> np.ndarray:
        hidden = holdout.mask(start * width, (start + len(block)) * width)
        return np.where(hidden.reshape(block.values.shape), np.nan, block.values)

    matrix = TableMatrix(
        blocks, (survey.height, width), lambda block, start: scaling.standard(hide(block, start))
    )
    model = runner.trial(matrix, plan.problem, settings.lam)
    filler, parts = FactorFiller(model, survey, scaling, UNBOUNDED), []
    for start, block in numbered(blocks, survey.height):
        if not block.aside:
            shown = hide(block, start)
            rows, cols = np.nonzero(np.isnan(shown) & ~np.isnan(block.values))
            predictions = filler.fill_fitted(shown, model, start)[rows, cols]
            counts = (~np.isnan(shown)).sum(axis=1)[rows]
            parts.append((cols, block.values[rows, cols], predictions, counts))
    cols, values, predictions, counts = map(np.concatenate, zip(*parts, strict=True))
    if not len(cols):
        return plan
    low, high = fill_range(survey, settings, scaling, model)
    cells = HeldOutCells(
        cols=cols,
        values=values,
        predictions=predictions.clip(*(np.broadcast_to(end, width)[cols] for end in (low, high))),
        baselines=other_cells_means(survey, cols, values),
        spreads=np.ones(len(cols)),
        row_counts=counts,
    )
    problem = plan.problem if settings.lam else Problem(**model.problem_settings())
    return FactorPlan(scaling=scaling, problem=problem, lam=model.lam, cells=cells)


def fit_factors(
    blocks: Iterable[Rows], survey: Survey, runner: Runner, plan: FactorPlan
) -> tuple[Model, FactorFiller]:
    """The model is of the standard values, with positions for ids."""
    settings, scaling = runner.settings, plan.scaling
    shape = survey.height, survey.width
    matrix = TableMatrix(blocks, shape, lambda block, _: scaling.standard(block.values))
    model = runner.fit(matrix, plan.problem, plan.lam)
    limits = fill_range(survey, settings, scaling, model)
    automatic = settings.lam is None and settings.clip is None
    if automatic and plan.cells is not None and plan.cells.nearly_exact(survey):
        # A fill beyond a column's range is then right: the extreme was among the blanks.
        limits = UNBOUNDED
    return model, FactorFiller(model, survey, scaling, limits)
