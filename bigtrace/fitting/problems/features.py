"""The three sources of features, put together as the maps of a variant.

The pattern says who rated what, the user's tables describe rows and columns, and learned features
are the strong components of a first fit. Arrays here follow the ids, and `Orientation` turns them
into the long and short sides that the kernels see.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigtrace.fitting.estimate import Estimate
from bigtrace.kernels.layout import padded
from bigtrace.model.features import SideFeatures
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.maps import SideMap, standard_signs
from bigtrace.objectives.pattern import Pattern, PatternSvd, expected_pattern
from bigtrace.shards.scratch import drop_pages, set_aside
from bigtrace.store import Store

# The biases' features are the factors' own times these, by source. A bias is one number, which
# features can explain more safely than a whole factor. Learned features say nothing of biases.
PATTERN_BIAS_SCALE, TABLE_BIAS_SCALE = 2.0, 2.0
# The most pattern features of a side. Beyond this, the held-out error no longer falls.
MAX_PATTERN_WIDTH = 128
# A side whose rows have few entries gets this many for each, since they then take most of the time.
WIDTH_PER_ENTRY, MIN_PATTERN_WIDTH = 8, 32
# A component of this fraction of the largest singular value gets half of the full reweighting.
HALF_STRENGTH = 0.05
# The most learned features. Any further components are too weak to be worth their cost.
MAX_LEARNED_WIDTH = 128


@dataclass(frozen=True, eq=False)
class ExactFeatures:
    """Features (ids × k) to use as they are: not encoded, not scaled, and not in the biases."""

    matrix: np.ndarray
    encoder = None

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.matrix, float).data).hexdigest()

    def aligned(self, ids: Any) -> np.ndarray:
        return self.matrix


class Orientation:
    """The kernels see the longer side first, and the shorter one ordered by count."""

    def __init__(self, store: Store) -> None:
        self._transposed, self._order = store.transposed, store.short_order
        self._back = np.argsort(store.short_order)

    def swap(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turn a pair for (rows, columns) into one for (long, short), or the other way."""
        return (second, first) if self._transposed else (first, second)

    def to_kernels(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        long, short = self.swap(rows, cols)
        return long, short[self._order]

    def to_ids(self, long: np.ndarray, short: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.swap(long, short[self._back])

    def side_to_kernels(self, side: int, array: np.ndarray) -> np.ndarray:
        """One array, of the rows for `side` 0 and of the columns for 1."""
        return array if side == self._transposed else array[self._order]

    def side_to_ids(self, side: int, array: np.ndarray) -> np.ndarray:
        return array if side == self._transposed else array[self._back]


def pattern_widths(store: Store) -> tuple[int, int]:
    """How many pattern features the rows get, and how many the columns."""
    most = min(MAX_PATTERN_WIDTH, store.rows, store.cols)
    rows, cols = (
        min(most, padded(max(MIN_PATTERN_WIDTH, int(WIDTH_PER_ENTRY * store.entries / size))))
        for size in (store.rows, store.cols)
    )
    return rows, cols


def learned_features(first: Estimate) -> np.ndarray:
    """V diag(√(s / (s + δ s₁))), for X = U diag(s) Vᵀ with V as the columns' map gives it.

    With β times these as features, a strong component pays about λ / √(1 + β²), and a weak one λ.
    """
    s = first.s[:MAX_LEARNED_WIDTH]
    shares = s / (s + HALF_STRENGTH * s.max(initial=0))
    V = first.V[:, : len(s)]
    return (V * (standard_signs(V) * np.sqrt(shares))).astype(np.float32)


class FeatureSources:
    """`tables` are the user's for the rows and for the columns, and either may be None."""

    def __init__(self, store: Store, tables: tuple[Any, Any], seed: int) -> None:
        self._store, self._tables, self._seed = store, tables, seed
        self.orientation = Orientation(store)
        self._aligned = [
            None if table is None else table.aligned(ids).astype(np.float32)
            for table, ids in zip(tables, (store.row_map, store.col_map), strict=True)
        ]
        # The patterns of the rows and of the columns, with the holdout that they leave out.
        self._patterns: tuple[Any, tuple[Pattern, Pattern]] | None = None
        # The latest maps, after the settings and the learned features that they were made from.
        self._maps: tuple[Any, Any, tuple[SideMap, SideMap]] | None = None
        # For the columns, in the order of their ids.
        self.learned: np.ndarray | None = None

    def max_widths(self, variant: Variant) -> tuple[int, int]:
        """The most features that the long and the short side can get."""
        store = self._store
        rows, cols = (
            (width if variant.pattern else 0) + (0 if table is None else table.shape[1])
            for width, table in zip(pattern_widths(store), self._aligned, strict=True)
        )
        learned = min(MAX_LEARNED_WIDTH, store.rows, store.cols) if variant.reweight else 0
        return self.orientation.swap(rows, cols + learned)

    def patterns(self, data_term: CompletionObjective) -> tuple[Pattern, Pattern]:
        """The rows' and the columns' patterns in the training entries, in the kernels' order."""
        if self._patterns is None or self._patterns[0] != data_term.holdout:
            self._patterns, store = None, self._store
            svd = PatternSvd(data_term.shards, data_term.holdout, data_term.counts, self._seed)
            long, short = self.orientation.swap(*pattern_widths(store))
            first, second = self.orientation.swap(0, 1)
            of_long = self._finished(first, svd.long_side(long), data_term.counts[0])
            of_short = svd.short_side(short, with_basis=store.transposed)
            sides = of_long, self._finished(second, of_short, data_term.counts[1])
            self._patterns = data_term.holdout, self.orientation.swap(*sides)
        return self._patterns[1]

    def maps(self, data_term: CompletionObjective, variant: Variant) -> tuple[SideMap, SideMap]:
        """The maps of the long and the short side."""
        key = data_term.holdout, replace(variant, bias_penalty=None)
        learned = self.learned if variant.reweight else None
        if self._maps is not None and self._maps[0] == key and self._maps[1] is learned:
            return self._maps[2]
        self._maps = None
        if not variant.pattern and data_term.holdout is None:
            self._patterns = None
        scales = self.orientation.swap(data_term.long_scale, data_term.short_scale)
        rows, cols = (
            SideMap.of(scale, self._blocks(side, data_term, variant))
            for side, scale in enumerate(scales)
        )
        self.drop_pages()
        self._maps = key, learned, self.orientation.swap(rows, cols)
        return self._maps[2]

    def of_model(
        self, maps: tuple[SideMap, SideMap], variant: Variant, estimate: Estimate
    ) -> list[SideFeatures | None]:
        """What a model keeps of the features of its rows, and of its columns."""
        sides = enumerate(self.orientation.swap(*maps))
        return [self._kept(k, own, variant, estimate) if own.width else None for k, own in sides]

    def drop_pages(self) -> None:
        """After a reading, free the memory of any patterns that are on disk."""
        for pattern in self._patterns[1] if self._patterns else ():
            drop_pages(pattern.features)
            drop_pages(pattern.basis)

    def _finished(self, side: int, pattern: Pattern, counts: np.ndarray) -> Pattern:
        """The pattern as it is kept. Only a new variant or a model reads it, so it is set aside."""
        self._guess_cold_patterns(side, pattern.features, counts)
        features, basis, location = pattern.features, pattern.basis, self._store.location
        basis = None if basis is None else set_aside(basis, location)
        return replace(pattern, features=set_aside(features, location), basis=basis)

    def _guess_cold_patterns(self, side: int, pattern: np.ndarray, counts: np.ndarray) -> None:
        """On a side with a table, give the ids without entries the pattern that it suggests."""
        table, cold = self._aligned[side], counts == 0
        if table is not None and self._tables[side].encoder is not None and cold.any():
            table = self.orientation.side_to_kernels(side, table)
            pattern[cold] = expected_pattern(pattern, table, counts, table[cold])

    def _blocks(
        self, side: int, data_term: CompletionObjective, variant: Variant
    ) -> list[tuple[np.ndarray, float, float]]:
        """Each source's features in the kernels' order, their scale, and their biases' scale."""
        blocks, ordered = [], self.orientation.side_to_kernels
        if variant.pattern:
            features = self.patterns(data_term)[side].features
            blocks.append((features, variant.pattern, PATTERN_BIAS_SCALE))
        if (table := self._aligned[side]) is not None:
            exact = isinstance(self._tables[side], ExactFeatures)
            scales = (1.0, 0.0) if exact else (variant.feature_weight, TABLE_BIAS_SCALE)
            blocks.append((ordered(side, table), *scales))
        if side == 1 and variant.reweight and self.learned is not None:
            blocks.append((ordered(side, self.learned), variant.reweight, 0.0))
        return blocks

    def _kept(self, side: int, own: SideMap, variant: Variant, estimate: Estimate) -> SideFeatures:
        orientation, size = self.orientation, len(own.scale)
        vectors, bias = ((estimate.U, estimate.row_bias), (estimate.V, estimate.col_bias))[side]
        vectors = orientation.side_to_kernels(side, vectors)
        bias = np.zeros(size) if bias is None else orientation.side_to_kernels(side, bias)
        sources: dict[str, Any] = {}
        if variant.pattern and self._patterns is not None:
            pattern = self._patterns[1][side]
            sources["pattern_width"] = pattern.features.shape[1]
            if side == 0 and pattern.basis is not None:
                basis = orientation.side_to_ids(1, pattern.basis)
                sources["pattern_basis"] = variant.pattern * basis
                sources["pattern_centre"] = variant.pattern * pattern.centre
                self.drop_pages()
        if (table := self._aligned[side]) is not None:
            sources |= {"table_width": table.shape[1], "encoder": self._tables[side].encoder}
            sources["table_scale"] = variant.feature_weight
        return SideFeatures(
            matrix=orientation.side_to_ids(side, own.features()),
            bias_scales=own.bias_scales,
            coefficients=own.coefficients(vectors, np.sqrt(estimate.s)),
            bias_coefficients=own.bias_preimage(bias)[size:],
            **sources,
        )
