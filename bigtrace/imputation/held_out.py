"""Held-out cells, and what they say: each column's error, and the width of its intervals."""

from dataclasses import dataclass

import numpy as np

from bigtrace.errors import InputError
from bigtrace.imputation.scaling import Scaling
from bigtrace.imputation.survey import Survey
from bigtrace.model.intervals import Calibration
from bigtrace.spelling import option

# Below this share of the columns' spreads, the error shows a table with next to no noise.
EXACT_ERROR = 0.01
# On fewer held-out cells than this, such an error may be luck.
MIN_CELLS_FOR_EXACT = 50
# A column with this many held-out cells has its own calibration. The others share one.
MIN_CELLS_FOR_OWN_CALIBRATION = 100
# A column's typical residual is drawn towards the table's as if by this many cells.
POOLING_CELLS = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class HeldOutCells:
    """Observed cells, each with the prediction of a model that did not see it.

    `baselines` has the mean of the other cells of the column. `spreads` has the model's own idea
    of each prediction's standard deviation, up to a factor for each column, and `row_counts` the
    number of values that it had from the row.
    """

    cols: np.ndarray
    values: np.ndarray
    predictions: np.ndarray
    baselines: np.ndarray
    spreads: np.ndarray
    row_counts: np.ndarray

    def squares(self, survey: Survey) -> np.ndarray:
        """Each cell's squared error, in units of its column's standard deviation."""
        deviations = survey.deviations[self.cols]
        errors = self.predictions - self.values
        return np.divide(errors, deviations, np.zeros(len(errors)), where=deviations > 0) ** 2

    def standard_error(self, survey: Survey) -> float:
        """The root of the mean of `squares`. Filling with the columns' means gives about 1."""
        return float(np.sqrt(self.squares(survey).mean()))

    def nearly_exact(self, survey: Survey) -> bool:
        return len(self.cols) >= MIN_CELLS_FOR_EXACT and self.standard_error(survey) < EXACT_ERROR

    def errors(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Each column's RMSE and that of its mean, or NaN where no cell was held out."""
        counts = np.bincount(self.cols, minlength=width)
        with np.errstate(invalid="ignore"):
            ours, means = (
                np.sqrt(np.bincount(self.cols, (guess - self.values) ** 2, width) / counts)
                for guess in (self.predictions, self.baselines)
            )
        return ours, means


def other_cells_means(survey: Survey, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each cell, the mean of its column without it."""
    means = survey.means[cols]
    return means + (means - values) / np.maximum(survey.counts[cols] - 1, 1)


class Intervals:
    """Conformal intervals: fill ± q × spread × the column's typical residual, in standard units.

    Under a root or a logarithm they are thus lopsided in the column's own units.
    """

    def __init__(
        self, cells: HeldOutCells | None, survey: Survey, scaling: Scaling, level: float
    ) -> None:
        if cells is None:
            raise InputError(f"the table is too small to hold out cells for {option('interval')}")
        self._scaling, self._level, self._counts = scaling, level, survey.counts
        cols = cells.cols
        residuals = scaling.standard_cells(cols, cells.values)
        residuals = (residuals - scaling.standard_cells(cols, cells.predictions)) / cells.spreads
        counts = np.bincount(cols, minlength=survey.width)
        squares = np.bincount(cols, residuals**2, survey.width)
        pooled = np.mean(residuals**2) + np.finfo(float).tiny
        self._typical = np.sqrt((squares + POOLING_CELLS * pooled) / (counts + POOLING_CELLS))
        scores = residuals / self._typical[cols]

        def calibrate(own: np.ndarray) -> Calibration:
            return Calibration.fit(scores[own], cells.row_counts[own], self._counts[cols[own]])

        self._shared = calibrate(scaling.scale[cols] > 0)
        self._shared.factor(level)
        needed = max(MIN_CELLS_FOR_OWN_CALIBRATION, 2 / (1 - level))
        wanted = (counts >= needed) & (survey.counts < survey.height)
        self._own = {col: calibrate(cols == col) for col in np.flatnonzero(wanted).tolist()}

    def around(
        self, values: np.ndarray, filled: np.ndarray, spreads: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The low and high ends for a block of rows. Both are the value for an observed cell."""
        blank = np.isnan(values)
        row_counts = (~blank).sum(axis=1)
        widths = self._shared.half_widths(self._level, row_counts[:, None], self._counts)
        for col, own in self._own.items():
            widths[:, col] = own.half_widths(self._level, row_counts, self._counts[col])
        widths *= spreads * self._typical
        # Nothing is known of a column without values, so no finite interval would be honest.
        widths[:, self._counts == 0] = np.nan
        centres = self._scaling.standard(filled)
        low = np.minimum(self._scaling.original(centres - widths), filled)
        high = np.maximum(self._scaling.original(centres + widths), filled)
        return np.where(blank, low, values), np.where(blank, high, values)
