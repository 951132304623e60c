"""Completion under any smooth convex loss of one entry, with its own duality gap.

For f = Σ w ℓ(μ + a_i + b_j + X_ij, y), the dual value of a feasible M is −Σ w ℓ*(M/w, y) + μ Σ M.
With biases, μ is the best constant score.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives import checks, entrywise_passes
from bigtrace.objectives.base import Point
from bigtrace.objectives.completion import CompletionObjective, Variant, power_of_four
from bigtrace.objectives.custom import Loss, as_loss, call, invalid_value
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.base import Shards
from bigtrace.shards.entries import Entries
from bigtrace.store import Store

__all__ = ["EntrywiseObjective", "Loss", "as_loss"]

# The distinct values at which a loss is tested before a fit.
SAMPLE = 64
# The best constant score is sought up to this many times the size of the values.
REACH = 1e3
# The constant need only be reproducible, since the biases make up any error in it.
CONSTANT_TOLERANCE = 1e-12
# Units in the last place that a slope loses on its way through the squared loss's kernel.
SLOPE_ERROR = 4


class EntrywiseObjective(CompletionObjective):
    """The factors, the weighting and all products with S are the squared loss's."""

    quadratic = False

    def __init__(
        self, shards: Shards, store: Store, variant: Variant, holdout: Holdout | None, loss: Loss
    ) -> None:
        # Nothing may be kept in memory before the shards know how much room they have.
        shards.do(Entries.reserve, shards.data, layout.padded(0), 2)
        self._loss, self._values = loss, _sample(shards, store, loss)
        self._reach = max(map(abs, store.value_range)) or 1.0
        size = checks.probe(loss, self._values, self._reach)
        super().__init__(shards, store, variant, holdout)
        unit = self.units.value
        slope_unit = self._slope_unit(unit)
        weight_unit = self.units.lam / slope_unit
        self._scoring = entrywise_passes.Scoring(
            loss, self.mean, unit, slope_unit, weight_unit, size
        )

    def _constant(self, shards: Shards) -> float:
        return _best_constant(shards, self.holdout, self._loss, self._reach)

    def _slope_unit(self, unit: float) -> float:
        scores = np.full(len(self._values), self.mean)
        slopes = np.abs(call(self._loss, "derivatives", scores, self._values)[0])
        return power_of_four(float(slopes[np.isfinite(slopes)].max(initial=0)))

    def _gradient(self, *arrays: Any) -> Callable[[], Any]:
        self._factors = arrays[:2]
        return self.shards.sum_later(entrywise_passes.gradient, self._part, self._scoring, *arrays)

    def conjugate(self, shrink: float) -> float:
        at = self._part, self._scoring, *self._factors
        entries = self.shards.sum(entrywise_passes.conjugate, *at, shrink)
        return float(entries)

    def round_off(self) -> tuple[float, float]:
        scale = SLOPE_ERROR * self.long_scale.max() * self.short_scale.max()
        own = float(np.finfo(float).eps * scale * math.sqrt(self._sums[1]))
        return own, super().round_off()[1]

    def held_out_predictions(self, point: Point) -> np.ndarray:
        """The values that the scores predict."""
        return call(self._loss, "expected", self._held_out_scores(point))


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


def _best_constant(shards: Shards, holdout: Holdout | None, loss: Loss, reach: float) -> float:
    """The score that minimises the loss, or 0 if it falls for ever, as when all values are +1."""
    from scipy.optimize import brentq

    def slope(score: float) -> float:
        total = shards.sum(entrywise_passes.total_slope, shards.data, holdout, loss, score)
        return float(np.nan_to_num(total))

    near, side = 0.0, np.sign(slope(0.0))
    far = -side * min(reach, 1.0)
    while side and abs(far) <= REACH * max(reach, 1.0):
        if np.sign(slope(far)) == -side:
            return float(brentq(slope, near, far, xtol=CONSTANT_TOLERANCE * abs(far), disp=False))
        near, far = far, 4 * far
    return 0.0
