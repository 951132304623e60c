"""Predictions for a stream of pairs, as tables."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from bigtrace.model.lookup import PairLookup
from bigtrace.model.predictor import Predictor
from bigtrace.progress import Progress
from bigtrace.store.tables import table_of

# Output waits this many pairs for a known id, so that the wrong file prints only its error.
HELD_BACK = 1 << 20


class TextIdsNeeded(Exception):
    """Text ids came after integers, and the output's columns cannot change their type."""


def predict_tables(
    predictor: Predictor,
    batches: Iterable[Any],
    ids: PairLookup,
    clip: bool | None,
    report: Progress,
) -> Iterator[pa.Table]:
    """Yield row, col, prediction and unknown, in the input's order. `ids` keeps the counts."""
    waiting = []
    for batch in batches:
        rows, cols = ids.find(batch.rows, batch.cols)
        scores = predictor._scorer.pairs(rows, cols, clip)
        unknown = (rows < 0) | (cols < 0)
        waiting.append(table_of(row=batch.rows, col=batch.cols, prediction=scores, unknown=unknown))
        if ids.any_known or ids.count > HELD_BACK:
            yield from waiting
            waiting.clear()
        report(f"predicting: {ids.count:,} pairs")
    ids.finish()


def with_fixed_types(
    tables: Iterable[pa.Table], predictor: Predictor, *, text: bool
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
