"""Any source as a stream of entries."""

import os
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_numpy, whole
from bigtrace.errors import InputError
from bigtrace.ids import as_ids
from bigtrace.readers.options import DEFAULT_OPTIONS


@dataclass(frozen=True)
class Batch:
    rows: pa.Array
    cols: pa.Array
    values: np.ndarray | None
    weights: np.ndarray | None = None
    times: np.ndarray | None = None

    def __len__(self):
        return len(self.rows)


def load_table(source):
    if isinstance(source, list | tuple):
        return pa.concat_tables(map(load_table, source))
    if not isinstance(source, str | os.PathLike):
        return pa.table(source)
    if not os.path.exists(source):
        raise InputError(f"{source} does not exist")
    if str(source).endswith(".parquet"):
        import pyarrow.parquet as pq

        return pq.read_table(source)
    from pyarrow import csv

    return csv.read_csv(source)


class EntryStream:
    def __init__(self, source, options, need_values):
        self._source, self._options, self._need = source, options, need_values
        self.declared_rows = self.declared_cols = None
        self.summary = {"format": "table", "unobserved": 0, "bad_rows": 0}

    def describe(self):
        return "a table"

    def __iter__(self):
        source, o, weights, times = self._source, self._options, None, None
        if isinstance(source, np.ndarray) or hasattr(source, "tocoo"):
            self.declared_rows, self.declared_cols = (to_arrow(np.arange(n)) for n in source.shape)
            if hasattr(source, "tocoo"):
                coo = source.tocoo()
                rows, cols, values = coo.row, coo.col, coo.data
            else:
                rows, cols = np.nonzero(~np.isnan(source))
                values = source[rows, cols]
        else:
            table = load_table(source)
            rows, cols = table[o.row or 0], table[o.col or 1]
            if not self._need:
                yield Batch(as_ids(rows), as_ids(cols), None)
                return
            values = to_numpy(whole(table[o.value or 2]).cast(pa.float64()))
            if o.weight or "weight" in table.column_names:
                weights = to_numpy(whole(table[o.weight or "weight"]).cast(pa.float64()))
            if o.time:
                times = to_numpy(whole(table[o.time]).cast(pa.int64()))
        yield Batch(as_ids(rows), as_ids(cols), values.astype(float), weights, times)


def read_entries(source, options=DEFAULT_OPTIONS, *, need_values=True, memory=None):
    return EntryStream(source, options, need_values)
