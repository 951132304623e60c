"""New rows, placed in a fitted model from their entries and features, with no refit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.ids import IdEncoder, IdMap
from bigtrace.model import lookup
from bigtrace.model.core import ModelCore
from bigtrace.model.predictor import Predictor
from bigtrace.model.scoring import Scorer, chosen
from bigtrace.model.seen import Seen
from bigtrace.progress import Progress, silent
from bigtrace.spelling import option
from bigtrace.store.budget import Budget

# Squares of products of such numbers still fit in float64.
LARGEST = 1e50
# For each entry, beyond the entry as it was read: its joined and sorted copies, and their keys.
SORT_BYTES = 96


@dataclass(frozen=True, kw_only=True, eq=False)
class NewEntries:
    """Entries by position, in any order and with any repeats. A column at −1 is unknown."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        if max(np.abs(self.values).max(initial=0), self.weights.max(initial=0)) > LARGEST:
            raise InputError(f"values and weights above {LARGEST:g} cannot be folded in")

    def as_fitted(self, model: ModelCore) -> "NewEntries":
        """The entries in known columns, sorted, as the model's fit would have taken them.

        Of a repeated pair the last counts. For an implicit model, repeats add up instead, and each
        sum's confidence, times the mean of the repeats' weights, becomes the weight of a 1.
        """
        usable = self.cols >= 0
        if model.implicit:
            usable &= chosen(self.values)
        at = np.flatnonzero(usable)[::-1]
        keys = self.rows[at].astype(np.int64) * len(model.col_map) + self.cols[at]
        _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
        kept = at[first]
        values, weights = self.values[kept], self.weights[kept]
        if model.implicit:
            weights = np.bincount(pair, self.weights[at]) / np.bincount(pair)
            if model.confidence is not None:
                weights = weights * model.confidence.weights(np.bincount(pair, self.values[at]))
            values = np.ones(len(kept))
        return NewEntries(
            rows=self.rows[kept], cols=self.cols[kept], values=values, weights=weights
        )


class NewRows(Predictor):
    """Rows from `Model.fold_in_rows`, which predict, recommend and evaluate as a model's own do.

    Attributes
    ----------
    factors : (rows, rank) array
        On the scale of U √s, in the order of `row_ids`.
    biases : (rows,) array

    Examples
    --------
    >>> rows = model.fold_in_rows({"user": ["ann", "ann"], "item": [1, 2], "rating": [5, 3]})
    >>> len(rows.recommend("ann", top=3))
    3
    """

    def __init__(
        self,
        model: ModelCore,
        row_map: IdMap,
        entries: NewEntries,
        table_features: np.ndarray,
        report: Progress = silent,
    ) -> None:
        self.row_map, self.col_map = row_map, model.col_map
        self.column_names, self.calibration = model.column_names, model.calibration
        self._columns, features = model._scorer.columns, model._row_features
        entries = entries.as_fitted(model)
        self._indptr = entries.rows.searchsorted(np.arange(len(row_map) + 1))
        self._cols = entries.cols
        centres = features.centres(features.completed(table_features, self._indptr, self._cols))
        self.factors, self.biases = self._columns.solve_rows(
            self._indptr, self._cols, entries.values, entries.weights, report, centres
        )

    @property
    def _scorer(self) -> Scorer:
        return Scorer(self._columns, self.factors, 1.0, self.biases, np.diff(self._indptr))

    def _seen(self) -> Seen:
        return Seen(self._indptr, self._cols.dtype, lambda start, stop: self._cols[start:stop])

    def _baseline(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"<bigtrace: {len(self.row_map):,} new rows at rank {self.factors.shape[1]}>"


def entries_of_row(model: ModelCore, col_ids: Any, values: Any, weights: Any) -> NewEntries:
    """The checked entries of one row, without those that are NaN or have no weight."""
    if isinstance(col_ids, Mapping) and values is None:
        col_ids, values = list(col_ids), list(col_ids.values())
    cols = lookup.find(model.col_map, col_ids)
    check_columns(model.col_map, cols)
    if values is None and len(cols):
        _check_takes_clicks(model)
    values = _numbers("values", values, len(cols))
    if np.isinf(values).any():
        raise InputError(f"values[{np.isinf(values).argmax()}] is infinite")
    weights = _numbers("weights", weights, len(cols))
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise InputError(f"weights[{bad.argmax()}] is negative or not finite")
    kept = ~np.isnan(values) & (weights > 0)
    rows = np.zeros(kept.sum(), np.int64)
    return NewEntries(rows=rows, cols=cols[kept], values=values[kept], weights=weights[kept])


def _numbers(name: str, given: Any, size: int) -> np.ndarray:
    """`size` floats, which are ones if nothing is given."""
    try:
        array = np.ones(size) if given is None else np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if array.shape != (size,):
        raise InputError(f"got {size:,} column ids and {array.size:,} {name}; they must pair")
    return array


def _check_takes_clicks(model: ModelCore) -> None:
    if not model.implicit:
        raise InputError(
            "this model predicts values, so each entry to fold in needs one; "
            f"a model fitted with {option('implicit', True)} takes bare clicks"
        )


def check_columns(col_map: IdMap, cols: np.ndarray) -> None:
    """Warn of entries in unknown columns, and refuse input that has no others."""
    unknown = np.count_nonzero(cols < 0)
    if unknown and unknown == len(cols):
        raise InputError(
            f"the model knows none of the {unknown:,} column ids to fold in; its column ids look "
            f"like {lookup.first_id(col_map)!r}, so check that rows and columns are not swapped"
        )
    if unknown:
        warn(f"left out {unknown:,} of {len(cols):,} entries, whose columns are unknown")


def read_new_rows(
    model: ModelCore, stream: Any, features: Any, budget: Budget, report: Progress
) -> NewRows:
    """Fold in every row of a stream of entries, and of a table of `features` if there is one."""
    described = None if features is None else model._row_features.of_table(features)
    encoder, parts, count = IdEncoder(), [], 0
    width = 0 if model.row_features is None else model.row_features.matrix.shape[1]
    # A row has its centre and its solution, and its features in parts and joined.
    row_bytes = 16 * (model.rank + 1) + 24 * width
    for batch in stream:
        weights = np.ones(len(batch.values)) if batch.weights is None else batch.weights
        cols = model.col_map.find(batch.cols)
        parts.append((encoder.encode(batch.rows), cols, batch.values, weights))
        count += len(weights)
        needed = count * SORT_BYTES + len(encoder) * row_bytes
        budget.require(needed, f"fold in {count:,} entries or more at once")
        report(f"reading: {count:,} entries")
    if not count:
        raise InputError("the input holds no entries to fold in")
    if stream.valueless:
        _check_takes_clicks(model)
    if stream.declared_rows is not None:
        encoder.encode(stream.declared_rows)
    described_codes = None if described is None else encoder.encode(described[0])
    codes, cols, values, weights = map(np.concatenate, zip(*parts, strict=True))
    check_columns(model.col_map, cols)
    row_map, positions = encoder.finish()
    table = model._row_features.of_ids(row_map.arrow)
    if described is not None:
        table[positions[described_codes]] = described[1]
    entries = NewEntries(rows=positions[codes], cols=cols, values=values, weights=weights)
    return NewRows(model, row_map, entries, table, report)
