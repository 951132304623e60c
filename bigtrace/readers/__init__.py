"""Files and in-memory tables as streams of entries, or of dense rows."""

from bigtrace.readers.dense import DenseBlock, DenseStream, read_dense
from bigtrace.readers.entries import Batch, EntryStream, read_entries
from bigtrace.readers.options import DEFAULT_OPTIONS, ReadOptions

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
