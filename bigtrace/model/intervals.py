"""Prediction intervals by split conformal calibration, on plain arrays.

An interval is prediction ± q σ(row count, column count). The scale σ makes it wider where the model
had few entries to learn from. The factor q is an order statistic of the held-out |residual| / σ,
which gives the coverage whether or not σ is well chosen.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bigtrace.errors import InputError
from bigtrace.spelling import option

# Candidates for the count at which a row or column has lost half of a new one's extra variance.
HALF_COUNTS = (0.01, 0.5, 1.5, 4.0, 12.0, 36.0)
# With fewer residuals than this, a fitted scale would be mostly noise.
MIN_RESIDUALS_FOR_SCALE = 50
# The scale sees residuals cut at this quantile, so that a few outliers do not shape it.
OUTLIER_QUANTILE = 0.99
# Each group of imitated new ids counts as this share of the real residuals, which thus prevail.
IMITATION_SHARE = 0.05
# New ids are given the same coverage as the others at this level.
USUAL_LEVEL = 0.9
# Counts are pooled into this many bins for each doubling.
BINS_PER_OCTAVE = 2
# The least variance, as a share of the residuals' mean square. It keeps every scale above zero.
MIN_VARIANCE_SHARE = 0.01
# Order statistics kept, evenly spaced and again towards the top. Coverage gains 0.1% at most.
KEPT_SCORES = 1000

# Residuals, and for each one the number of entries in its row and in its column.
Residuals = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class ErrorScale:
    """σ² = c₀ + c₁ u + c₂ v + c₃ (u + v − u v), for a row of m entries and a column of n.

    Here u = h₁ / (h₁ + m) and v = h₂ / (h₂ + n) fall from 1, for a new id, towards 0. The terms
    stand for the noise, the two biases, and the interaction, which either id's absence loses.
    `variances` is c and `half_counts` is h. For a new row, or a new column, σ is multiplied by its
    entry of `new_factors`, and for both by the larger.
    """

    variances: Sequence[float] = (1.0, 0.0, 0.0, 0.0)
    half_counts: Sequence[float] = (1.0, 1.0)
    new_factors: Sequence[float] = (1.0, 1.0)

    def __call__(self, row_counts: np.ndarray, col_counts: np.ndarray) -> np.ndarray:
        variances = _terms(self.half_counts, row_counts, col_counts) @ np.array(self.variances)
        row_factors = np.where(row_counts == 0, self.new_factors[0], 1)
        col_factors = np.where(col_counts == 0, self.new_factors[1], 1)
        return np.sqrt(variances) * np.maximum(row_factors, col_factors)

    @classmethod
    def fit(cls, real: Residuals, imitated: Sequence[Residuals] = ()) -> "ErrorScale":
        """The scale under which normal errors are likeliest to give these residuals."""
        from scipy.optimize import nnls

        if len(real[0]) < MIN_RESIDUALS_FOR_SCALE:
            return cls()
        groups = [_binned(*real, 1.0), *(_binned(*group, IMITATION_SHARE) for group in imitated)]
        weights, squares, row_counts, col_counts = np.hstack(groups)
        # The fit runs in units of each group's mean square, which may differ by many decades.
        typical = [float(group[0] @ group[1]) / group[0].sum() for group in groups]
        floor = MIN_VARIANCE_SHARE * (typical[0] or np.finfo(float).eps * max(typical))
        if not floor:
            return cls()
        start = np.repeat(typical, [group.shape[1] for group in groups]) + floor
        best, least_cost = cls(), math.inf
        for half_counts in product(HALF_COUNTS, repeat=2):
            terms, fitted = _terms(half_counts, row_counts, col_counts), start
            for _ in range(2):
                root = np.sqrt(weights) / fitted
                design = terms * root[:, None] * floor
                variances = nnls(design, (squares - floor) * root, maxiter=100)[0] * floor
                variances[0] += floor
                fitted = terms @ variances
            if (cost := weights @ (np.log(fitted) + squares / fitted)) < least_cost:
                best = cls(variances=variances.tolist(), half_counts=list(half_counts))
                least_cost = cost
        scores = np.abs(real[0]) / best(*real[1:])
        return replace(best, new_factors=[_new_factor(scores, counts == 0) for counts in real[1:]])


def _new_factor(scores: np.ndarray, new: np.ndarray) -> float:
    """How much further off the real new ids are than the scale expects, if there are enough.

    The ids that a sample lacks are the rarest, which differ from the imitated ones.
    """
    if min(new.sum(), (~new).sum()) < MIN_RESIDUALS_FOR_SCALE:
        return 1.0
    own, others = (float(np.quantile(scores[part], USUAL_LEVEL)) for part in (new, ~new))
    return max(own / others, 1.0) if others else 1.0


def _terms(
    half_counts: Sequence[float], row_counts: np.ndarray, col_counts: np.ndarray
) -> np.ndarray:
    """The four terms of σ², along a new last axis."""
    u, v = np.broadcast_arrays(
        half_counts[0] / (half_counts[0] + row_counts),
        half_counts[1] / (half_counts[1] + col_counts),
    )
    return np.stack([np.ones_like(u), u, v, u + v - u * v], axis=-1)


def _binned(
    residuals: np.ndarray, row_counts: np.ndarray, col_counts: np.ndarray, weight: float
) -> np.ndarray:
    """A (4, bins) array: each bin's share of `weight`, mean square, and two mean counts."""
    squares = np.square(residuals, dtype=float)
    squares = np.minimum(squares, np.quantile(squares, OUTLIER_QUANTILE) or np.inf)
    rows, cols = ((BINS_PER_OCTAVE * np.log2(1 + n)).astype(int) for n in (row_counts, col_counts))
    bins = rows * (cols.max() + 1) + cols
    sizes = np.bincount(bins)
    used = sizes > 0
    means = [np.bincount(bins, x)[used] / sizes[used] for x in (squares, row_counts, col_counts)]
    return np.array([sizes[used] * weight / len(bins), *means])


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """What a model keeps of its held-out residuals, to give intervals at any level.

    `scores[k]` is the `ranks[k]`-th smallest |residual| / σ, counted from 1.
    """

    scale: ErrorScale
    ranks: np.ndarray
    scores: np.ndarray

    @classmethod
    def fit(
        cls,
        residuals: np.ndarray,
        row_counts: np.ndarray,
        col_counts: np.ndarray,
        imitated: Sequence[Residuals] = (),
    ) -> "Calibration":
        """Calibrate on the residuals of a model that did not see these entries.

        The counts are those of each entry's row and column in that model's training data.
        `imitated` residuals, of predictions made as if an id were new, shape only the scale.
        """
        count = len(residuals)
        if not count:
            raise InputError("there are no held-out entries to calibrate on")
        scale = ErrorScale.fit((residuals, row_counts, col_counts), imitated)
        scores = np.sort(np.abs(residuals) / scale(row_counts, col_counts))
        even = np.linspace(1, count, KEPT_SCORES)
        near_top = count + 1 - np.geomspace(1, count, KEPT_SCORES)
        ranks = np.unique(np.rint([even, near_top]).astype(np.int64))
        return cls(scale=scale, ranks=ranks, scores=scores[ranks - 1])

    @property
    def count(self) -> int:
        """The number of held-out entries."""
        return int(self.ranks[-1])

    def factor(self, level: float) -> float:
        """q: the ⌈(count + 1) level⌉-th smallest score, or the next one that was kept."""
        if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < level < 1:
            raise InputError(
                f"{option('interval')} takes a share between 0 and 1, such as 0.9, not {level!r}"
            )
        # Rounding keeps a product such as 10 × 0.9 from landing just above a whole number.
        rank = math.ceil(round((self.count + 1) * float(level), 9))
        if rank > self.count:
            needed = math.ceil(round(level / (1 - level), 6))
            raise InputError(
                f"{option('interval', float(level))} needs at least {needed:,} held-out entries, "
                f"and there were {self.count:,}; calibrate on more, or ask for a lower level"
            )
        return float(self.scores[np.searchsorted(self.ranks, rank)])

    def half_widths(
        self, level: float, row_counts: np.ndarray, col_counts: np.ndarray
    ) -> np.ndarray:
        """q σ, for entries whose rows and columns have these counts. A new id's count is 0."""
        return self.factor(level) * self.scale(row_counts, col_counts)

    def describe(self) -> str:
        """One line on what the intervals rest on."""
        return f"Prediction intervals are calibrated on {self.count:,} held-out entries."
