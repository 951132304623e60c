"""Titles to show beside ids."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.errors import InputError
from bigtrace.ids import IdMap, as_ids, id_text
from bigtrace.model import lookup
from bigtrace.model.id_tables import column_named, first_positions, ids_in, joined, read_table

if TYPE_CHECKING:
    from bigtrace.io.readers.cells import Cells

_LABEL_NAMES = ("label", "title", "name")
# Cells of a column that are looked at to tell whether it holds words.
_SAMPLE = 100


class Labels:
    """The text to show for each id. Of a repeated id, the first counts."""

    def __init__(self, ids: pa.Array, texts: pa.Array) -> None:
        ids, texts = ids.filter(ids.is_valid()), texts.filter(ids.is_valid())
        first = to_arrow(first_positions(ids))
        self._ids = IdMap(ids.take(first))
        # An id without a label is found at −1, which is this last null.
        self._texts = pa.concat_arrays([texts.take(first), pa.nulls(1, pa.string())])

    @classmethod
    def read(cls, source: Any, id_map: IdMap | None = None, id_name: str | None = None) -> "Labels":
        """Read a file or table, or take a dict or a pandas series from ids to labels.

        A table's ids are in the column called `id_name`, in its index, or in its first column.
        Its labels are in the column called label, title or name, or else in the first other column
        of words. Labels that name none of the ids in `id_map` are refused.
        """
        if isinstance(source, Labels):
            return source
        if hasattr(source, "to_dict") and hasattr(source, "index") and source.ndim == 1:
            source = source.to_dict()
        if isinstance(source, Mapping) and all(map(lookup.is_one, source.values())):
            labels = cls(as_ids(list(source)), to_strings([*map(id_text, source.values())]))
        else:
            labels = cls(*_columns(read_table(source), id_map, id_name))
        if id_map is not None and not (id_map.find(labels._ids.arrow) >= 0).any():
            theirs = f", such as {lookup.first_id(labels._ids)!r}" if len(labels._ids) else ""
            raise InputError(
                f"the model knows none of the ids that have labels{theirs}; "
                f"its own look like {lookup.first_id(id_map)!r}"
            )
        return labels

    def of(self, ids: Any) -> pa.Array:
        """The label of each id, or null."""
        return self._texts.take(to_arrow(self._ids.find(ids) % len(self._texts)))


def _columns(
    cells: "Cells", id_map: IdMap | None, id_name: str | None
) -> tuple[pa.Array, pa.Array]:
    """The ids and the labels of a table."""
    flat = [at for at, column in enumerate(cells.columns) if not pa.types.is_nested(column.type)]
    if len(flat) < 2:
        raise InputError(f"{cells.name} needs two columns to give labels: the ids, and their text")
    id_at = column_named(cells, id_name)
    if id_at is None and id_map is not None:
        # A table may start with the labels, or with line numbers under no name.
        tried = [at for at in flat if not cells.names or cells.names[at] or at == cells.index]
        id_at = next((at for at in tried if _holds_ids(cells, at, id_map)), None)
    if id_at is None:
        id_at = flat[0] if cells.index is None else cells.index
    others = [at for at in flat if at != id_at]
    named = [column_named(cells, name) for name in _LABEL_NAMES]
    words = [at for at in others if _holds_words(cells.columns[at])]
    text_at = next(at for at in [*named, *words, *others] if at in others)
    ids, texts = ids_in(cells, id_at), cells.columns[text_at].cast(pa.string())
    if cells.written and cells.names:
        # What was taken for a header may be the first label. A true header matches no id.
        ids = joined(ids, to_strings([cells.names[id_at]]))
        texts = joined(texts, to_strings([cells.names[text_at]]))
    return ids, texts


def _holds_ids(cells: "Cells", at: int, id_map: IdMap) -> bool:
    """Whether a column has known ids and is mostly distinct, as years or prices are not."""
    ids = ids_in(cells, at).drop_null().unique()
    return 2 * len(ids) > len(cells) and bool((id_map.find(ids) >= 0).any())


def _holds_words(column: pa.Array) -> bool:
    cells = column[:_SAMPLE].to_pylist()
    return any(isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in cells)
