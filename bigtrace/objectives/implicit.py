"""The loss for implicit feedback: entries are pulled to 1, and every cell is pulled to 0.

With X = diag(r) P Qᵀ diag(c), the sum over all cells is tr(A B) for two rank × rank Gram matrices,
so no unobserved cell is ever visited. The gradient S is sparse plus 2α diag(r²) P Qᵀ diag(c²).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bigtrace.kernels import layout
from bigtrace.kernels.dense import add_product, transposed_product
from bigtrace.objectives import implicit_passes, passes
from bigtrace.objectives.base import Derivatives, Point, Units
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.confidence import Confidence
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.base import ShardHandle, Shards
from bigtrace.store import Store

# A Hessian product's dense work on one row takes as long as this many entries, at a rank near 100.
ROW_COST = 40


class ImplicitObjective(CompletionObjective):
    """f = Σ_entries w (X_ij − 1)² + α Σ_all X_ij², where α is the variant's `unobserved_weight`.

    An entry's w is the `confidence` of its value, times its own weight if the store has weights.
    A held-out entry has w = 0, which makes it an unobserved cell like any other.
    """

    def __init__(
        self,
        shards: Shards,
        store: Store,
        variant: Variant,
        holdout: Holdout | None,
        confidence: Confidence,
    ) -> None:
        super().__init__(shards, store, variant, holdout)
        # Whether every entry has the confidence 1.
        self._uniform = not confidence.power and store.value_range[0] > 0
        self._streams = self._streams if self._uniform else 2
        self.reserve(0)
        # The targets are 1 whatever the values are, so only the weights need a unit.
        weight_factor = self._terms.shift[2]
        self.units, self.has_multipliers = Units(1.0, 1 / weight_factor), False
        self.entries_per_row += ROW_COST
        self._pull = 2 * variant.unobserved_weight * weight_factor
        self._terms = replace(
            self._terms, shift=(0.0, 1.0, weight_factor), constant_curvature=self._streams == 1
        )
        scale = shards.scatter(self.long_scale)
        self._part = shards.map(passes.Part, shards.data, self._terms, scale)
        self._whole = shards.map(
            implicit_passes.open_part, self._part, confidence, self.short_scale, shards.bounds
        )
        # Of the latest point: 2α diag(c²) Q in float32, and a bound on the norm of S's dense part.
        self._right: np.ndarray = np.empty((0, 0), np.float32)
        self._dense_norm = 0.0

    def differentiate(self, point: Point) -> Derivatives:
        found = super().differentiate(point)
        self._right = np.empty(point.right.shape, np.float32)
        np.multiply(point.right, self._pull * self.short_scale[:, None] ** 2, out=self._right)
        return found

    def _gradient(self, *arrays: Any) -> Callable[[], Any]:
        A, B, norms = self.shards.sum(implicit_passes.grams, self._whole, *arrays[:2])
        self._dense_norm = self._pull * math.sqrt(norms.prod())
        grams = self._pull * A, self._pull * B
        reply = self.shards.sum_later(
            implicit_passes.gradient, self._whole, self._uniform, grams, *arrays
        )

        def result() -> Any:
            sums, GQ, DQ = reply()
            # α‖X‖² is one more sum of squares with the target 0, so the conjugate keeps its form.
            dense = self._pull / 2 * float(np.vdot(A, B))
            return np.add(sums, [dense, 0.0, 2 * self._pull * dense]), GQ, DQ

        return result

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        changes = self.shards.sum(implicit_passes.gram_changes, self._whole, left, right)
        dA, dB = (np.float32(self._pull) * change for change in changes)
        reply = self.shards.sum_later(implicit_passes.hessian, self._whole, left, dA, dB, out)
        return lambda: layout.aligned(reply())

    def matmat(self, block: np.ndarray) -> ShardHandle:
        return self.shards.map(implicit_passes.matmat, self._whole, block, self._core(block))

    def rmatmat(self, block: ShardHandle) -> np.ndarray:
        return self._joined(*self.shards.sum(implicit_passes.rmatmat, self._whole, block))

    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        parts = self._whole, block, self._core(block)
        return self._joined(*self.shards.sum(implicit_passes.normal_matmat, *parts))

    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        long = self.shards.sum_later(implicit_passes.weighted_squares, self._whole, left)
        short = self.short_scale**2 @ np.square(right)
        return super().curvatures(left, right) + self._pull * long() * short

    def round_off(self) -> tuple[float, float]:
        # The products use both factors in float32, each of which is off by half a unit at most.
        own, stored = super().round_off()
        double, single = (float(np.finfo(kind).eps) for kind in (float, np.float32))
        return own + double * self._dense_norm, stored + single * self._dense_norm

    def _core(self, block: np.ndarray) -> np.ndarray:
        """2α Qᵀ diag(c²) block, in the block's precision."""
        return transposed_product(self._right, block, block.dtype)

    def _joined(self, sparse: np.ndarray, core: np.ndarray) -> np.ndarray:
        """Sᵀ Y, from the sparse term's product and Pᵀ diag(r²) Y."""
        add_product(sparse, self._right, core)
        return sparse


def typical_value(shards: Shards) -> float:
    """The geometric mean of the positive values, rounded so that the shards' cuts do not show."""
    logs, count = shards.sum(implicit_passes.log_sums, shards.data)
    return float(f"{math.exp(logs / count):.10g}")
