"""A normal model of a table's rows: its estimate by EM, and what it says of each cell.

Throughout, `values` is rows × columns in standard units, with NaN for a blank. P is the inverse of
the covariance Σ, and for one row, o and m are its observed and its blank columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Elements of the rows' blank × blank matrices that are formed in one call.
BATCH_ELEMENTS = 1 << 19
# Enough to keep the weights well conditioned, while the fit stays near the validated estimate.
DEFINITE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Rows are drawn from N(mean, covariance)."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def independent(cls, width: int) -> "Gaussian":
        return cls(np.zeros(width), np.eye(width))

    @cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)


class Posterior:
    """The distribution of each row's blanks, given its values.

    The blanks have the covariance C = (P_mm)⁻¹ and the mean μ_m − C P_mo (y_o − μ_o). Working from
    P costs the cube of a row's number of blanks, which is usually far below its number of values.
    `deviations` has y − μ, with the blanks at their means.
    """

    def __init__(self, model: Gaussian, values: np.ndarray) -> None:
        self._model, self._blank = model, np.isnan(values)
        self.deviations = np.where(self._blank, 0, values - model.mean)
        self._batches = []
        precision = model.precision
        pull = self.deviations @ precision
        for rows, blanks in _batches(self._blank):
            covariances = np.linalg.inv(precision[blanks[:, :, None], blanks[:, None, :]])
            self.deviations[rows, blanks] = -np.einsum(
                "nij,nj->ni", covariances, pull[rows, blanks]
            )
            self._batches.append((rows, blanks, covariances))

    @property
    def means(self) -> np.ndarray:
        return self.deviations + self._model.mean

    def variances(self) -> np.ndarray:
        """The variance of each blank, and 0 for an observed cell."""
        variances = np.zeros(self._blank.shape)
        for rows, blanks, covariances in self._batches:
            variances[rows, blanks] = np.einsum("nii->ni", covariances)
        return variances

    def covariance_sum(self) -> np.ndarray:
        """The sum of every row's C, each in its place in a columns × columns matrix."""
        width = self._blank.shape[1]
        total = np.zeros(width * width)
        for _, blanks, covariances in self._batches:
            places = blanks[:, :, None] * width + blanks[:, None, :]
            total += np.bincount(places.ravel(), covariances.ravel(), len(total))
        return total.reshape(width, width)

    def without(self, col: int) -> tuple[np.ndarray, np.ndarray]:
        """For the rows with a value in `col`: their means if it were blank, and its variance then.

        With j = `col`, hiding y_j gives it the variance v = 1 / (P_jj − P_jm C P_mj) and moves it
        by −r, where r = v (P d)_j and d is the row of `deviations`. The blanks move by r C P_mj.
        """
        column = self._model.precision[col]
        moves = np.zeros(self._blank.shape)
        for rows, blanks, covariances in self._batches:
            moves[rows, blanks] = np.einsum("nij,nj->ni", covariances, column[blanks])
        own = ~self._blank[:, col]
        moves, deviations = moves[own], self.deviations[own]
        variances = 1 / (column[col] - moves @ column)
        moves[:, col] = -1
        residuals = variances * (deviations @ column)
        return self._model.mean + deviations + residuals[:, None] * moves, variances


def _batches(blank: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows with equally many blanks: their positions (n × 1) and their blank columns (n × k)."""
    counts = blank.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        alike, step = np.flatnonzero(counts == count), max(1, BATCH_ELEMENTS // count**2)
        for start in range(0, len(alike), step):
            rows = alike[start : start + step]
            yield rows[:, None], np.nonzero(blank[rows])[1].reshape(len(rows), count)


def estimate(values: np.ndarray, prior_rows: float, start: Gaussian, steps: int) -> Gaussian:
    """Take steps of EM, with a prior worth ν = `prior_rows` rows of independent columns.

    Each step sets Σ = (DᵀD + Σ_rows C + ν I) / (rows + ν), where D has the centred, filled rows.
    """
    model, prior = start, prior_rows * np.eye(values.shape[1])
    for _ in range(steps):
        posterior = Posterior(model, values)
        shift = posterior.deviations.mean(axis=0)
        centred = posterior.deviations - shift
        scatter = centred.T @ centred + posterior.covariance_sum() + prior
        model = Gaussian(model.mean + shift, scatter / (len(values) + prior_rows))
    return model


def tangent_weights(model: Gaussian, values: np.ndarray, prior_rows: float) -> np.ndarray:
    """W: the gradient in Σ of the terms of the penalised likelihood that hold no data.

    Those are Σ_rows log det Σ_oo + ν log det Σ + ν tr P. At the estimate their gradient equals AᵀA,
    where A has the rows P d. That is singular if there are fewer rows than columns, so a share of
    the log-determinants' own gradient, Σ_rows (P − P C P) + ν P, is mixed in.
    """
    precision, posterior = model.precision, Posterior(model, values)
    pulls, blanks = posterior.deviations @ precision, posterior.covariance_sum()
    definite = (len(values) + prior_rows) * precision - precision @ blanks @ precision
    return (1 - DEFINITE_SHARE) * pulls.T @ pulls + DEFINITE_SHARE * definite
