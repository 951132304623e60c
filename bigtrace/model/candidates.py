"""Which ids a list may hold, and how they are labelled."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import whole
from bigtrace.errors import InputError, warn
from bigtrace.ids import IdMap
from bigtrace.model import lookup
from bigtrace.model.id_tables import read_id_list
from bigtrace.model.labels import Labels
from bigtrace.spelling import option

NOUNS = {"row": "row", "col": "column"}


@dataclass(frozen=True, kw_only=True)
class Side:
    """The rows or the columns of a model. `name` is "row" or "col"; `header` is the user's word."""

    name: str
    id_map: IdMap
    counts: np.ndarray
    header: str | None = None

    @property
    def noun(self) -> str:
        return NOUNS[self.name]

    def allowed(
        self, only: Any = None, exclude: Any = None, min_count: int | None = None
    ) -> np.ndarray | None:
        """The mask of the ids that pass all three filters, or None if no filter is given."""
        whole_number = isinstance(min_count, numbers.Integral) and not isinstance(min_count, bool)
        if min_count is not None and (not whole_number or min_count < 0):
            raise InputError(
                f"{option('min_count')} takes a whole number of at least 0, not {min_count!r}"
            )
        if only is None and exclude is None and not min_count:
            return None
        allowed = self.counts >= (min_count or 0)
        if only is not None:
            allowed &= self._named("only", only)
        if exclude is not None:
            allowed &= ~self._named("exclude", exclude)
        return allowed

    def _named(self, keyword: str, source: Any) -> np.ndarray:
        ids = read_id_list(source, self.id_map, (self.header, self.name))
        positions = self.id_map.find(ids)
        if len(unknown := np.flatnonzero(positions < 0)):
            message = (
                f"the model does not know {len(unknown):,} of the {len(ids):,} {self.noun} ids in "
                f"{option(keyword)}, such as {ids[int(unknown[0])].as_py()!r}; "
                f"its own look like {lookup.first_id(self.id_map)!r}"
            )
            if keyword == "only" and len(unknown) == len(ids):
                raise InputError(message)
            warn(message)
        named = np.zeros(len(self.id_map), bool)
        named[positions[positions >= 0]] = True
        return named

    def labels(self, source: Any) -> Labels | None:
        return None if source is None else Labels.read(source, self.id_map, self.header)

    def labelled(self, table: pa.Table, labels: Labels | None) -> pa.Table:
        """The table with a last column of the labels of this side's ids, if there are labels."""
        if labels is None:
            return table
        return table.append_column("label", labels.of(whole(table[self.name])))


def allowed_mask(
    col_map: IdMap,
    counts: np.ndarray,
    *,
    only: Any = None,
    exclude: Any = None,
    min_count: int | None = None,
) -> np.ndarray | None:
    """`Side.allowed` for a model's columns."""
    return Side(name="col", id_map=col_map, counts=counts).allowed(only, exclude, min_count)


def filters_in_words(only: Any, exclude: Any, min_count: int | None) -> str:
    """The filters that are in force, as the user would type them."""
    names = [
        option(name) for name, ids in (("only", only), ("exclude", exclude)) if ids is not None
    ]
    return " and ".join(names + ([option("min_count", min_count)] if min_count else []))
