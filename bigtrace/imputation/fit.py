"""The fit of a wide table, by whichever route suits it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bigtrace.errors import warn
from bigtrace.imputation.covariance_fit import CovarianceFiller, fit_covariance, plan_covariance
from bigtrace.imputation.factor_fit import FactorFiller, FactorPlan, fit_factors, plan_factors
from bigtrace.imputation.held_out import HeldOutCells, Intervals
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.scaling import Scaling
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.solving import Runner
from bigtrace.imputation.survey import Survey
from bigtrace.model import Model
from bigtrace.shards.blas import one_blas_thread
from bigtrace.spelling import option

# The covariance's cost grows with the cube of the number of columns.
MAX_COVARIANCE_COLUMNS = 200
# EM creeps where most cells are blank, so a sparser table must be narrower than this.
MIN_COVARIANCE_DENSITY, MAX_SPARSE_COLUMNS = 0.3, 30
# Below this error, in standard deviations, the table may be of exactly low rank. The plain trace
# norm recovers such a table to many digits, given at least this many columns.
LOW_NOISE_ERROR, MIN_LOW_RANK_COLUMNS = 0.05, 8


@dataclass(frozen=True, kw_only=True, eq=False)
class TableFit:
    """The certified model, what fills rows from it, and how that did on held-out cells.

    `whole` marks the columns whose fills are rounded, and `skipped` those that stay blank.
    """

    model: Model
    filler: FactorFiller | CovarianceFiller
    scaling: Scaling
    cells: HeldOutCells | None
    intervals: Intervals | None
    whole: np.ndarray
    skipped: np.ndarray

    def fill(self, rows: Rows, start: int) -> Rows:
        """Fill the rows of the fitted table from `start` on."""
        spreads: np.ndarray | float = 1.0
        if isinstance(self.filler, CovarianceFiller):
            filled, spreads = self.filler.fill(rows)
        else:
            filled = self.filler.fill_fitted(rows.values, self.model, start)
        filled[:, self.skipped] = np.nan
        bounds = self.intervals.around(rows.values, filled, spreads) if self.intervals else None
        for array in (filled, *(bounds or ())):
            round_columns(array, self.whole)
        return replace(rows, values=filled, bounds=bounds)


def round_columns(values: np.ndarray, whole: np.ndarray) -> None:
    # Adding zero turns −0 into 0.
    values[:, whole] = np.rint(values[:, whole]) + 0.0


def fit_table(blocks: Iterable[Rows], survey: Survey, runner: Runner) -> TableFit:
    """Choose what the user left open on held-out cells, and fit the whole table."""
    settings, learned, plain = runner.settings, None, None
    if _suits_covariance(survey, settings):
        # Products this small gain nothing from threads, and their results would depend on them.
        with one_blas_thread():
            learned = plan_covariance(survey, runner)
        error = learned.cells.standard_error(survey)
        if error < LOW_NOISE_ERROR and survey.width >= MIN_LOW_RANK_COLUMNS:
            plain = plan_factors(blocks, survey, runner)
            if plain.cells is not None and plain.cells.standard_error(survey) < error:
                learned = None
    filler: FactorFiller | CovarianceFiller
    if learned is not None:
        cells: HeldOutCells | None = learned.cells
        scaling = learned.filler.design.scaling
    else:
        plain = plain or _plan_plain(blocks, survey, runner)
        cells, scaling = plain.cells, plain.scaling
    # Before the fit, so that a level which the cells cannot support is refused early.
    level = settings.interval
    intervals = None if level is None else Intervals(cells, survey, scaling, level)
    if learned is not None:
        model, filler = fit_covariance(blocks, survey, runner, learned), learned.filler
    else:
        assert plain is not None
        model, filler = fit_factors(blocks, survey, runner, plain)
    if runner.choice_cut_short and model.certificate.optimal:
        warn(
            "the time limit cut short the choice of settings, so the fills may be poorer than "
            f"they could be; give a larger {option('max_time')}"
        )
    return TableFit(
        model=model,
        filler=filler,
        scaling=scaling,
        cells=cells,
        intervals=intervals,
        whole=survey.whole & bool(settings.whole),
        skipped=(survey.counts == 0) & _leaves_empty_columns(survey, settings),
    )


def _leaves_empty_columns(survey: Survey, settings: Settings) -> bool:
    """Among unlike columns, the table's mean is no guess at all for a column without values."""
    return settings.lam is None and not survey.one_scale


def _suits_covariance(survey: Survey, settings: Settings) -> bool:
    varying = survey.deviations > 0
    width = int(varying.sum())
    if settings.fixes_problem or not 0 < width <= MAX_COVARIANCE_COLUMNS:
        return False
    # This route's fit has nearly full rank.
    if settings.options.rank_max is not None and settings.options.rank_max < width:
        return False
    density = survey.counts[varying].mean() / survey.height
    return width <= MAX_SPARSE_COLUMNS or density >= MIN_COVARIANCE_DENSITY


def _plan_plain(blocks: Iterable[Rows], survey: Survey, runner: Runner) -> FactorPlan:
    settings = runner.settings
    if not survey.deviations.any() and not settings.fixes_problem:
        # Each column is constant, so every standard value is zero and any λ gives the same fit.
        return FactorPlan(scaling=Scaling(survey, True), problem=settings.problem, lam=1.0)
    return plan_factors(blocks, survey, runner)
