"""Entries in plain Python containers: a vector for each role, or a list of items for each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.readers.formats.frames import column_table
from bigtrace.io.readers.infer.layout import MANY_COLUMNS
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import Table


def as_entry_table(source: Any, options: ReadOptions, need_values: bool) -> Any:
    """(rows, cols, values) and its like as a table. Any other source is returned as it is."""
    if options.layout == "lists" and (table := _lists(source)):
        return table
    if options.layout == "wide" or not isinstance(source, list | tuple):
        return source
    vectors = list(source)
    # scipy's own spelling is (values, (rows, cols)).
    nested = len(vectors) == 2 and isinstance(vectors[1], tuple) and len(vectors[1]) == 2
    if nested := nested and all(map(_is_vector, [vectors[0], *vectors[1]])):
        vectors = [*vectors[1], vectors[0]]
    if not (2 <= len(vectors) <= 4 and all(map(_is_vector, vectors))):
        return source
    # A few short sequences are more often the rows of a matrix, or records.
    short = len(vectors[0]) <= MANY_COLUMNS and not nested
    records = all(isinstance(vector, list | tuple) for vector in vectors)
    if short and records:
        pair = not need_values and len(vectors[0]) == 2
        if isinstance(source, list) or isinstance(vectors[0], tuple) or pair:
            return source
    if len({len(vector) for vector in vectors}) > 1:
        lengths = ", ".join(f"{len(vector):,}" for vector in vectors)
        raise InputError(f"the vectors of ids and values differ in length: {lengths}")
    table = column_table(["row", "col", "value", "weight"][: len(vectors)], vectors)
    if not all(profile.could_be_ids and not profile.gaps for profile in table.profiles[:2]):
        return table if nested or options.layout else source
    assert table.names
    for at in range(2, table.width):
        if table.profiles[at].times:
            table.names[at] = "time"
    return table


def _is_vector(cells: Any) -> bool:
    if isinstance(cells, list | tuple):
        return bool(cells) and not isinstance(cells[0], list | tuple | Mapping | np.ndarray)
    if isinstance(cells, range | pa.Array | pa.ChunkedArray):
        return True
    return len(getattr(cells, "shape", ())) == 1


def _lists(source: Any) -> Table | None:
    """A dict from each row's id to its items, or a list of the rows' items."""

    def is_items(cells: Any) -> bool:
        if isinstance(cells, set | frozenset):
            return True
        return _is_vector(cells) or (isinstance(cells, list | tuple) and not cells)

    if isinstance(source, Mapping) and all(map(is_items, source.values())):
        return column_table(["row", "items"], [list(source), list(map(list, source.values()))])
    if isinstance(source, list | tuple) and all(map(is_items, source)):
        return column_table(["items"], [list(map(list, source))])
    return None
