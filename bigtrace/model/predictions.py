"""Predictions for a stream of pairs, as tables."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.readers import ReadOptions
from bigtrace.model.id_tables import is_table, joined
from bigtrace.model.lookup import PairLookup
from bigtrace.model.recommender import Recommender
from bigtrace.model.scoring import at_positions
from bigtrace.progress import Progress
from bigtrace.store.sources import open_entries
from bigtrace.store.tables import table_of

if TYPE_CHECKING:
    from bigtrace.model.predictor import Predictor

# Output waits this many pairs for a known id, so that the wrong file prints only its error.
HELD_BACK = 1 << 20


class TextIdsNeeded(Exception):
    """Text ids came after integers, and the output's columns cannot change their type."""


def prediction_table(
    predictor: Recommender,
    ids: tuple[pa.Array, pa.Array],
    positions: tuple[np.ndarray, np.ndarray],
    clip: bool | None,
    interval: float | None,
) -> pa.Table:
    """Row, col, prediction and unknown, and with an `interval` also low and high."""
    scorer, (rows, cols) = predictor._scorer, positions
    columns, ends = scorer.columns, {}
    if interval is not None:
        assert predictor.calibration is not None
        counts = at_positions(scorer.counts, rows), at_positions(columns.training.col_counts, cols)
        half = predictor.calibration.half_widths(interval, *counts)
        # The calibration measured the errors of the default prediction, whatever `clip` is.
        centre = scorer.pairs(rows, cols, None)
        ends = {
            "low": columns.clipped(centre - half, clip),
            "high": columns.clipped(centre + half, clip),
        }
    scores, unknown = scorer.pairs(rows, cols, clip), (rows < 0) | (cols < 0)
    if ends:
        ends = {"low": np.minimum(ends["low"], scores), "high": np.maximum(ends["high"], scores)}
    return table_of(row=ids[0], col=ids[1], prediction=scores, unknown=unknown, **ends)


def predict_tables(
    predictor: "Predictor",
    batches: Iterable[Any],
    ids: PairLookup,
    clip: bool | None,
    report: Progress,
    interval: float | None = None,
) -> Iterator[pa.Table]:
    """Yield the predictions in the input's order. `ids` keeps the counts."""
    predictor._check_interval(interval)
    waiting = []
    for batch in batches:
        pairs = batch.rows, batch.cols
        waiting.append(prediction_table(predictor, pairs, ids.find(*pairs), clip, interval))
        if ids.any_known or ids.count > HELD_BACK:
            yield from waiting
            waiting.clear()
        report(f"predicting: {ids.count:,} pairs")
    ids.finish(predictor._fallback_text)


def read_pairs(predictor: Recommender, source: Any, reading: Mapping[str, Any]) -> tuple[Any, Any]:
    """The row ids and the column ids of a table or file, one of each for each of its lines.

    Columns that have the training table's headers are taken wherever they are.
    """
    flat = isinstance(source, list | tuple) and all(isinstance(item, Number) for item in source)
    if isinstance(source, Number) or flat:
        raise InputError("predict takes row ids and column ids, or one table or file of pairs")
    if is_table(source) and set(reading) <= {"row", "col"}:
        names = [reading.get(side, predictor.column_names.get(side)) for side in ("row", "col")]
        header = list(getattr(source, "column_names", getattr(source, "columns", source)))
        if all(isinstance(name, str) and header.count(name) == 1 for name in names):
            return source[names[0]], source[names[1]]
    batches = list(open_entries(source, ReadOptions(**reading), need_values=False))
    if not batches:
        return [], []
    return joined(*(batch.rows for batch in batches)), joined(*(batch.cols for batch in batches))


def with_fixed_types(
    tables: Iterable[pa.Table], predictor: Recommender, *, text: bool
) -> Iterator[pa.Table]:
    """Give every table the first one's schema, with text ids where the model's are, or `text`."""
    schema = None
    for table in tables:
        if schema is None:
            schema = table.schema
            for k, id_map in enumerate((predictor.row_map, predictor.col_map)):
                if text or id_map.arrow.type != pa.int64():
                    schema = schema.set(k, schema.field(k).with_type(pa.string()))
        if any(table[k].type != schema.types[k] == pa.int64() for k in (0, 1)):
            raise TextIdsNeeded
        yield table.cast(schema)
