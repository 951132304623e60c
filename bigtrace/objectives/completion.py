"""The squared loss on a store's entries, with optional weights, biases and weighting.

The solver's variable is R^½ X C^½, so that its penalty is the plain trace norm, and a prediction
is r_i c_j times its element, with r = R^-½ and c = C^-½. The kernels apply those two diagonals.
Features and the biases' penalty are added by `objectives.composition`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bigtrace.errors import InputError
from bigtrace.kernels import layout
from bigtrace.objectives import passes
from bigtrace.objectives.base import Derivatives, Objective, Point, Units
from bigtrace.objectives.holdout import HeldEntries, Holdout, gather_held_entries, training_counts
from bigtrace.objectives.maps import weighting_scale
from bigtrace.shards.base import ShardHandle, Shards
from bigtrace.shards.entries import Entries
from bigtrace.shards.plan import BIAS_COLUMNS
from bigtrace.store import Store

# The objective, a sum of weighted squares, must stay within float64.
LARGEST_VALUE = 1e100
LARGEST_WEIGHT = 1e50


@dataclass(frozen=True, kw_only=True)
class Variant:
    """Every number that defines a completion problem, apart from λ.

    A `bias_penalty` of None means no mean and no biases. `pattern`, `feature_weight` and `reweight`
    scale the three sources of features, and 0 leaves a source out. An `unobserved_weight` above 0
    makes the problem implicit.
    """

    bias_penalty: float | None = None
    weighting: float = 0.0
    pattern: float = 0.0
    feature_weight: float = 0.0
    reweight: float = 0.0
    unobserved_weight: float = 0.0
    confidence: float = 0.0


class CompletionObjective(Objective):
    """f = Σ w (μ + r_i c_j p_i·q_j − y)² over the entries that `holdout` does not leave out.

    Nothing of the held-out entries reaches the mean or the weighting. Another loss of the entries
    overrides `_constant`, `_slope_unit`, `_gradient` and the dual.
    """

    quadratic = True

    def __init__(
        self, shards: Shards, store: Store, variant: Variant, holdout: Holdout | None = None
    ) -> None:
        self.store, self.variant, self.holdout = store, variant, holdout
        self.offsets = 0 if variant.bias_penalty is None else BIAS_COLUMNS
        uneven = store.weighted or variant.weighting or holdout
        self._streams = 1 if self.quadratic and not uneven else 2

        shards.do(Entries.reserve, shards.data, layout.padded(0), self._streams)
        survey = _survey(shards, store, holdout)
        self.held, self.counts, self.data_mean = survey.held, survey.counts, survey.mean
        (long_counts, short_counts), weight_unit = survey.counts, survey.weight_unit
        self.long_scale = weighting_scale(long_counts, variant.weighting)
        self.short_scale = weighting_scale(short_counts, variant.weighting)
        self.mean = self._constant(shards) if self.offsets else 0.0
        spread = max(abs(bound - self.mean) for bound in store.value_range)
        unit = power_of_four(spread)
        slope_unit = self._slope_unit(unit)
        units = Units(unit, unit * slope_unit * weight_unit)
        super().__init__(shards, (len(long_counts), len(short_counts)), units)
        self.entries_per_row = store.entries / sum(self.shape)

        terms = passes.Terms(
            shift=(self.mean, 1 / unit, 1 / weight_unit),
            col_scale=self.short_scale if variant.weighting else np.empty(0),
            holdout=holdout,
            constant_curvature=self._streams == 1,
        )
        self._part = shards.map(passes.Part, shards.data, terms, shards.scatter(self.long_scale))
        # A matrix of independent errors has a norm near the root of its longest row plus column.
        self._noise = sum(
            math.sqrt((counts * scale**2).max())
            for counts, scale in ((long_counts, self.long_scale), (short_counts, self.short_scale))
        ) * (spread / unit)
        self._sums = np.zeros(3)
        self.has_multipliers, self._terms, self._width = self.quadratic, terms, layout.padded(0)

    def _constant(self, shards: Shards) -> float:
        """μ, the best constant prediction."""
        return self.data_mean

    def _slope_unit(self, unit: float) -> float:
        """The size of the loss's slopes, when its values are `unit` from μ."""
        return unit

    def _gradient(self, *arrays: Any) -> Callable[[], Any]:
        """Queue the pass on P, Q, GP and DP. Its three sums start with f and end with ‖S‖²."""
        return self.shards.sum_later(passes.gradient, self._part, *arrays)

    def reserve(self, rank: int) -> None:
        self._width = layout.padded(self.offsets + rank)
        self.shards.do(Entries.reserve, self.shards.data, self._width, self._streams)

    def update_multipliers(self, share: float) -> None:
        if self._streams < 3:
            self._streams = 3
            self.shards.do(Entries.reserve, self.shards.data, self._width, self._streams)
        terms = replace(self._terms, shifted=share < 1)
        self.shards.do(passes.update_multipliers, self._part, terms, 1 - share)
        self.release()

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        left, right = (np.zeros((size, self.offsets)) for size in self.shape)
        if self.offsets:
            left[:, 1], right[:, 0] = 1 / self.long_scale, 1 / self.short_scale
        return left, right

    def differentiate(self, point: Point) -> Derivatives:
        shards, part, P, Q = self.shards, self._part, point.left, point.right
        shards.do(passes.forget_point, part)
        GP, DP = shards.map(layout.like, P), shards.map(layout.like, P, np.float32)
        sums = self._gradient(P, Q, GP, DP)
        shards.do(passes.keep_point, part, P, Q, point.temporary)
        self._sums, GQ, DQ = sums()
        return Derivatives(float(self._sums[0]), GP, layout.aligned(GQ), DP, layout.aligned(DQ))

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        reply = self.shards.sum_later(passes.hessian, self._part, left, right, out)
        return lambda: layout.aligned(reply())

    def matmat(self, block: np.ndarray) -> ShardHandle:
        return self.shards.map(passes.matmat, self._part, block)

    def rmatmat(self, block: ShardHandle) -> np.ndarray:
        return self.shards.sum(passes.rmatmat, self._part, block)

    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        return self.shards.sum(passes.normal_matmat, self._part, block)

    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        return self.shards.sum(passes.curvatures, self._part, left, right)

    def conjugate(self, shrink: float) -> float:
        squares, pairing, _ = self._sums
        return float(shrink * (shrink * squares + pairing))

    def frobenius_norm(self) -> float:
        return math.sqrt(self._sums[2])

    def round_off(self) -> tuple[float, float]:
        own = float(np.finfo(float).eps) * self._noise / 2
        return own, float(np.finfo(np.float32).eps) / 2 * self.frobenius_norm()

    def noise_edge(self) -> float:
        """About the norm that S would have if its entries were independent, in units of λ."""
        spread = _spread(self.counts, (self.long_scale, self.short_scale))
        return self.frobenius_norm() * self.units.lam * spread

    def column_length(self, place: int) -> float:
        """The length of S's column that has this place among the longest, in units of λ."""
        squares = np.sort(self.shards.sum(passes.column_squares, self._part))
        return math.sqrt(squares[-min(place, len(squares))]) * self.units.lam

    def held_out_predictions(self, point: Point) -> np.ndarray:
        """The prediction for each entry of `held`, clipped as a model would clip it."""
        scores = self._held_out_scores(point)
        return scores.clip(*self.store.value_range) if self.offsets else scores

    def _held_out_scores(self, point: Point) -> np.ndarray:
        parts = self.shards.collect(passes.held_out_scores, self._part, point.left, point.right)
        return self.mean + self.units.value * np.concatenate(parts)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Survey:
    """What no variant changes. `counts` are the training entries of each long and short index."""

    holdout: Holdout | None
    held: HeldEntries | None
    counts: tuple[np.ndarray, np.ndarray]
    mean: float
    weight_unit: float


# The latest survey on each set of shards. A search makes a new objective for every trial.
_SURVEYS: WeakKeyDictionary[Shards, _Survey] = WeakKeyDictionary()


def _survey(shards: Shards, store: Store, holdout: Holdout | None) -> _Survey:
    if shards not in _SURVEYS or _SURVEYS[shards].holdout != holdout:
        held = None if holdout is None else gather_held_entries(shards, holdout)
        mean, unit = _measure(shards, store, holdout)
        counts = training_counts(store, held)
        _SURVEYS[shards] = _Survey(
            holdout=holdout, held=held, counts=counts, mean=mean, weight_unit=unit
        )
    return _SURVEYS[shards]


def _measure(shards: Shards, store: Store, holdout: Holdout | None) -> tuple[float, float]:
    """The weighted mean of the values, and the unit of the weights."""
    largest = max(map(abs, store.value_range))
    if largest > LARGEST_VALUE or 0 < largest < 1 / LARGEST_VALUE:
        raise InputError(
            f"the largest value is {largest:g}, too far from 1 to square; rescale them"
        )
    unit = power_of_four(largest)
    totals, sums, heaviest = zip(
        *shards.collect(passes.moments, shards.data, 1 / unit, holdout), strict=True
    )
    if not 1 / LARGEST_WEIGHT <= max(heaviest) <= LARGEST_WEIGHT:
        raise InputError(f"the largest weight is {max(heaviest):g}, too far from 1; rescale them")
    low, high = store.value_range
    return min(max(float(sum(sums) / sum(totals)) * unit, low), high), power_of_four(max(heaviest))


def power_of_four(size: float) -> float:
    """Scaling by one of these is exact, for a matrix and for its balanced factors."""
    return 4.0 ** round(math.log(size, 4)) if size > 0 else 1.0


def noise_norm(counts: Sequence[np.ndarray], weighting: float) -> float:
    """About the norm of R^-½ E C^-½, for independent errors E of variance 1 at these counts."""
    scales = [weighting_scale(own, weighting) for own in counts]
    long, short = (own @ scale**2 for own, scale in zip(counts, scales, strict=True))
    return math.sqrt(long * short / counts[0].sum()) * _spread(counts, scales)


def _spread(counts: Sequence[np.ndarray], scales: Sequence[np.ndarray]) -> float:
    """The operator norm of a scaled matrix of independent entries, over its Frobenius norm.

    The first is near √a + √b, for the sums of squares a and b of a busy row and column. Here those
    are means, in which each row counts by its own sum.
    """
    energies = [own * scale**2 for own, scale in zip(counts, scales, strict=True)]
    return sum(math.sqrt(side @ side) / side.sum() for side in energies)
