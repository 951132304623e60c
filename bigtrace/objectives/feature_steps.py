"""Variables in which a diagonal preconditioner suits an objective with features.

The data sees only L = P + F P₂, so moving P₂ by d and P by −F d has just the penalty's curvature,
far below the diagonal's. For one column of the factors, let D be the diagonal of the loss's Hessian
in L, ρ that of the penalty, and θ = D / (D + ρ). A step is written as

    dP = u − θ ∘ (F u₂),   dP₂ = u₂,

which makes that Hessian block diagonal: D + ρ for u, and the Schur complement ρ₂ + Fᵀ ρθ F for u₂.
A product in these variables needs the same two products with F as one in P and P₂.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bigtrace.kernels import dense, layout
from bigtrace.kernels.elimination import move_factor, pull_back
from bigtrace.kernels.updates import MIN_DIAGONAL
from bigtrace.objectives.base import Objective, StepSide, StepVariables
from bigtrace.shards.base import ShardHandle

# The Schur complement ignores how the columns and the two sides interact, which raises the true
# curvature of the coefficients about this many times.
COUPLING = 4.0


class _Rows:
    """Some rows of one side during a step. Any rows after the features' n are the coefficients'."""

    def __init__(
        self,
        features: np.ndarray,
        residual: np.ndarray,
        inverse: np.ndarray,
        ridge: np.ndarray,
        row_ridge: np.ndarray | None,
        column: int,
    ) -> None:
        self._F, self._residual, self._inverse = features, residual, inverse
        marks = (np.arange(len(ridge)) == column).astype(np.float32)
        row_ridge = np.zeros(len(inverse)) if row_ridge is None else row_ridge
        self._penalty = ridge.astype(np.float32), row_ridge.astype(np.float32), marks
        self._lanes, self._tail = layout.lanes(inverse), slice(len(features), None)
        self.holds_coefficients = len(inverse) > len(features)

    def schur_terms(self) -> np.ndarray:
        """These rows' shares of Fᵀ(θ ∘ residual) and of the diagonal of Fᵀ ρθ F, stacked."""
        sums = np.zeros((2, self._F.shape[1], self._inverse.shape[1]), np.float32)
        for rows in dense.runs(self._F, self._inverse):
            F, rho = self._F[rows], self._rho(rows)
            theta = self._theta(rho, rows)
            sums[0] += F.T @ (theta * self._residual[rows])
            sums[1] += np.square(F).T @ (theta * rho)
        return sums

    def eliminate(self, sums: np.ndarray) -> None:
        """Turn the coefficients' residual and preconditioner into those of u₂."""
        if self.holds_coefficients:
            self._residual[self._tail] -= sums[0]
            free = self._inverse[self._tail] > 0
            curvature = self._rho(self._tail) + COUPLING * sums[1]
            self._inverse[self._tail] = free / (curvature + MIN_DIAGONAL)
        self._W = self.new_block()

    def new_block(self) -> np.ndarray:
        """Room for these rows of L."""
        return layout.empty(len(self._F), self._inverse.shape[1], np.float32)

    def coefficients(self, u: np.ndarray) -> np.ndarray:
        """u₂, or zeros, so that the shards' replies add up to it."""
        if self.holds_coefficients:
            return u[self._tail].copy()
        return np.zeros((self._F.shape[1], u.shape[1]), np.float32)

    def move(
        self, u: np.ndarray, moved: np.ndarray, product: np.ndarray, coefficients: np.ndarray
    ) -> None:
        """Set `moved` to the change in L, and `product` to zero."""
        np.matmul(self._F, coefficients, out=self._W)
        move_factor(u, self._W, self._inverse, *self._penalty, moved, product, self._lanes)

    def pull_back(self, u: np.ndarray, product: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add `product` to `out` in the new variables. Return this share of the part for u₂."""
        pull_back(u, self._W, self._inverse, *self._penalty, product, out, self._lanes)
        return self._F.T @ product

    def add_coefficients(self, out: np.ndarray, part: np.ndarray) -> None:
        if self.holds_coefficients:
            out[self._tail] += part

    def to_step(self, u: np.ndarray, coefficients: np.ndarray) -> None:
        del self._W
        for rows in dense.runs(self._F, self._inverse):
            u[rows] -= self._theta(self._rho(rows), rows) * (self._F[rows] @ coefficients)

    def _rho(self, rows: slice) -> np.ndarray:
        ridge, row_ridge, marks = self._penalty
        return ridge + row_ridge[rows, None] * marks

    def _theta(self, rho: np.ndarray, rows: slice) -> np.ndarray:
        return np.maximum(1 - rho * self._inverse[rows], 0)


class FeatureSteps(StepVariables):
    """`long_features` is a handle to each shard's rows of F, or None if that side has none."""

    def __init__(
        self,
        inner: Objective,
        long_features: ShardHandle | None,
        short_features: np.ndarray,
        ridge: np.ndarray,
        long: StepSide,
        short: StepSide,
    ) -> None:
        super().__init__(inner.hessian)
        self._shards, self._long = inner.shards, None
        if long_features is not None:
            shards = self._shards
            self._long = shards.map(
                _Rows,
                long_features,
                long.residual,
                long.inverse,
                ridge,
                long.row_ridge,
                long.column,
            )
            shards.do(_Rows.eliminate, self._long, shards.sum(_Rows.schur_terms, self._long))
            self._moved, self._product = (shards.map(_Rows.new_block, self._long) for _ in range(2))
        # The short side is cut for the threads, and its last part has the coefficients.
        self._team, self._size = inner.shards.team, len(short_features)
        spans = self._team.spans(short.inverse[: self._size], short_features.shape[1])
        self._spans = [*spans[:-1], slice(spans[-1].start, None)]
        self._short = [
            _Rows(
                short_features[rows],
                short.residual[rows],
                short.inverse[rows],
                ridge,
                None if short.row_ridge is None else short.row_ridge[rows],
                short.column,
            )
            for rows in self._spans
        ]
        sums = self._team.add(self._on_short(_Rows.schur_terms, ()))
        for part in self._short:
            part.eliminate(sums)

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        shards, long, size = self._shards, self._long, self._size
        moved, whole = (layout.empty(n, right.shape[1], np.float32) for n in (size, len(right)))
        self._on_short(_Rows.move, (right, moved, whole), right[size:])
        if long is None:
            reply = super().hessian(left, moved, out)
        else:
            coefficients = shards.sum(_Rows.coefficients, long, left)
            shards.do(_Rows.move, long, left, self._moved, self._product, coefficients)
            reply = super().hessian(self._moved, moved, self._product)
            part = shards.sum(_Rows.pull_back, long, left, self._product, out)
            shards.do(_Rows.add_coefficients, long, out, part)

        def result() -> np.ndarray:
            whole[size:] = self._team.add(self._on_short(_Rows.pull_back, (right, reply(), whole)))
            return whole

        return result

    def to_step(self, left: ShardHandle, right: np.ndarray) -> None:
        if self._long is not None:
            del self._moved, self._product
            coefficients = self._shards.sum(_Rows.coefficients, self._long, left)
            self._shards.do(_Rows.to_step, self._long, left, coefficients)
        self._on_short(_Rows.to_step, (right,), right[self._size :])

    def _on_short(
        self, method: Callable[..., Any], blocks: Sequence[np.ndarray], *args: Any
    ) -> list[Any]:
        """Call a method of each part of the short side, with its own rows of the blocks."""
        pairs = zip(self._short, self._spans, strict=True)
        calls = [(part, *(block[rows] for block in blocks), *args) for part, rows in pairs]
        return self._team.each(lambda call: method(*call), calls)
