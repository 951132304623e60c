"""Turning users' ids into positions, and telling them about the ones that are unknown."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError, warn
from bigtrace.ids import IdMap

FALLBACK = "the training mean plus whichever bias is known"


def is_one(ids: Any) -> bool:
    single = isinstance(ids, str | bytes | pa.Scalar) or getattr(ids, "ndim", None) == 0
    return single or not hasattr(ids, "__iter__")


def find(id_map: IdMap, ids: Any) -> np.ndarray:
    return id_map.find(ids.as_py() if isinstance(ids, pa.Scalar) else ids)


def find_pairs(
    row_map: IdMap, col_map: IdMap, row_ids: Any, col_ids: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Pair ids one to one; a single id on either side goes with every id on the other."""
    rows, cols = find(row_map, row_ids), find(col_map, col_ids)
    if len(rows) != len(cols) and not is_one(row_ids) and not is_one(col_ids):
        raise InputError(f"got {len(rows):,} row ids and {len(cols):,} column ids; they must pair")
    rows, cols = np.broadcast_arrays(rows, cols)
    return rows, cols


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

    def finish(self) -> None:
        """Refuse input in which no id was known, and warn if some were not."""
        if self.sample is None:
            raise InputError("the input holds no pairs")
        if not self.unknown:
            return
        rows, cols = self.sample
        straight = (self.row_map.find(rows) >= 0) & (self.col_map.find(cols) >= 0)
        crossed = (self.col_map.find(rows) >= 0) & (self.row_map.find(cols) >= 0)
        swapped = crossed.sum() > 2 * straight.sum()
        hint = "the row and column ids look swapped; name their columns with --row and --col"
        if self.any_known:
            warn(
                f"{self.unknown:,} of {self.count:,} pairs have an id that the model does not know "
                f"({self.unknown_rows:,} rows, {self.unknown_cols:,} columns) and got {FALLBACK}"
                + (f"; {hint}" if swapped else "")
            )
            return
        if not swapped:
            theirs = rows[0].as_py(), cols[0].as_py()
            ours = first_id(self.row_map), first_id(self.col_map)
            hint = (
                f"the first pair is {theirs!r} and the model's ids look like {ours!r}; "
                "check the model, and name the id columns with --row and --col"
            )
        raise InputError(f"the model knows no id in these {self.count:,} pairs: {hint}")
