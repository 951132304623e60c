"""Features on either side of any objective: g(Z) = f([I, F] Z [I, H]ᵀ).

A factor of Z has k more rows than the data, which are the features' coefficients: the inner
objective sees L = P + F P₂ and N = Q + H Q₂. To the solver this is only a slightly larger matrix,
so its preconditioner, rank growth and certificate need to know nothing of features. The last shard
holds P₂, which every product first sends to the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import layout
from bigtrace.kernels.dense import add_product, runs, transposed_product
from bigtrace.objectives.base import Derivatives, Objective, Point, StepSide, StepVariables, Wrapper
from bigtrace.objectives.feature_steps import FeatureSteps
from bigtrace.shards.base import ShardHandle

# Columns of F in one pass of SᵀF, which bounds the float64 copy of F that the pass needs.
PRODUCT_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class _Side:
    """Some rows of one side's features (n × k), and whether the coefficients follow these rows."""

    features: np.ndarray
    holds_coefficients: bool

    def coefficients(self, X: np.ndarray) -> np.ndarray:
        """The factor's last k rows, or zeros, so that the shards' replies add up to them."""
        if self.holds_coefficients:
            return X[len(self.features) :].copy()
        return np.zeros((self.features.shape[1], X.shape[1]), X.dtype)

    def expand(self, X: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """[I, F] times a factor."""
        image = layout.empty(len(self.features), X.shape[1], X.dtype)
        _expand(image, X, self.features, coefficients)
        return image

    def project(self, G: np.ndarray) -> np.ndarray:
        """Fᵀ G."""
        return transposed_product(self.features, G, G.dtype)

    def project_diagonal(self, D: np.ndarray) -> np.ndarray:
        """(F ∘ F)ᵀ D, the coefficients' part of a Hessian's diagonal."""
        return _project_diagonal(self.features, D)

    def append(self, G: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """G with the coefficients' rows below it, where they belong."""
        if not self.holds_coefficients:
            return G
        whole = layout.empty(len(G) + len(coefficients), G.shape[1], G.dtype)
        whole[: len(G)], whole[len(G) :] = G, coefficients
        return whole

    def accumulate(self, G: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add G to the data's rows of `out`, and return Fᵀ G."""
        out[: len(G)] += G
        return self.project(G)

    def add_coefficients(self, out: np.ndarray, coefficients: np.ndarray) -> None:
        if self.holds_coefficients:
            out[len(self.features) :] += coefficients

    def columns(self, span: slice, dtype: type) -> np.ndarray:
        return layout.pad(self.features[:, span], dtype)


class WithFeatures(Wrapper):
    """`long` (n × k) and `short` (m × l) are float32 features. Either may have no columns."""

    def __init__(self, inner: Objective, long: np.ndarray, short: np.ndarray) -> None:
        super().__init__(inner, (sum(long.shape), sum(short.shape)))
        shards, self._width = self.shards, long.shape[1]
        is_last = shards.scatter(np.arange(len(long)) == len(long) - 1, np.any)
        self._long = shards.map(_Side, shards.scatter(long, np.ascontiguousarray), is_last)
        self._short = _Side(short, True)
        # Errors in S that are independent grow by no more than the maps' longest rows.
        self._error_growth = _longest_row(long) * _longest_row(short)
        # SᵀF and H in each precision in which they were needed. The first is of the latest point.
        self._gradient_features: dict[type, np.ndarray] = {}
        self._short_features: dict[type, np.ndarray] = {np.float32: short}

    def origin(self) -> tuple[np.ndarray, np.ndarray]:
        left, right = (
            np.pad(own, ((0, size - len(own)), (0, 0)))
            for own, size in zip(self.inner.origin(), self.shape, strict=True)
        )
        return left, right

    def data_point(self, point: Point) -> Point:
        return self.inner.data_point(self._inner_point(point))

    def differentiate(self, point: Point) -> Derivatives:
        self._gradient_features.clear()
        found, shards, short = (
            self.inner.differentiate(self._inner_point(point)),
            self.shards,
            self._short,
        )
        G, D = found.left, found.left_diagonal
        if self._width:
            diagonal = shards.sum_later(_Side.project_diagonal, self._long, D)
            G = self._extend(G)
            D = shards.map(_Side.append, self._long, D, diagonal())
        right, blocks = self._extend_short(found.right), (short.features, found.right_diagonal)
        diagonal_right = shards.team.sum(_project_diagonal, blocks, depth=right.shape[1])
        return Derivatives(
            found.value, G, right, D, short.append(found.right_diagonal, diagonal_right)
        )

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        shards, right = self.shards, self._expand_short(right)
        if self._width:
            left = self._expand_long(left)
            product = shards.map(layout.like, left, np.float32)
            reply = self.inner.hessian(left, right, product)
            coefficients = shards.sum(_Side.accumulate, self._long, product, out)
            shards.do(_Side.add_coefficients, self._long, out, coefficients)
        else:
            reply = self.inner.hessian(left, right, out)
        return lambda: self._extend_short(reply())

    def step_variables(self, ridge: np.ndarray, long: StepSide, short: StepSide) -> StepVariables:
        features = self.shards.map(getattr, self._long, "features") if self._width else None
        return FeatureSteps(self.inner, features, self._short.features, ridge, long, short)

    def matmat(self, block: np.ndarray) -> ShardHandle:
        return self._extend(self.inner.matmat(self._expand_short(block)))

    def rmatmat(self, block: ShardHandle) -> np.ndarray:
        return self._extend_short(self.inner.rmatmat(self._expand_long(block)))

    def normal_matmat(self, block: np.ndarray) -> np.ndarray:
        """[I, H]ᵀ (SᵀS + K Kᵀ) [I, H] times the block, where K = SᵀF."""
        dtype, size = block.dtype.type, self.inner.shape[1]
        if dtype not in self._short_features:
            self._short_features[dtype] = self._short.features.astype(dtype)
        H = self._short_features[dtype]
        team, image = self.shards.team, block[:size].copy()
        team.add_product(image, H, block[size:])
        result = self.inner.normal_matmat(image)
        if self._width:
            K = self._gradient_times_features(dtype)
            result = np.require(result, requirements="W")
            team.add_product(result, K, team.inner(K, image))
        return np.concatenate([result, team.inner(H, result)])

    def curvatures(self, left: ShardHandle, right: np.ndarray) -> np.ndarray:
        return self.inner.curvatures(self._expand_long(left), self._expand_short(right))

    def round_off(self) -> tuple[float, float]:
        own, stored = self.inner.round_off()
        return own * self._error_growth, stored * self._error_growth

    def _inner_point(self, point: Point) -> Point:
        left, right = self._expand_long(point.left), self._expand_short(point.right)
        return Point(left, right, point.s, point.offsets, point.temporary or bool(self._width))

    def _expand_long(self, X: ShardHandle) -> ShardHandle:
        if not self._width:
            return X
        coefficients = self.shards.sum(_Side.coefficients, self._long, X)
        return self.shards.map(_Side.expand, self._long, X, coefficients)

    def _expand_short(self, X: np.ndarray) -> np.ndarray:
        H = self._short.features
        image = layout.empty(len(H), X.shape[1], X.dtype)
        self.shards.team.collect(_expand, (image, X, H), X[len(H) :], depth=H.shape[1])
        return image

    def _extend(self, G: ShardHandle) -> ShardHandle:
        """[I, F]ᵀ G."""
        if not self._width:
            return G
        coefficients = self.shards.sum(_Side.project, self._long, G)
        return self.shards.map(_Side.append, self._long, G, coefficients)

    def _extend_short(self, G: np.ndarray) -> np.ndarray:
        return self._short.append(G, self.shards.team.inner(self._short.features, G))

    def _gradient_times_features(self, dtype: type) -> np.ndarray:
        if dtype not in self._gradient_features:
            parts = []
            for start in range(0, self._width, PRODUCT_COLUMNS):
                span = slice(start, min(start + PRODUCT_COLUMNS, self._width))
                block = self.shards.map(_Side.columns, self._long, span, dtype)
                parts.append(self.inner.rmatmat(block)[:, : span.stop - start])
            self._gradient_features[dtype] = np.hstack(parts)
        return self._gradient_features[dtype]


def _expand(image: np.ndarray, X: np.ndarray, F: np.ndarray, coefficients: np.ndarray) -> None:
    image[:] = X[: len(image)]
    add_product(image, F, coefficients)


def _project_diagonal(F: np.ndarray, D: np.ndarray) -> np.ndarray:
    total = np.zeros((F.shape[1], D.shape[1]), np.float32)
    for rows in runs(F):
        total += np.square(F[rows]).T @ D[rows]
    return total


def _longest_row(features: np.ndarray) -> float:
    """The length of the longest row of [I, F]."""
    return math.sqrt(1 + float(np.einsum("ik,ik->i", features, features).max()))
