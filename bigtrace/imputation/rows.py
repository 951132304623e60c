"""The blocks in which a table passes from its source, through the fit, to the output."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.readers.table import piece_rows


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a table.

    `values` has the columns of numbers as float64, with NaN for a blank. `cells` has columns as the
    source holds them, by their position in the table, and `labels` has the categories as text. An
    `aside` block, such as a row of totals, is written out again but is neither fitted nor filled.
    `bounds` has the ends of each cell's interval, once the block is filled.
    """

    values: np.ndarray
    cells: dict[int, pa.Array] = field(default_factory=dict)
    labels: list[pa.Array] = field(default_factory=list)
    aside: bool = False
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "Rows":
        """A stretch of these rows, before they are filled."""
        cells = {at: column[start:stop] for at, column in self.cells.items()}
        return Rows(self.values[start:stop], cells, [text[start:stop] for text in self.labels])

    def end(self, which: int) -> "Rows":
        """These filled rows with the low (0) or high (1) end of each interval as their values."""
        return replace(self, values=self.bounds[which]) if self.bounds else self

    def blocks(self) -> Iterator["Rows"]:
        """These rows in blocks that are small enough to work on."""
        step = piece_rows(self.values.shape[1])
        return (self.part(start, start + step) for start in range(0, len(self), step))


def numbered(blocks: Iterable[Rows], height: int) -> Iterator[tuple[int, Rows]]:
    """Each block of a later pass, with the number of fitted rows before it."""
    start = 0
    for block in blocks:
        stop = start if block.aside else start + len(block)
        if stop > height:
            break
        yield start, block
        start = stop
    else:
        if start == height:
            return
    raise InputError("the table changed while it was being read")
