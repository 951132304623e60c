"""Reading a table of features, and matching it to the ids of a matrix."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_numpy
from bigtrace.errors import InputError, warn
from bigtrace.ids import IdMap
from bigtrace.io.features import parsing
from bigtrace.io.features.encoder import FeatureEncoder, fit_encoder
from bigtrace.io.features.identify import SIDES, column_ids, find_id_column, title, with_header
from bigtrace.io.features.records import Columns, named_columns
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.cells import Cells, read_cells
from bigtrace.io.readers.infer.header import AmbiguousHeaderError
from bigtrace.io.readers.table import shorten


@dataclass(frozen=True, kw_only=True, eq=False)
class FeatureTable:
    """The features of the rows of a matrix, or of its columns.

    Attributes
    ----------
    ids : IdMap
        All of the table's ids, sorted, including those that have no entries.
    matrix : (ids, k) array
        Its columns have mean 0 and are orthogonal, and its rows have a mean squared length of 1.
    encoder : FeatureEncoder
        Gives rows of the same kind for new records.
    fingerprint : str
        Changes with the ids and the cells that are used, but not with the order of the lines.
    summary : str
        The source, and how its ids met those of the entries.
    """

    ids: IdMap
    matrix: np.ndarray
    encoder: FeatureEncoder
    fingerprint: str
    summary: str

    def aligned(self, ids: IdMap) -> np.ndarray:
        """The (ids, k) features of other ids, with zeros for those that the table lacks."""
        positions = self.ids.find(ids.arrow)
        features = self.matrix[positions]
        features[positions < 0] = 0
        return features

    def describe(self) -> str:
        """The summary, and below it what was done with each column."""
        return "\n  ".join([self.summary, *self.encoder.describe().splitlines()])


def read_features(
    source: Any, ids: IdMap, side: str, *, id_names: Mapping[str, object] | None = None
) -> FeatureTable:
    """Read and encode a table of facts about the rows of a matrix, or about its columns.

    Parameters
    ----------
    source : path, data frame, dict of columns, dict of records by id, or array
        A table has the ids in a column or in its index. An array has a row for each of `ids`, in
        their order, and so may a table if they are 0, 1, 2 and so on. A FeatureTable is returned as
        it is.
    ids : IdMap
        The ids that the entries have on this side.
    side : {"row", "col"}
    id_names : dict, optional
        The names of the columns that held the entries' ids, under the keys "row" and "col".

    Returns
    -------
    FeatureTable

    Raises
    ------
    InputError
        If an id is repeated or missing, no id matches, or no column can be used.

    Examples
    --------
    >>> users = {"user": [1, 2, 3, 4], "age": [20, 30, 40, 50], "sex": ["f", "m", "m", "f"]}
    >>> read_features(users, IdMap(np.array([1, 2, 3])), "row").matrix.shape
    (4, 2)
    """
    if isinstance(source, FeatureTable):
        return source
    word = SIDES[side]
    if (
        isinstance(source, Mapping)
        and source
        and all(isinstance(v, Mapping) for v in source.values())
    ):
        source = [{"id": key, **record} for key, record in source.items()]
    try:
        cells = read_cells(source)
    except AmbiguousHeaderError:
        cells = read_cells(source, ReadOptions(header=False))
    cells = with_header(cells, ids)
    positional = cells.matrix or (isinstance(source, np.ndarray) and not source.dtype.names)
    if positional and len(cells) != len(ids):
        raise InputError(
            f"the array of {word} features has {len(cells):,} rows for {len(ids):,} {word} ids; "
            "give a row for each id in sorted order, or a table with the ids in a column"
        )
    at = None if positional else find_id_column(cells, ids, side, id_names or {})
    columns, own = named_columns(cells, without=at), ids
    if at is not None:
        rows, own = _sorted_rows(cells, at, ids, columns)
        columns = {name: column.take(rows) for name, column in columns.items()}
    encoder = fit_encoder(columns, cells.continental)
    if not encoder.width:
        reasons = encoder.describe().replace("\n", "; ") or "it has only the ids"
        raise InputError(f"{cells.name} has no column that can serve as a feature ({reasons})")

    matched = int((ids.find(own.arrow) >= 0).sum())
    place = "in the order of the ids" if at is None else f"with ids in {title(cells, at)}"
    summary = (
        f"{word.capitalize()} features from {cells.name}, {place}, cover "
        f"{matched:,} of the {len(ids):,} {word}s"
    )
    if len(own) > matched:
        summary += f", and {len(own) - matched:,} more that have no entries"
    return FeatureTable(
        ids=own,
        matrix=encoder.encode(columns),
        encoder=encoder,
        fingerprint=_fingerprint(own, encoder, columns),
        summary=summary,
    )


def _sorted_rows(cells: Cells, at: int, ids: IdMap, columns: Columns) -> tuple[pa.Array, IdMap]:
    """The rows that count, in the order of their ids, and those ids in the type of `ids`."""
    written = column_ids(cells, at)
    blank = to_numpy(written.is_null())
    if blank.any():
        # Spreadsheets leave rows of bare delimiters, which are no fault.
        rows = np.flatnonzero(blank)
        for column in columns.values():
            for row in rows[parsing.items(column.take(to_arrow(rows)), None)[0][:1]]:
                raise InputError(
                    f"{cells.name}: row {row + 1:,} of the table has no id in {title(cells, at)}"
                )
    own = ids.in_own_type(written)
    if (lost := np.flatnonzero(to_numpy(own.is_null()) & ~blank)).size:
        warn(
            f"{cells.name}: the ids of the entries are whole numbers, so {len(lost):,} of the "
            f"table's rows are left out, such as {shorten(str(written[int(lost[0])]))}"
        )
    order = pc.sort_indices(own)[: len(own) - own.null_count]
    own = own.take(order)
    if (repeats := np.flatnonzero(to_numpy(pc.equal(own[1:], own[:-1])))).size:
        first, second = to_numpy(order)[repeats[0] : repeats[0] + 2] + 1
        raise InputError(
            f"{cells.name}: the id {shorten(str(own[int(repeats[0])]))} in {title(cells, at)} is "
            f"in rows {first:,} and {second:,} of the table; give each id one row, with any "
            "several values as a list such as a|b"
        )
    return order, IdMap(own)


def _fingerprint(ids: IdMap, encoder: FeatureEncoder, columns: Columns) -> str:
    """Of the coded cells. The components themselves differ in their last bits between machines."""
    digest = hashlib.sha256(json.dumps(ids.arrow.to_pylist()).encode())
    for number in encoder.numbers:
        digest.update(number.encode(columns[number.column]).astype(np.float32).data)
    for coding in encoder.categories:
        indicators = coding.encode(columns[coding.column])
        digest.update(json.dumps(asdict(coding)).encode())
        for part in (indicators.indptr, indicators.indices):
            digest.update(part.astype(np.int64).data)
    return digest.hexdigest()
