"""New rows, placed in a fitted model from their entries, with no refit."""

from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError, warn
from bigtrace.ids import IdEncoder, IdMap
from bigtrace.model import lookup
from bigtrace.model.predictor import Predictor
from bigtrace.model.scoring import Columns, Scorer
from bigtrace.model.seen import Seen
from bigtrace.progress import Progress, silent
from bigtrace.store.budget import Budget

# Squares of products of such numbers still fit in float64.
LARGEST = 1e50
# For each entry, beyond the entry as it was read: its joined and sorted copies, and their keys.
SORT_BYTES = 96


class NewRows(Predictor):
    """Folded-in rows. `factors` (rows × rank) are on the scale of U √s, in `row_ids` order."""

    def __init__(
        self,
        columns: Columns,
        row_map: IdMap,
        rows: np.ndarray,
        cols: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray | None,
        report: Progress = silent,
    ) -> None:
        self.row_map, self.col_map = row_map, columns.training.col_map
        if np.abs(values).max(initial=0) > LARGEST or (
            weights is not None and weights.max(initial=0) > LARGEST
        ):
            raise InputError(f"values and weights above {LARGEST:g} cannot be folded in")
        # Of repeated entries the last one counts, as in a fit.
        usable = np.flatnonzero(cols >= 0)[::-1]
        keys = rows[usable].astype(np.int64) * len(self.col_map) + cols[usable]
        kept = usable[np.unique(keys, return_index=True)[1]]
        indptr, cols = np.searchsorted(rows[kept], np.arange(len(row_map) + 1)), cols[kept]
        self.factors, self.biases = columns.solve_rows(
            indptr, cols, values[kept], None if weights is None else weights[kept], report
        )
        self._columns, self._indptr, self._cols = columns, indptr, cols

    @property
    def _scorer(self) -> Scorer:
        return Scorer(self._columns, self.factors, 1.0, self.biases, np.diff(self._indptr))

    def _seen(self) -> Seen:
        return Seen(self._indptr, self._cols.dtype, lambda start, stop: self._cols[start:stop])

    def _baseline(self) -> None:
        return None


class NewRow:
    """One folded-in row. `factor` is on the scale of U √s."""

    def __init__(
        self, columns: Columns, cols: np.ndarray, values: Any, weights: Any = None
    ) -> None:
        values = _numbers("values", values, len(cols))
        if np.isinf(values).any():
            raise InputError(f"values[{np.isinf(values).argmax()}] is infinite")
        observed = ~np.isnan(values)
        if weights is not None:
            weights = _numbers("weights", weights, len(cols))
            if (bad := ~np.isfinite(weights) | (weights < 0)).any():
                raise InputError(f"weights[{bad.argmax()}] is negative or not finite")
            observed &= weights > 0
            weights = weights[observed]
        cols, values = cols[observed], values[observed]
        only = IdMap(np.zeros(1, np.int64))
        self._rows = NewRows(columns, only, np.zeros_like(cols), cols, values, weights)
        self.factor, self.bias = self._rows.factors[0], float(self._rows.biases[0])

    def predict(self, col_ids: Any, *, clip: bool | None = None) -> Any:
        return self._rows.predict(0, col_ids, clip=clip)

    def recommend(
        self, top: int = 10, *, include_seen: bool = False, clip: bool | None = None
    ) -> pa.Table:
        """The best columns, as a table of rank, col and score."""
        table = self._rows.recommend(0, top, include_seen=include_seen, clip=clip)
        return table.select(["rank", "col", "score"])

    def __repr__(self) -> str:
        return f"<bigtrace new row at rank {len(self.factor)}, with bias {self.bias:.3g}>"


def _numbers(name: str, given: Any, size: int) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if array.shape != (size,):
        raise InputError(f"got {size:,} column ids and {array.size:,} {name}; they must pair")
    return array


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


def read_new_rows(columns: Columns, stream: Any, budget: Budget, report: Progress) -> NewRows:
    """Fold in every row of a stream of entries."""
    col_map, encoder, parts = columns.training.col_map, IdEncoder(), []
    count, row_bytes = 0, 8 * (columns.factors.shape[1] + 1)
    for batch in stream:
        weights = np.ones(len(batch.values)) if batch.weights is None else batch.weights
        parts.append((encoder.encode(batch.rows), col_map.find(batch.cols), batch.values, weights))
        count += len(weights)
        needed = count * SORT_BYTES + len(encoder) * row_bytes
        budget.require(needed, f"fold in {count:,} entries or more at once")
        report(f"reading: {count:,} entries")
    if not count:
        raise InputError("the input holds no entries to fold in")
    if stream.declared_rows is not None:
        encoder.encode(stream.declared_rows)
    codes, cols, values, weights = map(np.concatenate, zip(*parts, strict=True))
    check_columns(col_map, cols)
    row_map, positions = encoder.finish()
    return NewRows(columns, row_map, positions[codes], cols, values, weights, report)
