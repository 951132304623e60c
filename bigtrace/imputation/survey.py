"""The first pass over a wide table: its shape, its gaps, and each column's mean and spread."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.readers import DenseBlock
from bigtrace.io.readers.labels import plain_integers
from bigtrace.io.readers.table import shorten
from bigtrace.progress import Progress, silent

EXAMPLES = 3
# A column with this many times the median spread has another unit, given this many values each.
UNLIKE_SPREADS, TELLING_VALUES = 100, 10


class Survey:
    """`label_type` can hold every row's name, and is None if the rows have none."""

    def __init__(self, blocks: Iterable[DenseBlock], width: int, report: Progress = silent) -> None:
        self.height, self.width, self.empty_rows = 0, width, 0
        self.counts = np.zeros(width, np.int64)
        self.means, self._squares = np.zeros(width), np.zeros(width)
        self.lows, self.highs = np.full(width, np.inf), np.full(width, -np.inf)
        self.label_type: pa.DataType | None = None
        self._examples: list[str] = []
        for block in blocks:
            observed = ~np.isnan(block.values)
            self._add_values(block.values, observed)
            self._add_rows(block, np.flatnonzero(~observed.any(axis=1)))
            report(f"reading: {self.height:,} rows")
        if not self.observed:
            raise InputError("the table has no values from which to fill its blanks")

    def _add_values(self, values: np.ndarray, observed: np.ndarray) -> None:
        """Blocks are merged by Chan's formula: a plain sum of squares loses a small spread."""
        counts = observed.sum(axis=0)
        share = counts / np.maximum(self.counts + counts, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            means = values.sum(axis=0, where=observed) / np.maximum(counts, 1)
            shift = means - self.means
            self._squares += np.square(values - means).sum(axis=0, where=observed)
            self._squares += shift * (shift * (self.counts * share))
            self.means += shift * share
        self.counts += counts
        self.lows = np.fmin(self.lows, np.fmin.reduce(values, axis=0))
        self.highs = np.fmax(self.highs, np.fmax.reduce(values, axis=0))

    def _add_rows(self, block: DenseBlock, empty: np.ndarray) -> None:
        cells = block.label_cells
        for row in empty[: EXAMPLES - len(self._examples)].tolist():
            name = None if cells is None else shorten(str(cells[row]), 40)
            self._examples.append(name or str(self.height + row))
        self.empty_rows += len(empty)
        self.height += len(block.values)
        if cells is not None:
            kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
            if block.written and plain_integers(cells) is not None:
                kind = pa.int64()
            self.label_type = kind if self.label_type in (None, kind) else pa.string()

    @property
    def observed(self) -> int:
        return int(self.counts.sum())

    @property
    def blanks(self) -> int:
        return self.height * self.width - self.observed

    @property
    def empty_cols(self) -> int:
        return int(np.count_nonzero(self.counts == 0))

    @property
    def deviations(self) -> np.ndarray:
        """Exactly 0 for a column that is constant or empty."""
        spread = np.sqrt(self._squares / np.maximum(self.counts, 1))
        return np.where(self.highs > self.lows, spread, 0)

    @property
    def mixed_units(self) -> bool:
        spreads = self.deviations[self.counts >= TELLING_VALUES]
        spreads = np.sort(spreads[spreads > 0])
        return len(spreads) > 1 and spreads[-1] / UNLIKE_SPREADS > spreads[(len(spreads) - 1) // 2]

    def gaps(self, columns: list[str] | None) -> list[str]:
        """What to tell the user of the rows and the columns that have no values."""
        empty = np.flatnonzero(self.counts == 0)[:EXAMPLES].tolist()
        names = [shorten(columns[at], 40) if columns else str(at) for at in empty]
        sides = (
            ("row", self.empty_rows, self._examples, self.label_type is not None),
            ("column", self.empty_cols, names, bool(columns)),
        )
        return [describe_empty(*side) for side in sides if side[1]]


def describe_empty(side: str, count: int, examples: list[str], named: bool) -> str:
    subject = (
        f"1 {side} has no values and is"
        if count == 1
        else f"{count:,} {side}s have no values and are"
    )
    more = ", …" if count > len(examples) else ""
    return (
        f"{subject} filled with the fallback, the mean plus any known bias: "
        f"{', '.join(examples)}{more}{'' if named else ' (counting from 0)'}"
    )
