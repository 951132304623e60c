"""The first pass over a table: its shape, its gaps, each column's spread, and a sample of rows."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError
from bigtrace.imputation.rows import Rows
from bigtrace.io.readers.table import shorten
from bigtrace.progress import Progress, silent

# Rows or columns that a message names.
EXAMPLES = 3
# Columns have mixed units if the widest spread is this many times the lower quartile of them. The
# second ratio is enough if some columns' ranges do not even meet.
MIXED_SPREAD_RATIO, APART_SPREAD_RATIO = 50, 5
# A column needs this many values to show its spread.
MIN_VALUES_FOR_SPREAD = 4
# The sample from which transforms, covariances and corrections are learned. More gains little.
MAX_SAMPLE_ROWS, MAX_SAMPLE_CELLS = 20_000, 1_000_000
# Whole numbers below this are exact in float64.
MAX_EXACT_INTEGER = 2.0**53


class Survey:
    """The facts about the columns of numbers. `sample` has random rows, in a random order."""

    def __init__(
        self, blocks: Iterable[Rows], width: int, seed: int = 0, report: Progress = silent
    ) -> None:
        self.height, self.width, self.empty_rows = 0, width, 0
        self.counts, self.whole = np.zeros(width, np.int64), np.ones(width, bool)
        self.means, self._squares = np.zeros(width), np.zeros(width)
        self.lows, self.highs = np.full(width, np.inf), np.full(width, -np.inf)
        self._examples: list[str] = []
        self._named = False
        sampler = _Sampler(min(MAX_SAMPLE_ROWS, max(1, MAX_SAMPLE_CELLS // max(width, 1))), seed)
        for block in blocks:
            if len(block) and not block.aside:
                observed = ~np.isnan(block.values)
                self._add_values(block.values, observed)
                self._add_rows(block, np.flatnonzero(~observed.any(axis=1)))
                sampler.add(block)
                report(f"reading: {self.height:,} rows")
        if not self.observed:
            raise InputError("the table has no values from which to fill its blanks")
        self.whole &= self.counts > 0
        self.sample = sampler.finish()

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
        self.whole &= is_whole(values).all(axis=0, where=observed)

    def _add_rows(self, block: Rows, empty: np.ndarray) -> None:
        names = next(iter(block.cells.values()), None)
        self._named = names is not None and not pa.types.is_floating(names.type)
        for row in empty[: EXAMPLES - len(self._examples)].tolist():
            if names is not None and self._named:
                self._examples.append(shorten(str(names[row]), 40))
            else:
                self._examples.append(str(self.height + row))
        self.empty_rows += len(empty)
        self.height += len(block)

    @property
    def observed(self) -> int:
        return int(self.counts.sum())

    @property
    def blanks(self) -> int:
        return self.height * self.width - self.observed

    @property
    def density(self) -> float:
        return self.observed / (self.height * self.width)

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
        known = self.counts >= MIN_VALUES_FOR_SPREAD
        apart = self.lows[known].max(initial=-np.inf) > self.highs[known].min(initial=np.inf)
        ratio = APART_SPREAD_RATIO if apart else MIXED_SPREAD_RATIO
        return spreads_differ(self.deviations[known], ratio)

    @property
    def one_scale(self) -> bool:
        """Whether the table's mean is a plausible value for any of its columns."""
        known, mean = self.counts >= MIN_VALUES_FOR_SPREAD, self.means @ self.counts / self.observed
        inside = (self.lows <= mean) & (mean <= self.highs)
        return not self.mixed_units and bool(2 * inside[known].sum() >= known.sum())

    def describe_empty_rows(self) -> str:
        return describe_empty("row", self.empty_rows, self._examples, self._named)

    def describe_empty_cols(self, names: list[str] | None, filled: bool = True) -> str:
        empty = np.flatnonzero(self.counts == 0)[:EXAMPLES].tolist()
        examples = [shorten(names[at], 40) if names else str(at) for at in empty]
        return describe_empty("column", self.empty_cols, examples, bool(names), filled)


class _Sampler:
    """Keeps the rows that draw the smallest random keys, which are a uniform sample."""

    def __init__(self, size: int, seed: int) -> None:
        self._size, self._random = size, np.random.default_rng(seed)
        self._parts: list[tuple[np.ndarray, Rows]] = []
        self._threshold = 1.0

    def add(self, block: Rows) -> None:
        keys = self._random.random(len(block))
        kept = np.flatnonzero(keys <= self._threshold)
        self._parts.append((keys[kept], _take(block, kept)))
        if sum(len(keys) for keys, _ in self._parts) > 2 * self._size:
            self.finish()
            self._threshold = self._parts[0][0][-1]

    def finish(self) -> Rows:
        keys = np.concatenate([keys for keys, _ in self._parts])
        blocks = [block for _, block in self._parts]
        labels = map(pa.concat_arrays, zip(*(block.labels for block in blocks), strict=True))
        joined = Rows(np.concatenate([block.values for block in blocks]), labels=list(labels))
        kept = np.argsort(keys)[: self._size]
        self._parts = [(keys[kept], _take(joined, kept))]
        return self._parts[0][1]


def _take(block: Rows, rows: np.ndarray) -> Rows:
    return Rows(block.values[rows], labels=[text.take(to_arrow(rows)) for text in block.labels])


def is_whole(values: np.ndarray) -> np.ndarray:
    return (values == np.rint(values)) & (np.abs(values) < MAX_EXACT_INTEGER)


def spreads_differ(deviations: np.ndarray, ratio: float = MIXED_SPREAD_RATIO) -> bool:
    """Whether columns with these standard deviations are unlikely to share a unit."""
    spreads = np.sort(deviations[deviations > 0])
    return len(spreads) > 1 and spreads[-1] / ratio > spreads[(len(spreads) - 1) // 4]


def describe_empty(
    side: str, count: int, examples: list[str], named: bool, filled: bool = True
) -> str:
    """The warning about rows or columns that have no values."""
    subject = (
        f"1 {side} has no values and is"
        if count == 1
        else f"{count:,} {side}s have no values and are"
    )
    fate = "filled with the fallback, the mean plus any known bias" if filled else "left empty"
    more = ", …" if count > len(examples) else ""
    return f"{subject} {fate}: {', '.join(examples)}{more}{'' if named else ' (counting from 0)'}"
