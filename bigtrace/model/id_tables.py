"""Reading the user's tables that have a line for each id: lists of ids, and features of new ids."""

import csv
import io
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_numpy, to_strings
from bigtrace.errors import InputError
from bigtrace.ids import IdMap, as_ids
from bigtrace.model import lookup

if TYPE_CHECKING:
    from bigtrace.io.features import FeatureEncoder
    from bigtrace.io.readers.cells import Cells

_TEXT_SUFFIXES = ("", ".txt", ".csv", ".tsv")


def is_table(source: Any) -> bool:
    """Whether this is a data frame, an Arrow table or a dict of columns."""
    return isinstance(source, Mapping) or hasattr(source, "columns")


def read_table(source: Any, header: bool | None = None) -> "Cells":
    """All cells of a table. If a file leaves it open, its first line is not a header."""
    from bigtrace.io.readers import ReadOptions
    from bigtrace.io.readers.cells import read_cells
    from bigtrace.io.readers.infer.header import AmbiguousHeaderError

    try:
        cells = read_cells(source)
    except AmbiguousHeaderError:
        return read_cells(source, ReadOptions(header=bool(header)))
    if cells.written and header not in (None, cells.names is not None):
        return read_cells(source, ReadOptions(header=header))
    return cells


def column_named(cells: "Cells", *names: str | None) -> int | None:
    """The position of the column with the first of these names that the header has, in any case."""
    header = [name.strip().casefold() for name in cells.names or ()]
    return next((header.index(n.casefold()) for n in names if n and n.casefold() in header), None)


def ids_in(cells: "Cells", at: int) -> pa.Array:
    """A column's cells, read as the ids of entries are."""
    from bigtrace.io.features.identify import column_ids

    return column_ids(cells, at)


def read_id_list(source: Any, id_map: IdMap, names: tuple[str | None, ...]) -> pa.Array:
    """The ids in a collection, or in a file or table: its column with one of `names`, or its first.

    A string is an id if the model knows it, and otherwise the path of a file.
    """
    if isinstance(source, str) and id_map.find(source)[0] >= 0:
        return as_ids(source)
    is_file = isinstance(source, str | os.PathLike)
    if not is_file and not is_table(source):
        return lookup.as_array(source)
    if is_file and os.path.exists(source) and Path(source).suffix.lower() in _TEXT_SUFFIXES:
        cells = _text_cells(Path(source), id_map)
    else:
        cells = read_table(source, header=False)
    if not cells.written:
        return ids_in(cells, column_named(cells, *names) or 0).drop_null()
    if not len(cells):
        return as_ids([])
    # Whether the first line is a header shows best by whether it holds a known id.
    first = [(column[0].as_py() or "").strip() for column in cells.columns]
    at = column_named(replace(cells, names=first), *names) or 0
    ids = ids_in(cells, at)
    is_header = id_map.find(ids[:1])[0] < 0 and not first[at].isdigit()
    return (ids[1:] if is_header else ids).drop_null()


def _text_cells(path: Path, id_map: IdMap) -> "Cells":
    """A text file's cells. It may be empty, and unlike in entries, spaces divide nothing."""
    from bigtrace.io.readers.cells import Cells

    try:
        text = path.read_bytes().decode("utf-8-sig").lstrip()
        first = text.partition("\n")[0].strip()
        found = re.search(r"[,;\t]", re.sub(r'"[^"]*"', "", first))
        delimiter = found[0] if found and id_map.find(first)[0] < 0 else "\t"
        lines = [*filter(None, csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))]
    except (UnicodeError, csv.Error):
        return read_table(path, header=False)
    except OSError as error:
        raise InputError(f"cannot read ids from {path}: {error.strerror}") from error
    columns = [to_strings(cells) for cells in zip_longest(*lines, fillvalue="")]
    return Cells(name=str(path), names=None, columns=columns or [to_strings([])], written=True)


def read_described(
    source: Any, encoder: "FeatureEncoder", id_name: str | None
) -> tuple[pa.Array, np.ndarray]:
    """The distinct ids of a table like the one that `encoder` was fitted on, and their features.

    The ids are in the column called `id_name`, or else in the first that was no feature then.
    """
    from bigtrace.io.features.records import named_columns

    if isinstance(source, Mapping) and any(map(lookup.is_one, source.values())):
        source = [source]
    if isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        key = _id_name(list(source[0]), encoder, id_name)
        ids, records = as_ids([record.get(key) for record in source]), source
    else:
        headless = all(name.startswith("column ") for name in encoder.accounts)
        cells = read_table(source, header=not headless)
        names = [name.strip() for name in cells.names or [""] * len(cells.columns)]
        names = [name or f"column {at + 1}" for at, name in enumerate(names)]
        at = names.index(_id_name(names, encoder, id_name))
        columns = named_columns(cells, without=at)
        ids, records = ids_in(cells, at), pa.Table.from_arrays([*columns.values()], [*columns])
    if ids.null_count:
        line = int(to_numpy(ids.is_null()).argmax()) + 1
        raise InputError(f"row {line:,} of the table of features has no id")
    if len(repeats := np.setdiff1d(np.arange(len(ids)), first_positions(ids))):
        raise InputError(f"the table of features repeats the id {ids[int(repeats[0])].as_py()!r}")
    return ids, encoder.transform(records)


def _id_name(names: list[Any], encoder: "FeatureEncoder", id_name: str | None) -> Any:
    features = {name.partition("[")[0].casefold() for name in encoder.accounts}
    others = [name for name in names if str(name).casefold() not in features]
    if not others:
        raise InputError(
            f"the table of features has no column of ids; add one called {id_name or 'id'!r}"
        )
    same = (name for name in others if str(name).casefold() == (id_name or "id").casefold())
    return next(same, others[0])


def first_positions(ids: pa.Array) -> np.ndarray:
    """Where each distinct id first occurs, in rising order. There must be no nulls."""
    return np.unique(to_numpy(ids.dictionary_encode().indices), return_index=True)[1]


def joined(*parts: pa.Array) -> pa.Array:
    """Arrays of ids end to end, as text if any of them is."""
    same = len({part.type for part in parts}) == 1
    return pa.concat_arrays([part if same else part.cast(pa.string()) for part in parts])
