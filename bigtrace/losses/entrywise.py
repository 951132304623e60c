"""Completion under any smooth convex loss of one entry, with its own duality gap.

For f = Σ w ℓ(μ + a_i + b_j + X_ij, y) + κ(‖a‖² + ‖b‖²), the dual value of a feasible M is
−Σ w ℓ*(M/w, y) + μ Σ M − (‖M1‖² + ‖Mᵀ1‖²)/4κ. With biases, μ is the best constant score.
"""

import math
from dataclasses import replace

import numpy as np

from bigtrace.kernels import layout
from bigtrace.losses import checks, entrywise_passes, passes
from bigtrace.losses.base import Derivatives, Point, Units
from bigtrace.losses.completion import (
    CompletionLoss,
    Variant,
    _add_bias_penalty,
    _blank,
    _long_bias,
    _power_of_four,
)
from bigtrace.losses.custom import Loss, as_loss, call, invalid_value
from bigtrace.losses.holdout import Holdout
from bigtrace.shards.base import Shards
from bigtrace.store import Store

__all__ = ["EntrywiseLoss", "Loss", "as_loss"]

# The distinct values at which a loss is tested before a fit.
SAMPLE = 64
# The best constant score is sought up to this many times the size of the values.
REACH = 1e3
# The constant need only be reproducible, since the biases make up any error in it.
CONSTANT_TOLERANCE = 1e-12
# Units in the last place that a slope loses on its way through the squared loss's kernel.
SLOPE_ERROR = 4


class EntrywiseLoss(CompletionLoss):
    """The factors, the weighting and all products with S are the squared loss's."""

    def __init__(
        self, shards: Shards, store: Store, variant: Variant, holdout: Holdout | None, loss: Loss
    ) -> None:
        super().__init__(shards, store, variant, holdout)
        self._streams = 2
        self.reserve(0)
        values, reach = _sample(shards, store, loss), max(map(abs, store.value_range)) or 1.0
        size = checks.probe(loss, values, reach)
        self.mean = _best_constant(shards, loss, reach) if self.offsets else 0.0

        slopes, _ = call(loss, "derivatives", np.full(len(values), self.mean), values)
        unit = _power_of_four(max(abs(bound - self.mean) for bound in store.value_range))
        slope_unit = _power_of_four(float(np.abs(slopes[np.isfinite(slopes)]).max(initial=0)))
        weight_unit = self.units.objective / self.units.value**2
        self.units = Units(unit, unit * slope_unit * weight_unit)
        if variant.bias_penalty is not None:
            self._kappa = variant.bias_penalty * unit**2 / self.units.objective
        self._scoring = entrywise_passes.Scoring(
            loss, self.mean, unit, slope_unit, weight_unit, size
        )
        shards.do(_keep_curvatures, self._part, self._kappa)
        self._bias_dual = self._slope_noise = 0.0

    def differentiate(self, point: Point) -> Derivatives:
        shards, part, self._point = self.shards, self._part, point
        P, Q, kappa = point.left, point.right, self._kappa
        shards.do(passes.move, part, None, None)
        GP, DP = (shards.map(_blank, P, dtype) for dtype in (np.float64, np.float32))
        sums = shards.sum_later(entrywise_passes.gradient, part, self._scoring, P, Q, GP, DP)
        shards.do(passes.move, part, P, Q)
        biases = np.zeros(2) if kappa is None else np.array(shards.sum(_long_bias, part, P, GP, DP))
        (value, self._slope_noise, self._energy), GQ, DQ = sums()
        if kappa is not None:
            biases += _add_bias_penalty(Q, GQ, DQ, 1, self.short_scale, kappa)
        penalty, self._bias_dual = biases
        return Derivatives(float(value + penalty), GP, layout.aligned(GQ), DP, layout.aligned(DQ))

    def conjugate(self, shrink: float) -> float:
        at = self._part, self._scoring, self._point.left, self._point.right
        entries = self.shards.sum(entrywise_passes.conjugate, *at, shrink)
        return float(entries + shrink**2 * self._bias_dual)

    def round_off(self) -> tuple[float, float]:
        scale = SLOPE_ERROR * self.long_scale.max() * self.short_scale.max()
        own = float(np.finfo(float).eps * scale * math.sqrt(self._slope_noise))
        return own, super().round_off()[1]

    def held_out_rmse(self, point: Point) -> float:
        """The error of the values that the scores predict."""
        at = self._part, self._scoring, point.left, point.right
        squares, weight = self.shards.sum(entrywise_passes.held_out_error, *at)
        return math.sqrt(squares / weight) if weight else math.nan


def _keep_curvatures(part: passes.Part, kappa: float | None) -> None:
    part.terms = replace(part.terms, bias_penalty=kappa, constant_curvature=False)


def _sample(shards: Shards, store: Store, loss: Loss) -> np.ndarray:
    """Some of the store's values, with the least and the greatest. Refuse any invalid one."""
    faults, samples = zip(*shards.collect(entrywise_passes.survey, shards.data, loss), strict=True)
    for at, value in filter(None, faults):
        index, offset = divmod(at, store.chunk_length)
        long = np.searchsorted(store.indptr, at, "right") - 1
        sides = long, store.short_order[store.chunk(index).indices[offset]]
        positions = np.array(sides[:: -1 if store.transposed else 1])
        row, col = store.row_map.take(positions[:1])[0], store.col_map.take(positions[1:])[0]
        raise invalid_value(loss, value, f"that of row {row.as_py()!r}, column {col.as_py()!r}")
    values = np.unique(np.concatenate(samples))
    return values[np.linspace(0, len(values) - 1, min(SAMPLE, len(values))).astype(int)]


def _best_constant(shards: Shards, loss: Loss, reach: float) -> float:
    """The score that minimises the loss, or 0 if it falls for ever, as when all values are +1."""
    from scipy.optimize import brentq

    def slope(score: float) -> float:
        total = shards.sum(entrywise_passes.total_slope, shards.data, loss, score)
        return float(np.nan_to_num(total))

    near, side = 0.0, np.sign(slope(0.0))
    far = -side * min(reach, 1.0)
    while side and abs(far) <= REACH * max(reach, 1.0):
        if np.sign(slope(far)) == -side:
            return float(brentq(slope, near, far, xtol=CONSTANT_TOLERANCE * abs(far), disp=False))
        near, far = far, 4 * far
    return 0.0
