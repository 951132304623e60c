"""Placing new rows and columns by their features."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.model import lookup
from bigtrace.model.candidates import Side
from bigtrace.model.features import SideFeatures
from bigtrace.model.id_tables import read_described
from bigtrace.objectives.maps import weighting_scale
from bigtrace.spelling import option


class FeatureMap:
    """From what is known of new ids to their features f, and on to f P₂ and the bias f u.

    `features` is None for a side that has none, and then f has no columns.
    """

    def __init__(
        self, side: Side, features: SideFeatures | None, rank: int, weighting: float
    ) -> None:
        self.side, self._weighting = side, weighting
        self._features = features or SideFeatures(
            matrix=np.empty((len(side.id_map), 0)),
            bias_scales=np.empty(0),
            coefficients=np.empty((0, rank)),
            bias_coefficients=np.empty(0),
        )
        start = self._features.pattern_width
        self._table = slice(start, start + self._features.table_width)

    def of_record(self, record: Any) -> np.ndarray:
        """The (1, table_width) features of one record, such as a dict."""
        encoded = self._encoder().transform(record)
        if len(encoded) != 1:
            raise InputError(f"expected the features of one {self.side.noun}, not {len(encoded):,}")
        return encoded * self._features.table_scale

    def of_table(self, source: Any) -> tuple[pa.Array, np.ndarray]:
        """The ids of a table, and their (ids, table_width) features."""
        ids, encoded = read_described(source, self._encoder(), self.side.header)
        return ids, encoded * self._features.table_scale

    def of_ids(self, ids: Any) -> np.ndarray:
        """The (ids, table_width) features that these ids had in the fit. New ids have zeros."""
        positions = self.side.id_map.find(ids)
        return self._features.matrix[positions, self._table] * (positions >= 0)[:, None]

    def of_id(self, id_: Any) -> np.ndarray:
        """The same for one id, which may be None."""
        if id_ is None:
            return np.zeros((1, self._features.table_width))
        if not lookup.is_one(id_):
            raise InputError(f"expected one {self.side.noun} id, not {id_!r}")
        return self.of_ids(lookup.as_array(id_))

    def completed(
        self, table: np.ndarray, indptr: np.ndarray | None = None, cols: np.ndarray | None = None
    ) -> np.ndarray:
        """All k features, from the table's and from any entries, given as compressed rows."""
        pattern = np.zeros((len(table), self._features.pattern_width))
        if pattern.size and indptr is not None and cols is not None:
            from scipy.sparse import csr_array

            basis, counts = self._features.pattern_basis, np.diff(indptr)
            assert basis is not None
            lengths = np.repeat(np.sqrt(counts), counts)
            pattern = csr_array((1 / lengths, cols, indptr), (len(table), len(basis))) @ basis
            if self._features.pattern_centre is not None:
                pattern[counts > 0] -= self._features.pattern_centre
        cold = np.ones(len(table), bool) if indptr is None else np.diff(indptr) == 0
        if pattern.size and cold.any() and self._features.encoder is not None:
            intercept, slopes = self._pattern_from_table
            pattern[cold] = intercept + table[cold] @ slopes
        given = np.hstack([pattern, table])
        return np.hstack([given, given @ self._learned_from_given])

    def centres(self, features: np.ndarray) -> np.ndarray:
        """[f P₂, f u] for each row f of `features`, with the shape (ids, rank + 1)."""
        own = self._features
        return np.column_stack([features @ own.coefficients, features @ own.bias_coefficients])

    def extended(self, features: np.ndarray) -> SideFeatures:
        """The side's features with these rows after its own."""
        return replace(self._features, matrix=np.vstack([self._features.matrix, features]))

    @cached_property
    def _pattern_from_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The intercept and slopes of the fit's guess at the pattern of an id with no entries."""
        from bigtrace.objectives.pattern import expected_pattern

        matrix, scale = self._features.matrix, self._features.table_scale
        pattern, table = matrix[:, : self._table.start], matrix[:, self._table] / scale
        # The guess is affine, so its values at zero and at the unit vectors determine it.
        points = np.eye(table.shape[1] + 1)[:, 1:]
        guesses = expected_pattern(pattern, table, self.side.counts, points)
        return guesses[0], (guesses[1:] - guesses[0]) / scale

    @cached_property
    def _learned_from_given(self) -> np.ndarray:
        """M, for which an id with no entries and the other features h has the learned ones h M.

        The learned features L are a linear map of the first stage's factors C^-½ Q + H Q₂, in which
        (Q, Q₂) has the least norm. So M = (I + Hᵀ C H)⁻¹ Hᵀ C L, a ridge regression of L on H.
        """
        given, learned = np.hsplit(self._features.matrix, [self._table.stop])
        if not given.size or not learned.size:
            return np.zeros((given.shape[1], learned.shape[1]))
        weighted = given.T / weighting_scale(self.side.counts, self._weighting) ** 2
        return np.linalg.solve(np.eye(len(weighted)) + weighted @ given, weighted @ learned)

    def _encoder(self) -> Any:
        if self._features.encoder is None:
            raise InputError(
                f"this model has no table of {self.side.noun} features, so it cannot place a "
                f"{self.side.noun} by them; fit it with {option(f'{self.side.name}_features')}"
            )
        return self._features.encoder
