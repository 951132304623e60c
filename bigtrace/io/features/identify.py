"""Finding the column of a feature table that holds the ids."""

from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_strings
from bigtrace.errors import InputError
from bigtrace.ids import IdMap
from bigtrace.io.readers.cells import Cells
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.labels import IdReader
from bigtrace.io.readers.profile import is_number, is_word
from bigtrace.io.readers.table import shorten

SIDES = {"row": "row", "col": "column"}
# Ages and prices match small integer ids by chance. So a column whose name does not speak for it
# must match this share of what it could, and have this share of distinct cells.
MIN_MATCHED_SHARE, MIN_DISTINCT_SHARE = 0.5, 0.9
# Columns with no such name that are tried, from the left.
MAX_UNNAMED_TRIED = 12


class Evidence(IntEnum):
    """What speaks for a column, from the strongest down."""

    SAME_NAME = 0
    ID_NAME = 1
    LABEL_NAME = 2
    ROW_NUMBERS = 3
    FIRST = 4
    NONE = 5


class _Candidate(NamedTuple):
    evidence: Evidence
    position: int
    matched: int
    distinct: int


def column_ids(cells: Cells, at: int) -> pa.Array:
    """A column's cells as ids, by the same rules as the ids of entries. A blank is null."""
    ids, faults = IdReader(cells.name, cells.written).read(cells.columns[at])
    if "is missing" in faults and ids.type == pa.string():
        ids = pc.if_else(pc.equal(ids, to_strings([""])[0]), pa.nulls(1, ids.type)[0], ids)
    return ids


def with_header(cells: Cells, ids: IdMap) -> Cells:
    """Settle whether the first line is a header, which the ids show better than its words do."""
    if not cells.written:
        return cells
    if cells.names is not None:
        first = cells.names[0]
        if not first or names.is_label(first) or ids.find([first])[0] < 0:
            return cells
        pairs = zip(cells.names, cells.columns, strict=True)
        columns = [pa.concat_arrays([to_strings([name]), column]) for name, column in pairs]
        return replace(cells, names=None, columns=columns)
    row = [(column[0].as_py() or "").strip() for column in cells.columns]
    if len(cells) < 2 or is_number(row[0]) or ids.find(row[:1])[0] >= 0:
        return cells
    recurs = any(pc.index(c, c[0], start=1).as_py() >= 0 for c in cells.columns)
    above_numbers = is_number(cells.columns[0][1].as_py().strip())
    if names.is_label(row[0]) or above_numbers or (all(map(is_word, row)) and not recurs):
        return replace(cells, names=row, columns=[column[1:] for column in cells.columns])
    return cells


def find_id_column(
    cells: Cells, ids: IdMap, side: str, id_names: Mapping[str, object]
) -> int | None:
    """The position of the ids, or None if the table has none and its rows are in their order.

    `id_names` has the names of the columns that held the entries' "row" and "col" ids.
    """
    own, other = (str(id_names.get(s, "")).casefold() for s in sorted(SIDES, key=side.__ne__))
    evidence = [_evidence(cells, at, side, own) for at in range(len(cells.columns))]
    tried = [at for at, e in enumerate(evidence) if e < Evidence.NONE or at < MAX_UNNAMED_TRIED]
    candidates = sorted(_candidate(cells, at, evidence[at], ids) for at in tried)
    named = [found for found in candidates if found.evidence <= Evidence.ID_NAME]
    possible = min(len(cells), len(ids))
    in_order = len(cells) == len(ids) and np.array_equal(
        ids.find(np.arange(len(ids))), np.arange(len(ids))
    )

    def is_plausible(found: _Candidate) -> bool:
        if found.evidence <= Evidence.LABEL_NAME:
            return found.matched > 0
        if found.evidence == Evidence.ROW_NUMBERS:
            return found.matched > 0 and not named
        needed = possible if in_order else MIN_MATCHED_SHARE * possible
        if found.evidence == Evidence.FIRST and not (in_order or cells.names):
            needed = 1
        repeats_few = found.distinct >= min(MIN_DISTINCT_SHARE * len(cells), len(cells) - 1)
        return found.matched >= needed and repeats_few

    plausible = list(filter(is_plausible, candidates))
    if not plausible:
        if in_order and not named:
            return None
        raise _no_match(cells, candidates[0].position, ids, side)
    most = max(found.matched for found in plausible)
    good = [found for found in plausible if found.matched >= MIN_MATCHED_SHARE * most]
    at = min(good, key=lambda found: (found.evidence, -found.matched)).position
    if cells.names and other and cells.names[at].casefold() == other != own:
        opposite = SIDES["col" if side == "row" else "row"]
        raise InputError(
            f"{cells.name} is given for the {SIDES[side]}s, but its ids are in "
            f"{title(cells, at)}, which in the entries holds the {opposite} ids"
        )
    return at


def title(cells: Cells, at: int) -> str:
    name = cells.names[at] if cells.names else ""
    return shorten(name, 40) if name else "the index" if at == cells.index else f"column {at + 1}"


def _evidence(cells: Cells, at: int, side: str, own: str) -> Evidence:
    name = cells.names[at] if cells.names else None
    if name and name.casefold() == own:
        return Evidence.SAME_NAME
    if name and names.rank(name, side) in (0, 1):
        return Evidence.ID_NAME
    if (name is not None and names.is_index(name)) or (at == cells.index and not name):
        return Evidence.ROW_NUMBERS
    # Of the names that end in "id", those further right refer to other tables, as genre_id does.
    foreign = name and at > 0 and names.is_key(name) and name.casefold() != "id"
    if at == cells.index or (name and names.is_label(name) and not foreign):
        return Evidence.LABEL_NAME
    return Evidence.FIRST if at == 0 else Evidence.NONE


def _candidate(cells: Cells, at: int, evidence: Evidence, ids: IdMap) -> _Candidate:
    if pa.types.is_nested(cells.columns[at].type):
        return _Candidate(Evidence.NONE, at, 0, 0)
    distinct = column_ids(cells, at).drop_null().unique()
    return _Candidate(evidence, at, int((ids.find(distinct) >= 0).sum()), len(distinct))


def _no_match(cells: Cells, at: int, ids: IdMap, side: str) -> InputError:
    def examples(values: pa.Array) -> str:
        return ", ".join(shorten(str(value), 40) for value in values[:3].to_pylist())

    return InputError(
        f"{cells.name} has no column that holds the {SIDES[side]} ids of the entries, such as "
        f"{examples(ids.arrow)}; {title(cells, at)} starts {examples(cells.columns[at])}"
    )
