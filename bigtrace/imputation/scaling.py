"""Each column's change of units: an optional root or logarithm, then a centre and a scale."""

from typing import Literal

import numpy as np

from bigtrace.errors import InputError
from bigtrace.imputation.survey import Survey

Transform = Literal["square root", "logarithm"]

# A column of values from zero up counts as skewed above this skewness.
MIN_SKEWNESS = 0.75
# With fewer distinct values it is a flag or a short scale, whose shape no transform changes much.
MIN_DISTINCT_VALUES = 5
# Before a logarithm, a column with zeros is shifted by this quantile of its positive values.
SHIFT_QUANTILE = 0.1


class Scaling:
    """standard = (f(value) − centre) / scale. A scale of 0 pins a column to its centre.

    f is `transform` for the columns at the positions `skewed`, and the identity for the others.
    """

    # Also the values for imputers that were pickled without these attributes.
    transform: Transform | None = None
    skewed = np.zeros(0, int)

    def __init__(
        self, survey: Survey, standardize: bool, transform: Transform | None = None
    ) -> None:
        self.centre, self.scale = np.zeros(survey.width), np.ones(survey.width)
        self.standardized = standardize
        if standardize:
            self.scale = survey.deviations
            if not np.isfinite(self.scale).all():
                raise InputError("the table's values are too large to standardise; rescale them")
            self.centre = np.where(survey.highs == survey.lows, survey.lows, survey.means)
            self.centre[survey.counts == 0] = survey.means @ (survey.counts / survey.observed)
        if transform is not None and (shifts := _skewed_columns(survey)):
            self.transform, self.skewed = transform, np.array(list(shifts))
            logarithm = transform == "logarithm"
            self._shifts = np.array(list(shifts.values())) * logarithm
            self._floors = (survey.lows[self.skewed] + self._shifts) * logarithm
            sample = self._transformed(survey.sample.values)[:, self.skewed]
            self.centre[self.skewed] = np.nanmean(sample, axis=0)
            self.scale[self.skewed] = np.nanstd(sample, axis=0)
        self._inverse = np.divide(1, self.scale, np.zeros(survey.width), where=self.scale > 0)

    def standard(self, values: np.ndarray) -> np.ndarray:
        """Rows of values (rows × columns) in standard units."""
        return (self._transformed(values) - self.centre) * self._inverse

    def original(self, standard: np.ndarray) -> np.ndarray:
        """The inverse of `standard`."""
        values = self.centre + self.scale * standard
        if self.transform is not None:
            own = values[:, self.skewed]
            own = np.exp(own.clip(max=700)) if self.transform == "logarithm" else own.clip(0) ** 2
            values[:, self.skewed] = own - self._shifts
        return values

    def standard_cells(self, cols: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`standard` for single cells, each in its column."""
        values = values.copy()
        if self.transform is not None:
            own = np.isin(cols, self.skewed)
            values[own] = self._apply(values[own], np.searchsorted(self.skewed, cols[own]))
        return (values - self.centre[cols]) * self._inverse[cols]

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        if self.transform is not None:
            values = values.astype(float)
            values[:, self.skewed] = self._apply(values[:, self.skewed], slice(None))
        return values

    def _apply(self, values: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        # A new row may hold a value below any that was seen, where f need not be defined.
        values = np.maximum(values + self._shifts[which], self._floors[which])
        return np.log(values) if self.transform == "logarithm" else np.sqrt(values)


def _skewed_columns(survey: Survey) -> dict[int, float]:
    """The columns that a logarithm makes more symmetric, each with the shift that it needs."""
    shifts = {}
    for at in np.flatnonzero(survey.lows >= 0).tolist():
        values = survey.sample.values[:, at]
        values = values[~np.isnan(values)]
        if len(np.unique(values)) < MIN_DISTINCT_VALUES or _skewness(values) < MIN_SKEWNESS:
            continue
        shift = 0.0 if survey.lows[at] else float(np.quantile(values[values > 0], SHIFT_QUANTILE))
        if abs(_skewness(np.log(values + shift))) < _skewness(values):
            shifts[at] = shift
    return shifts


def _skewness(values: np.ndarray) -> float:
    centred = values - values.mean()
    if not centred.any():
        return 0.0
    centred /= np.abs(centred).max()
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5)
