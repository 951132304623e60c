"""Putting one bucket of entries in order, by row and then column. Equal pairs keep their order.

scipy's conversions are compiled counting sorts. They are several times faster than numpy's sort,
and spare ingest the time and memory of loading numba.
"""

import numpy as np

from bigtrace.store.spool import Block

# Fewer entries than this are sorted in less time than scipy takes to load.
COUNTING_FROM = 1 << 15
# A counting sort has a counter for each column, which must not dwarf the entries.
COLUMNS_AN_ENTRY = 8


def in_order(block: Block, first_row: int, rows: int, cols: int) -> Block:
    """Sort a block whose rows are among the `rows` from `first_row` on."""
    long, short, *numbers = block
    if len(long) < COUNTING_FROM or cols > COLUMNS_AN_ENTRY * len(long):
        order = np.argsort(long.astype(np.int64) * cols + short, kind="stable")
        return tuple(column.take(order) for column in block)

    from scipy.sparse import coo_array

    # A single column of numbers travels with the entries. More are fetched afterwards.
    cargo = numbers[0] if len(numbers) == 1 else np.arange(len(long), dtype=np.int32)
    entries = coo_array((cargo, (long - first_row, short)), (rows, cols))
    entries.has_canonical_format = True  # Or else repeated pairs would be added up.
    matrix = entries.tocsc().tocsr()
    long = np.repeat(np.arange(first_row, first_row + rows, dtype=np.int32), np.diff(matrix.indptr))
    moved = [matrix.data] if len(numbers) == 1 else [c.take(matrix.data) for c in numbers]
    return long, matrix.indices.astype(np.int32, copy=False), *moved
