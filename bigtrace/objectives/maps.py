"""The linear maps A and B of X = A Z Bᵀ, whose Z bears the trace norm.

On each side the map is [diag(r), F]. The diagonal r is the weighting, R^-½, and the dense columns
F are features. Without either it is the identity, and the problem is the paper's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bigtrace.kernels.dense import add_product, runs, transposed_product


def weighting_scale(counts: Any, weighting: float, mean_count: float | None = None) -> np.ndarray:
    """The diagonal of R^-½, where R_ii = 1 − α + α · count_i / mean count and α is `weighting`.

    The mean is over the rows with entries. A row without any has no say in the loss, and keeps 1.
    """
    counts = np.asarray(counts)
    mean_count = counts[counts > 0].mean() if mean_count is None else mean_count
    share = 1 - weighting + weighting * counts / mean_count
    return np.where(counts > 0, share, 1.0) ** -0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class SideMap:
    """A = diag(scale) [I, relative], for n rows and k features.

    The kernels apply the diagonal `scale` (n) themselves, so the features are kept as `relative`
    (n × k, float32), which is F with each row divided by its scale. The biases' features are
    G = F diag(bias_scales). A factor of Z has n + k rows, of which the last k are coefficients.
    """

    scale: np.ndarray
    relative: np.ndarray
    bias_scales: np.ndarray

    @classmethod
    def of(cls, scale: np.ndarray, blocks: Sequence[tuple[np.ndarray, float, float]] = ()) -> Self:
        """Each block is some features (n × k), their factor in F, and that of G over F."""
        relative = np.empty((len(scale), sum(block[0].shape[1] for block in blocks)), np.float32)
        bias_scales, start = np.empty(relative.shape[1]), 0
        for features, factor, bias_scale in blocks:
            span = slice(start, start := start + features.shape[1])
            rows = (factor / scale).astype(np.float32)[:, None]
            np.multiply(features, rows, out=relative[:, span])
            bias_scales[span] = bias_scale
        return cls(scale=scale, relative=relative, bias_scales=bias_scales)

    @property
    def width(self) -> int:
        return self.relative.shape[1]

    def features(self) -> np.ndarray:
        """F (n × k), in float32."""
        return np.multiply(self.relative, self.scale[:, None], out=np.empty_like(self.relative))

    def apply(self, factor: np.ndarray) -> np.ndarray:
        """A times a factor ((n + k) × p). The result overwrites the factor's first n rows."""
        n = len(self.scale)
        if self.width:
            add_product(factor[:n], self.relative, factor[n:])
        factor[:n] *= self.scale[:, None]
        return factor[:n]

    def coefficients(self, image: np.ndarray, factors: Any = 1.0) -> np.ndarray:
        """The last k rows of the preimage of `image` (n × p) times a factor for each column."""
        target = np.zeros((self.width, image.shape[1]))
        for rows in runs(self.relative, image):
            target += self.relative[rows].T @ (image[rows] / self.scale[rows, None])
        return np.linalg.solve(self._gram, target * factors)

    def take_preimage(self, factor: np.ndarray) -> None:
        """Turn an image in the first n rows into the factor of least norm that A takes to it."""
        own, coefficients = factor[: len(self.scale)], factor[len(self.scale) :]
        if self.width:
            coefficients[:] = self.coefficients(own)
        own /= self.scale[:, None]
        if self.width:
            add_product(own, self.relative, -coefficients)

    def bias_preimage(self, bias: np.ndarray) -> np.ndarray:
        """The column (n + k) that A takes to `bias` = a₀ + G v, with the least ‖a₀‖² + ‖v‖²."""
        scales = self.bias_scales
        target = scales * transposed_product(self.relative, self.scale * bias)
        coefficients = scales * np.linalg.solve(self._bias_gram, target)
        own = (bias / self.scale)[:, None]
        add_product(own, self.relative, -coefficients[:, None])
        return np.concatenate([own[:, 0], coefficients])

    @cached_property
    def _bias_gram(self) -> np.ndarray:
        """I + GᵀG."""
        gram = np.zeros((self.width, self.width))
        for rows in runs(self.relative) if self.bias_scales.any() else ():
            F = self.relative[rows] * self.scale[rows, None].astype(np.float32)
            gram += F.T @ F
        return np.eye(self.width) + gram * np.outer(self.bias_scales, self.bias_scales)

    @cached_property
    def _gram(self) -> np.ndarray:
        # Round-off in float32 makes a preimage only slightly longer. It is still a preimage.
        return np.eye(self.width) + self.relative.T @ self.relative


def standard_signs(vectors: np.ndarray) -> np.ndarray:
    """The sign for each column that makes its product with a fixed vector positive.

    Round-off decides the signs that an SVD gives. They do not change the problem, but they would
    change the solver's path to its optimum, and so a choice of settings.
    """
    fixed = np.random.default_rng(0).standard_normal(len(vectors)).astype(vectors.dtype)
    return np.where(fixed @ vectors < 0, -1, 1).astype(vectors.dtype)
