"""Naming the columns of a feature table, and finding them again in later records."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import is_list, to_arrow, to_numpy, to_strings
from bigtrace.errors import InputError
from bigtrace.ids import id_text
from bigtrace.io.features import parsing
from bigtrace.io.readers.cells import Cells, read_cells
from bigtrace.io.readers.table import shorten

Columns = dict[str, pa.Array]

_SEQUENCES = (list, tuple, set, frozenset, np.ndarray)


def named_columns(cells: Cells, without: int | None = None) -> Columns:
    """The columns by distinct names, and a column of vectors as one column for each element."""
    columns: Columns = {}
    for at, column in enumerate(cells.columns):
        name = (cells.names[at].strip() if cells.names else "") or f"column {at + 1}"
        if at == without:
            continue
        if name in columns:
            name = f"{name} (column {at + 1})"
        if cells.names and not cells.names[at] and at in (0, cells.index):
            name = "index"
        columns |= _elements(name, column) or {name: column}
    return columns


def _elements(name: str, column: pa.Array, *, floats_only: bool = True) -> Columns:
    """The elements of vectors such as embeddings, or nothing if the column holds other things."""
    if not is_list(column.type):
        return {}
    if floats_only and not pa.types.is_floating(column.type.value_type):
        return {}
    lengths = to_numpy(pc.list_value_length(column))
    filled, length = lengths > 0, int(lengths.max(initial=0))
    if (lengths[filled] != length).any():
        return {}
    values = np.full((len(column), length), np.nan)
    values[filled] = parsing.numbers(column.flatten(), ".").reshape(filled.sum(), length)
    return {f"{name}[{at}]": to_arrow(values[:, at]) for at in range(length)}


def record_columns(
    records: Any, order: list[str], used: list[str], lists: Collection[str]
) -> Columns:
    """The `used` columns of some records, all blank where absent.

    `order` names the columns of records that have no names, and `lists` those that hold lists.
    """
    records = _as_many(records, order, lists)
    if isinstance(records, list | tuple) and all(isinstance(r, Mapping) for r in records):
        height, given = len(records), _from_dicts(records)
    else:
        cells = read_cells(records)
        height, given = len(cells), named_columns(cells)
        if cells.names is None and len(given) == len(order):
            given = dict(zip(order, given.values(), strict=True))
        elif cells.names is None and not given.keys() >= set(used):
            raise InputError(
                f"the features have {len(given):,} unnamed columns, "
                f"and the table had {len(order):,}: {_listing(order)}"
            )
    for name in {name.rpartition("[")[0] for name in used} & given.keys():
        given |= _elements(name, given[name], floats_only=False)
    folded = {name.casefold(): column for name, column in given.items()}
    if given and not any(name.casefold() in folded for name in order):
        raise InputError(
            f"the features name {_listing(list(given))}, but the table had {_listing(used)}"
        )
    blank = pa.nulls(height, pa.string())
    found = {name: given.get(name, folded.get(name.casefold(), blank)) for name in used}
    return found or {"": blank}


def _as_many(records: Any, order: list[str], lists: Collection[str]) -> Any:
    """A single record as a table of one row. Anything else stays as it is."""
    if isinstance(records, Mapping):
        return [records] if _is_one_record(records, order, lists) else records
    if isinstance(records, list | tuple):
        one = records and not isinstance(records[0], (Mapping, *_SEQUENCES))
        return (
            [dict(zip(order, records, strict=True))]
            if one and len(records) == len(order)
            else records
        )
    if getattr(records, "ndim", None) != 1:
        return records
    if isinstance(records, np.ndarray):
        one = len(records) == len(order) and not records.dtype.names
        return records[None] if one else records
    # One row of a pandas data frame is a series that is indexed by the names.
    return [records.to_dict()] if set(order) & set(getattr(records, "index", ())) else records


def _is_one_record(fields: Mapping[Any, Any], order: list[str], lists: Collection[str]) -> bool:
    """Whether a dict is a record, and not a table of columns. A list of genres is one cell."""
    if any(isinstance(v, str | bytes) or not hasattr(v, "__len__") for v in fields.values()):
        return True
    return all(
        (name in lists or f"{name}[0]" in order)
        and isinstance(value, _SEQUENCES)
        and not any(isinstance(item, _SEQUENCES) for item in value)
        for name, value in fields.items()
    )


def _from_dicts(records: Any) -> Columns:
    names = dict.fromkeys(name for record in records for name in record)
    return {str(name).strip(): _column([record.get(name) for record in records]) for name in names}


def _column(cells: list[Any]) -> pa.Array:
    """Numbers stay numbers, whatever the table's decimal mark was. All else becomes text."""
    if all(cell is None or isinstance(cell, float) or _is_small_int(cell) for cell in cells):
        return to_arrow(np.array([np.nan if cell is None else cell for cell in cells], float))
    if not any(isinstance(cell, _SEQUENCES) for cell in cells):
        return to_strings([id_text(cell) for cell in cells])
    lists = [list(cell) if isinstance(cell, _SEQUENCES) else [cell] for cell in cells]
    lists = [[] if items == [None] else items for items in lists]
    ends = np.cumsum([0, *map(len, lists)], dtype=np.int32)
    items = to_strings([id_text(item) for items in lists for item in items])
    return pa.ListArray.from_arrays(to_arrow(ends), items)


def _is_small_int(cell: Any) -> bool:
    return type(cell) is int and abs(cell) < 2**53


def _listing(names: list[str]) -> str:
    shown = ", ".join(shorten(name, 40) for name in names[:12])
    return shown + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")
