"""Turning users' ids into positions, and telling them about the ones that are unknown."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError, warn
from bigtrace.ids import IdMap, as_ids
from bigtrace.io.readers import ReadOptions
from bigtrace.spelling import option
from bigtrace.store.budget import Budget
from bigtrace.store.sources import open_entries

FALLBACK = "the training mean plus whichever bias is known"
IMPLICIT_FALLBACK = "a score of 0"


def is_one(ids: Any) -> bool:
    """Whether this is a single id, and not a collection of them."""
    single = isinstance(ids, str | bytes | pa.Scalar) or getattr(ids, "ndim", None) == 0
    return single or not hasattr(ids, "__iter__")


def as_array(ids: Any) -> pa.Array:
    """One id or many, as an Arrow array."""
    return as_ids(ids.as_py() if isinstance(ids, pa.Scalar) else ids)


def find(id_map: IdMap, ids: Any) -> np.ndarray:
    """The positions of one id or many, with −1 for an unknown one."""
    return id_map.find(as_array(ids))


def find_some(
    id_map: IdMap, ids: Any, noun: str, outcome: str, advice: str = ""
) -> tuple[np.ndarray, pa.Array]:
    """The positions of ids of which at least one must be known, and the ids as they are shown.

    `outcome` says in the warning what becomes of the unknown ones, and `advice` ends the error.
    """
    given = as_array(ids)
    positions = id_map.find(given)
    if not len(positions):
        raise InputError(f"no {noun} ids were given")
    unknown = np.flatnonzero(positions < 0)
    if not len(unknown):
        return positions, id_map.take(positions)
    example = given[int(unknown[0])].as_py()
    if len(unknown) == len(positions):
        others = f" or the other {len(positions) - 1:,}" if len(positions) > 1 else ""
        raise InputError(
            f"the model does not know the {noun} id {example!r}{others}; its {noun} ids look like "
            f"{first_id(id_map)!r}{advice}"
        )
    warn(
        f"{len(unknown):,} of {len(positions):,} {noun} ids, such as {example!r}, are unknown; "
        f"{outcome}"
    )
    return positions, given


def paired(row_ids: Any, col_ids: Any) -> tuple[pa.Array, pa.Array]:
    """Pair ids one to one; a single id on either side goes with every id on the other."""
    rows, cols = as_array(row_ids), as_array(col_ids)
    if len(rows) == len(cols):
        return rows, cols
    if is_one(row_ids):
        return pa.repeat(rows[0], len(cols)), cols
    if is_one(col_ids):
        return rows, pa.repeat(cols[0], len(rows))
    raise InputError(f"got {len(rows):,} row ids and {len(cols):,} column ids; they must pair")


def open_stream(
    source: Any,
    reading: Mapping[str, Any],
    memory: str | int | None,
    extra_bytes: int = 0,
    purpose: str = "read entries",
) -> Any:
    """The entries of any source, within a budget that must also have room for `extra_bytes`."""
    budget = Budget(memory, extra_bytes, purpose)
    return open_entries(source, ReadOptions(**reading), budget.total)


def check_top(top: int) -> int:
    if not isinstance(top, numbers.Integral) or top < 1:
        raise InputError(f"top must be a whole number of at least 1, not {top!r}")
    return int(top)


def first_id(id_map: IdMap) -> Any:
    return id_map.arrow[0].as_py()


@dataclass
class PairLookup:
    """Finds the ids of a stream of pairs, and keeps count of the unknown ones."""

    row_map: IdMap
    col_map: IdMap
    count: int = 0
    unknown: int = 0
    unknown_rows: int = 0
    unknown_cols: int = 0
    sample: tuple[pa.Array, pa.Array] | None = None

    def find(self, row_ids: pa.Array, col_ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = self.row_map.find(row_ids), self.col_map.find(col_ids)
        if self.sample is None and len(rows):
            self.sample = row_ids[:1000], col_ids[:1000]
        self.count += len(rows)
        self.unknown += int(np.count_nonzero((rows < 0) | (cols < 0)))
        self.unknown_rows += int(np.count_nonzero(rows < 0))
        self.unknown_cols += int(np.count_nonzero(cols < 0))
        return rows, cols

    @property
    def any_known(self) -> bool:
        return min(self.unknown_rows, self.unknown_cols) < self.count

    def finish(self, fallback: str = FALLBACK) -> None:
        """Refuse input in which no id was known, and warn if some were not and got `fallback`."""
        if self.sample is None:
            raise InputError("the input holds no pairs")
        if not self.unknown:
            return
        rows, cols = self.sample
        straight = (self.row_map.find(rows) >= 0) & (self.col_map.find(cols) >= 0)
        crossed = (self.col_map.find(rows) >= 0) & (self.row_map.find(cols) >= 0)
        swapped = crossed.sum() > 2 * straight.sum()
        options = f"{option('row')} and {option('col')}"
        hint = f"the row and column ids look swapped; name their columns with {options}"
        if self.any_known:
            warn(
                f"{self.unknown:,} of {self.count:,} pairs have an id that the model does not know "
                f"({self.unknown_rows:,} rows, {self.unknown_cols:,} columns) and got {fallback}"
                + (f"; {hint}" if swapped else "")
            )
            return
        if not swapped:
            theirs = rows[0].as_py(), cols[0].as_py()
            ours = first_id(self.row_map), first_id(self.col_map)
            hint = (
                f"the first pair is {theirs!r} and the model's ids look like {ours!r}; "
                f"check the model, and name the id columns with {options}"
            )
        raise InputError(f"the model knows no id in these {self.count:,} pairs: {hint}")
