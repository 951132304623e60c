"""Pattern features: who rated what, by a truncated SVD that streams over the shards.

Let Π be the 0/1 pattern of the training entries (long × short). For the long side, scale each row
of Π to unit length; the features are its leading left singular vectors, each times its singular
value. The short side's come likewise from Πᵀ. Both are found by subspace iteration on the short
side. The iteration need not converge: any features give a convex problem, and each side's are
defined as its scaled pattern times a basis, so a new row gets its own by the same formula.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import layout
from bigtrace.kernels.dense import transposed_product
from bigtrace.kernels.products import block_product
from bigtrace.objectives.holdout import Holdout
from bigtrace.objectives.maps import standard_signs
from bigtrace.shards.base import Shards
from bigtrace.shards.entries import Entries

# Passes of subspace iteration. More of them move the held-out error only in its fourth digit.
ITERATIONS = 2
# A direction whose squared singular value is below this fraction of the largest is round-off.
MIN_EIGENVALUE = 1e-6
# The ridge of the regression on a table whose rows have a mean squared length of 1.
TABLE_RIDGE = 3.0

_NO_BLOCK = np.empty((0, 0), np.float32)


@dataclass(frozen=True, kw_only=True, eq=False)
class Pattern:
    """One side's features (n × k, float32), centred over the rows that have entries.

    A row with entries at J has Σ_J basis[j] / √|J| − centre. A row without entries has zeros.
    """

    features: np.ndarray
    centre: np.ndarray
    basis: np.ndarray | None


class PatternSvd:
    """`counts` are the training entries of each long and each short index."""

    def __init__(
        self,
        shards: Shards,
        holdout: Holdout | None,
        counts: tuple[np.ndarray, np.ndarray],
        seed: int,
    ) -> None:
        self._shards, self._holdout, self._counts, self._seed = shards, holdout, counts, seed

    def long_side(self, width: int) -> Pattern:
        """The features of the long side, and their basis (short × k)."""
        scale = self._shards.scatter(_inverse_root(self._counts[0]))
        over = self._shards.data, self._holdout, scale

        def gram(block: np.ndarray) -> np.ndarray:
            return self._shards.sum(_normal_product, *over, block)

        basis = self._leading(gram, width)[0]
        product = self._shards.collect(_product, *over, layout.pad(basis, np.float32))
        return _centred(
            np.vstack([rows[:, : basis.shape[1]] for rows in product]), self._counts[0], basis
        )

    def short_side(self, width: int, *, with_basis: bool) -> Pattern:
        """The features of the short side, and for one more pass their basis (long × k)."""
        scale = _inverse_root(self._counts[1])[:, None]
        over = self._shards.data, self._holdout, None

        def gram(block: np.ndarray) -> np.ndarray:
            scaled = layout.pad(block * scale, np.float32)
            return self._shards.sum(_normal_product, *over, scaled) * scale

        vectors, images, values = self._leading(gram, width)
        inverse, basis = values**-0.5, None
        if with_basis:
            block = layout.pad(vectors * inverse * scale, np.float32)
            product = self._shards.collect(_product, *over, block)
            basis = np.vstack([rows[:, : len(values)] for rows in product])
        return _centred(images * inverse, self._counts[1], basis)

    def _leading(
        self, gram: Callable[[np.ndarray], np.ndarray], width: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Approximate leading eigenvectors of a Gram operator, their images, and their values."""
        random = np.random.default_rng(self._seed)
        vectors = random.standard_normal((len(self._counts[1]), width), np.float32)
        images = gram(layout.pad(vectors, np.float32))[:, :width]
        for _ in range(ITERATIONS):
            vectors = _orthonormal(images)
            images = gram(layout.pad(vectors, np.float32))[:, : vectors.shape[1]]
        values, rotation = np.linalg.eigh((vectors.T @ images).astype(float))
        kept = np.flatnonzero(values > MIN_EIGENVALUE * values[-1])[::-1]
        rotation = rotation[:, kept].astype(np.float32)
        rotation *= standard_signs(vectors @ rotation)
        return vectors @ rotation, images @ rotation, values[kept].astype(np.float32)


def expected_pattern(
    pattern: np.ndarray, table: np.ndarray, counts: np.ndarray, described: np.ndarray
) -> np.ndarray:
    """The pattern features that ids without entries should be expected to get.

    Where the pattern and the user's table say the same, a fit mostly believes the pattern, and so
    a new id needs a guess at its own. This is a ridge regression of `pattern` (n × k) on the
    unscaled `table` (n × l), evaluated at the rows of `described`. Each id counts by the root of
    its entries: new ids are mostly rare ones, but their entries come mostly from the busy ones.
    """
    weights = np.sqrt(counts) / np.sqrt(counts[counts > 0]).mean()
    design = np.column_stack([np.ones(len(table), np.float32), table])
    weighted = design * weights[:, None].astype(np.float32)
    ridge = np.diag(np.r_[0.0, np.full(table.shape[1], TABLE_RIDGE)])
    gram, target = transposed_product(weighted, design), transposed_product(weighted, pattern)
    coefficients = np.linalg.solve(gram + ridge, target)
    return coefficients[0] + described @ coefficients[1:]


def _orthonormal(block: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the block's columns, without the directions that are round-off."""
    block = block.astype(float)
    values, vectors = np.linalg.eigh(block.T @ block)
    kept = values > MIN_EIGENVALUE**2 * values[-1]
    return (block @ (vectors[:, kept] / np.sqrt(values[kept]))).astype(np.float32)


def _centred(features: np.ndarray, counts: np.ndarray, basis: np.ndarray | None) -> Pattern:
    centre = features.sum(axis=0, dtype=float) / np.count_nonzero(counts)
    features -= centre.astype(np.float32)
    features[counts == 0] = 0
    return Pattern(features=features, centre=centre, basis=basis)


def _inverse_root(counts: np.ndarray) -> np.ndarray:
    return (np.maximum(counts, 1) ** -0.5).astype(np.float32)


def _pieces(
    entries: Entries, holdout: Holdout | None, scale: np.ndarray | None
) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
    """Each piece's rows, and its part of diag(scale) Π in compressed rows."""
    for piece in entries.pieces:
        data = np.ones(len(piece), np.float32)
        if scale is not None:
            data = np.repeat(scale[piece.rows], np.diff(piece.indptr))
        if holdout is not None:
            data *= ~holdout.mask(piece.start, piece.stop)
        yield piece.rows, (piece.indptr, entries.read(piece).indices, data)


def _normal_product(
    entries: Entries, holdout: Holdout | None, scale: np.ndarray | None, block: np.ndarray
) -> np.ndarray:
    block, out = layout.aligned(block), layout.like(block, np.float32)
    for _, matrix in _pieces(entries, holdout, scale):
        block_product(*matrix, block, _NO_BLOCK, out, layout.lanes(out))
    return out


def _product(
    entries: Entries, holdout: Holdout | None, scale: np.ndarray | None, block: np.ndarray
) -> np.ndarray:
    block, out = layout.aligned(block), layout.zeros(entries.rows, block.shape[1], np.float32)
    for rows, matrix in _pieces(entries, holdout, scale):
        block_product(*matrix, block, out[rows], _NO_BLOCK, layout.lanes(out))
    return out
