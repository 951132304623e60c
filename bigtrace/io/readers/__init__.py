"""Files and in-memory tables as streams of entries, or of dense rows.

`sources` turns what users name into bytes and lines. `opening` picks the module in `formats` that
makes a `table.Table` or `table.Matrix` of them. `infer` works out what a table's columns mean, and
`long` and `wide` turn its cells into ids and numbers.
"""

from bigtrace.io.readers.dense import DenseStream, read_dense
from bigtrace.io.readers.entries import EntryStream, read_entries
from bigtrace.io.readers.options import DEFAULT_OPTIONS, ReadOptions
from bigtrace.io.readers.table import Batch
from bigtrace.io.readers.wide import DenseBlock

__all__ = [
    "DEFAULT_OPTIONS",
    "Batch",
    "DenseBlock",
    "DenseStream",
    "EntryStream",
    "ReadOptions",
    "read_dense",
    "read_entries",
]
