"""The squared loss on a store's entries, with optional weights, biases and weighting.

The solver's variable is R^½ X C^½, so that its penalty is the plain trace norm, and a prediction
is r_i c_j times its element, with r = R^-½ and c = C^-½. Biases are two leading columns of the
factors: (a / r, 1 / r) on the long side and (1 / c, b / c) on the short side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigtrace.errors import InputError
from bigtrace.kernels import layout
from bigtrace.objectives import passes
from bigtrace.objectives.base import Derivatives, Objective, Point, Units
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.base import ShardHandle, Shards
from bigtrace.shards.entries import Entries
from bigtrace.shards.plan import BIAS_COLUMNS
from bigtrace.store import Store

# The objective, a sum of weighted squares, must stay within float64.
LARGEST_VALUE = 1e100
LARGEST_WEIGHT = 1e50


@dataclass(frozen=True)
class Variant:
    """Which problem to solve. A `bias_penalty` of None means no mean and no biases."""

    bias_penalty: float | None = None
    weighting: float = 0.0


class CompletionObjective(Objective):
    """Another loss of the entries replaces the three private methods and the dual."""

    quadratic = True

    def __init__(
        self, shards: Shards, store: Store, variant: Variant, holdout: Holdout | None = None
    ) -> None:
        self.store, self.variant = store, variant
        self.offsets = 0 if variant.bias_penalty is None else BIAS_COLUMNS
        long_counts = np.diff(store.indptr)
        short_counts = (store.row_counts if store.transposed else store.col_counts)[
            store.short_order
        ]
        self.long_scale = _scale(long_counts, variant.weighting)
        self.short_scale = _scale(short_counts, variant.weighting)
        uneven = store.weighted or variant.weighting or holdout
        self._streams = 1 if self.quadratic and not uneven else 2

        shards.do(Entries.reserve, shards.data, layout.padded(0), self._streams)
        self.data_mean, weight_unit = _measure(shards, store)
        self.mean = self._constant(shards) if self.offsets else 0.0
        spread = max(abs(bound - self.mean) for bound in store.value_range)
        unit = power_of_four(spread)
        slope_unit = self._slope_unit(unit)
        units = Units(unit, unit * slope_unit * weight_unit)
        super().__init__(shards, (len(long_counts), len(short_counts)), units)
        self.entries_per_row = store.entries / sum(self.shape)

        penalty = variant.bias_penalty
        self._kappa = None if penalty is None else penalty * (unit / slope_unit) / weight_unit
        terms = passes.Terms(
            shift=(self.mean, 1 / unit, 1 / weight_unit),
            col_scale=self.short_scale if variant.weighting else np.empty(0),
            bias_penalty=self._kappa,
            holdout=holdout,
            constant_curvature=self._streams == 1,
        )
        self._part = shards.map(passes.Part, shards.data, terms, shards.scatter(self.long_scale))
        # A matrix of independent errors has a norm near the root of its longest row plus column.
        self._noise = sum(
            math.sqrt((counts * scale**2).max())
            for counts, scale in ((long_counts, self.long_scale), (short_counts, self.short_scale))
        ) * (spread / unit)
        self._sums, self._bias_dual = np.zeros(3), 0.0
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
        # The whole objective is in effect divided by `share`, and so is the biases' penalty.
        penalty = self._terms.bias_penalty
        self._kappa = None if penalty is None else penalty / share
        terms = replace(self._terms, bias_penalty=self._kappa, recentred=share < 1)
        self.shards.do(passes.update_multipliers, self._part, terms, 1 - share)
        self.release()

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        left, right = (np.zeros((size, self.offsets)) for size in self.shape)
        if self.offsets:
            left[:, 1], right[:, 0] = 1 / self.long_scale, 1 / self.short_scale
        return left, right

    def differentiate(self, point: Point) -> Derivatives:
        shards, part, P, Q = self.shards, self._part, point.left, point.right
        shards.do(passes.move, part, None, None)
        GP, DP = shards.map(layout.like, P), shards.map(layout.like, P, np.float32)
        sums = self._gradient(P, Q, GP, DP)
        shards.do(passes.move, part, P, Q)
        penalty = dual = 0.0
        if self._kappa is not None:
            penalty, dual = shards.sum(_long_bias, part, P, GP, DP)
        self._sums, GQ, DQ = sums()
        if self._kappa is not None:
            more = _add_bias_penalty(Q, GQ, DQ, 1, self.short_scale, self._kappa)
            penalty, dual = penalty + more[0], dual + more[1]
        value, self._bias_dual = float(self._sums[0] + penalty), dual
        return Derivatives(value, GP, layout.aligned(GQ), DP, layout.aligned(DQ))

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        reply = self.shards.sum_later(passes.hessian, self._part, left, right, out)

        def result() -> np.ndarray:
            HQ = layout.aligned(reply())
            if self._kappa is not None:
                HQ[:, 1] += 2 * self._kappa * self.short_scale**2 * right[:, 1]
            return HQ

        return result

    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        return self.shards.sum(passes.gram, self._part, block)

    def matmat(self, block: np.ndarray) -> ShardHandle:
        return self.shards.map(passes.multiply, self._part, block)

    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        return self.shards.sum(passes.curvatures, self._part, left, right)

    def conjugate(self, shrink: float) -> float:
        squares, pairing, _ = self._sums
        return float(shrink * (shrink * (squares + self._bias_dual) + pairing))

    def frobenius_norm(self) -> float:
        return math.sqrt(self._sums[2])

    def round_off(self) -> tuple[float, float]:
        own = float(np.finfo(float).eps) * self._noise / 2
        return own, float(np.finfo(np.float32).eps) / 2 * self.frobenius_norm()

    def held_out_rmse(self, point: Point) -> float:
        """The error on the held-out entries, with predictions clipped as a model would clip."""
        bounds = [(bound - self.mean) / self.units.value for bound in self.store.value_range]
        limits = bounds if self.offsets else (-np.inf, np.inf)
        squares, weight = self.shards.sum(
            passes.held_out_error, self._part, point.left, point.right, limits
        )
        return math.sqrt(squares / weight) * self.units.value if weight else math.nan


def _measure(shards: Shards, store: Store) -> tuple[float, float]:
    """The weighted mean of the values, and the unit of the weights."""
    largest = max(map(abs, store.value_range))
    if largest > LARGEST_VALUE or 0 < largest < 1 / LARGEST_VALUE:
        raise InputError(
            f"the largest value is {largest:g}, too far from 1 to square; rescale them"
        )
    unit = power_of_four(largest)
    totals, sums, heaviest = zip(
        *shards.collect(passes.moments, shards.data, 1 / unit), strict=True
    )
    if not 1 / LARGEST_WEIGHT <= max(heaviest) <= LARGEST_WEIGHT:
        raise InputError(f"the largest weight is {max(heaviest):g}, too far from 1; rescale them")
    low, high = store.value_range
    return min(max(float(sum(sums) / sum(totals)) * unit, low), high), power_of_four(max(heaviest))


def power_of_four(size: float) -> float:
    """Scaling by one of these is exact, for a matrix and for its balanced factors."""
    return 4.0 ** round(math.log(size, 4)) if size > 0 else 1.0


def _scale(counts: np.ndarray, weighting: float) -> np.ndarray:
    """The diagonal of R^-½. An empty row has no say in the loss, and keeps 1."""
    share = 1 - weighting + weighting * counts / counts[counts > 0].mean()
    return np.where(counts > 0, share, 1.0) ** -0.5


def _long_bias(
    part: passes.Part, P: np.ndarray, G: np.ndarray, D: np.ndarray
) -> tuple[float, float]:
    assert part.terms.bias_penalty is not None
    return _add_bias_penalty(P, G, D, 0, part.row_scale, part.terms.bias_penalty)


def _add_bias_penalty(
    X: np.ndarray, G: np.ndarray, D: np.ndarray, column: int, scale: np.ndarray, kappa: float
) -> tuple[float, float]:
    """Add κ‖a‖² to the derivatives, and fix the other column. Return it, and ‖S1‖² / 4κ."""
    bias, sums = scale * X[:, column], G[:, column] / scale
    G[:, column] += 2 * kappa * scale * bias
    D[:, column] += 2 * kappa * scale**2
    G[:, 1 - column], D[:, 1 - column] = 0, np.inf
    return kappa * float(bias @ bias), float(sums @ sums) / (4 * kappa)
