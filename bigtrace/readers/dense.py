"""Any source as a stream of dense rows."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_numpy, whole
from bigtrace.ids import as_ids
from bigtrace.readers.entries import load_table
from bigtrace.readers.options import DEFAULT_OPTIONS


@dataclass(frozen=True)
class DenseBlock:
    labels: pa.Array | None
    values: np.ndarray


class DenseStream:
    def __init__(self, source):
        self.columns = self.label_header = labels = None
        if str(source).endswith(".npy"):
            source = np.load(source)
        if not isinstance(source, np.ndarray):
            table = load_table(source)
            if table.column_names[0] in ("", "dim_0") or table[0].type == pa.string():
                self.label_header, labels = table.column_names[0], as_ids(table[0])
                table = table.remove_column(0)
            self.columns = table.column_names
            source = np.column_stack([to_numpy(whole(c).cast(pa.float64())) for c in table])
        self._block = DenseBlock(labels, source.reshape(len(source), -1).astype(float))
        self.width = self._block.values.shape[1]
        self.summary = {"format": "table"}

    def describe(self):
        return "a table"

    def __iter__(self):
        yield self._block


def read_dense(source, options=DEFAULT_OPTIONS, *, allow_missing=False, memory=None):
    return DenseStream(source)
