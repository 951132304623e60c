"""Columns of labels, such as species or region, as numbers that can help a fit."""

from collections import Counter

import numpy as np
import pyarrow.compute as pc

from bigtrace.arrays import to_numpy, to_strings
from bigtrace.imputation.rows import Rows

# A level needs this many rows for a column of its own. Rarer ones get only a group effect.
MIN_LEVEL_ROWS = 3
# The most such columns, in all and for each row of the sample, so that the covariance stays small.
MAX_INDICATORS, MAX_INDICATORS_PER_ROW = 48, 0.25


class Categories:
    """The levels that repeat in a sample, and indicator columns for the categories with fewest."""

    def __init__(self, sample: Rows) -> None:
        counted = [Counter(text.to_pylist()).most_common() for text in sample.labels]
        self.levels = [[level for level, count in found if count > 1] for found in counted]
        room = min(MAX_INDICATORS, MAX_INDICATORS_PER_ROW * len(sample))
        # Each indicator's category and level, and its share of the rows.
        self._indicators: list[tuple[int, int, float]] = []
        for at in sorted(range(len(counted)), key=lambda at: len(counted[at])):
            # The commonest level needs no column, since the others imply it.
            common = [
                (at, level, count / len(sample))
                for level, (_, count) in enumerate(counted[at])
                if level and count >= MIN_LEVEL_ROWS
            ]
            if len(self._indicators) + len(common) <= room:
                self._indicators += common

    @property
    def width(self) -> int:
        return len(self._indicators)

    def with_indicators(self) -> set[int]:
        """Which of the categories have columns in the fit."""
        return {at for at, _, _ in self._indicators}

    def drop_indicators(self) -> None:
        self._indicators = []

    def codes(self, rows: Rows) -> np.ndarray:
        """Each row's level in each category (rows × categories), or −1 for a rare one."""
        codes = np.full((len(rows), len(self.levels)), -1)
        for at, (text, levels) in enumerate(zip(rows.labels, self.levels, strict=True)):
            found = pc.index_in(text, to_strings(levels))
            codes[:, at] = np.where(to_numpy(found.is_valid()), to_numpy(found), -1)
        return codes

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        """The indicator columns (rows × width), with mean 0 and variance 1 in the sample."""
        columns = np.empty((len(codes), self.width))
        for k, (at, level, share) in enumerate(self._indicators):
            columns[:, k] = ((codes[:, at] == level) - share) / np.sqrt(share * (1 - share))
        return columns
