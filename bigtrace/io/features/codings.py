"""How the cells of one column become numbers. A coding holds only what JSON can."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_numpy, to_strings
from bigtrace.io.features import parsing


@dataclass(frozen=True, kw_only=True)
class NumberCoding:
    """Numbers or dates, as one column of scores. A blank scores 0, which is the mean.

    The score is piecewise linear through the points (`knots`, `scores`), and flat beyond them.
    `share` is the part of its source column's variance that this coding gets.
    """

    column: str
    share: float = 1.0
    knots: list[float]
    scores: list[float]
    decimal: str = "."
    date_format: str | None = None

    def __post_init__(self) -> None:
        knots, scores = np.array([self.knots, self.scores], float)
        if not (len(knots) and np.isfinite([knots, scores]).all()):
            raise ValueError("the knots and scores must be finite numbers")

    def encode(self, cells: pa.Array) -> np.ndarray:
        """The (n,) scores."""
        if self.date_format is None:
            values = parsing.numbers(cells, self.decimal)
        else:
            values = parsing.dates(cells, self.date_format)
        return np.nan_to_num(np.interp(values, self.knots, self.scores))


@dataclass(frozen=True, kw_only=True)
class CategoryCoding:
    """Categories, or lists of them, as one indicator for each of the `levels`.

    A last indicator marks the rows that have any of them. The encoder centres only those rows, so
    that a blank or an unknown category says nothing. In a `flag`, which has one level, a blank
    means "no" instead.
    """

    column: str
    share: float = 1.0
    levels: list[str]
    separator: str | None = None
    flag: bool = False

    @property
    def width(self) -> int:
        return len(self.levels) + 1

    def encode(self, cells: pa.Array) -> Any:
        """The (n, width) indicators, as a CSR array."""
        from scipy.sparse import csr_array

        rows, items = parsing.items(cells, self.separator)
        levels = pc.index_in(items, to_strings(self.levels))
        rows, levels = rows[to_numpy(levels.is_valid())], to_numpy(levels.drop_null())
        known = np.arange(len(cells)) if self.flag else np.unique(rows)
        places = np.r_[rows, known], np.r_[levels, np.full(len(known), len(self.levels))]
        indicators = csr_array((np.ones(len(places[0])), places), (len(cells), self.width))
        indicators.data[:] = 1  # A list may name an item twice.
        return indicators
