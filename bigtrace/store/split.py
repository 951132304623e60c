"""Splitting entries into a training and a held-out part, within a memory budget."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigtrace import defaults
from bigtrace.errors import InputError, warn
from bigtrace.io.container.manifest import PathLike, locate
from bigtrace.io.readers import ReadOptions
from bigtrace.io.writers import table_writer
from bigtrace.progress import Progress, Update, reporting
from bigtrace.spelling import option
from bigtrace.store import holdout
from bigtrace.store.budget import Budget
from bigtrace.store.build import scratch_for
from bigtrace.store.gather import Gathered, gather
from bigtrace.store.sources import open_entries
from bigtrace.store.spool import Block, Scratch
from bigtrace.store.tables import check_not_input, table_of

# With more held-out entries than this in rows or columns that training lacks, a test says more
# about the fallback than about the model. A random tenth of very sparse ratings has about 0.13.
MAX_UNKNOWN_SHARE = 0.25


class Parts(NamedTuple):
    """The two parts of a split: Arrow tables, or the paths that were written.

    Attributes
    ----------
    train, test
        The entries to fit, and those that are held out.
    """

    train: Any
    test: Any


class Counts(NamedTuple):
    """The entries of each part, and the held-out ones with an id that training lacks."""

    train: int
    test: int
    unknown: int


@dataclass(frozen=True, kw_only=True)
class SplitSettings:
    """How much to hold out, as `split` describes. Times are among the options for reading."""

    share: float = defaults.HELD_OUT_SHARE
    per_row: bool = False
    count: int | None = None
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        share, count, seed = self.share, self.count, self.seed
        if not (isinstance(share, Real) and 0 < share < 1):
            raise InputError(
                f"the held-out share must lie between 0 and 1, such as 0.1, not {share!r}"
            )
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
        if count is None:
            return
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{option('count')} must be a whole number from 1, not {count!r}")
        if not self.per_row:
            raise InputError(f"{option('count')} is for each row, so add {option('per_row', True)}")
        if share != defaults.HELD_OUT_SHARE:
            raise InputError(f"give {option('share')} or {option('count')}, not both")

    def quota(self, sizes: np.ndarray) -> np.ndarray:
        """How many to hold out of rows with these numbers of entries."""
        if self.count is not None:
            return np.minimum(sizes, min(self.count, sizes.max()))
        return np.maximum(np.floor(self.share * sizes + 0.5), 1).astype(np.int64)


def split(
    source: Any,
    train: PathLike | None = None,
    test: PathLike | None = None,
    *,
    share: float = defaults.HELD_OUT_SHARE,
    time: str | int | None = None,
    per_row: bool = False,
    count: int | None = None,
    seed: int = defaults.SEED,
    memory: str | int | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> Parts:
    """Hold out some entries for testing: at random or the latest, of all or of each row.

    At random, the repeats of a pair stay together, and the source's order does not matter. There
    is a warning if over a quarter of the held-out entries have an id that training lacks.

    Parameters
    ----------
    source
        As in `ingest`.
    train, test : path, optional
        The .csv, .tsv, .parquet or .xlsx files to which the parts are streamed.
    share : float
        The share of the entries to hold out.
    time : str or int, optional
        Hold out the latest entries by this column, or with "auto" by the one that looks like a
        time. Without `per_row`, every held-out entry is later than every training entry.
    per_row : bool
        Split each row by itself. A row gives up its share, rounded and at least one entry, but
        always keeps one. Among entries of the same time the choice is random.
    count : int, optional
        With `per_row`, hold out this many entries of each row in place of a share.
    seed : int
        For the random choice.
    memory, progress
        As in `ingest`.
    **reading
        As in `ingest`: row, col, value, weight, layout, header, row_names, missing, delimiter,
        decimal, encoding, skip_lines, sheet, skip_bad_rows, bad_rows.

    Returns
    -------
    Parts
        The paths `train` and `test`, or without them two Arrow tables. Their columns are row and
        col, and value, weight and time where those were read.

    Examples
    --------
    >>> train, test = bigtrace.split("ratings.csv", per_row=True, count=1)
    >>> test.column_names, len(test)
    (['row', 'col', 'value'], 60)
    """
    options = replace(ReadOptions(**reading), time=time)
    settings = SplitSettings(share=share, per_row=per_row, count=count, seed=seed)
    if train is None and test is None:
        tables: list[list[pa.Table]] = [[], []]
        sinks = [part.append for part in tables]
        _split(source, sinks, options, settings, None, memory, progress)
        return Parts(*map(pa.concat_tables, tables))
    if train is None or test is None:
        raise InputError("name both output files, or neither")
    write_split(source, (train, test), options, settings, memory, progress)
    return Parts(train, test)


def write_split(
    source: Any,
    paths: tuple[PathLike, PathLike],
    options: ReadOptions,
    settings: SplitSettings,
    memory: str | int | None,
    progress: bool | Progress,
) -> Counts:
    """Write the training and the held-out part to these two files."""
    if locate(paths[0]) == locate(paths[1]) or "-" in paths:
        raise InputError("the training and the held-out part each need a file of their own")
    for path in paths:
        check_not_input(path, source if isinstance(source, list | tuple) else [source])
    with ExitStack() as stack:
        sinks = [stack.enter_context(table_writer(path)).write for path in paths]
        return _split(source, sinks, options, settings, paths[0], memory, progress)


def _split(
    source: Any,
    sinks: Sequence[Callable[[pa.Table], None]],
    options: ReadOptions,
    settings: SplitSettings,
    beside: PathLike | None,
    memory: str | int | None,
    progress: bool | Progress,
) -> Counts:
    budget, timed = Budget(memory), options.time is not None
    if timed and not settings.per_row and settings.seed != defaults.SEED:
        warn(f"{option('seed')} has no effect on a split by time")
    with reporting(progress) as report, scratch_for(beside, budget) as scratch:
        stream = open_entries(source, options, budget.total)
        data = gather(stream, scratch, budget, report, timed=timed)
        is_held = _choose(data, settings, timed, scratch, budget, report)
        total, done = data.spool.length, 0
        for block in holdout.blocks(data):
            held = is_held(block)
            for sink, mask in zip(sinks, (~held, held), strict=True):
                part = tuple(column[mask] for column in block)
                for table in _tables(data, part, stream.valueless, timed):
                    sink(table)
            done += len(held)
            report(Update(f"writing: {done / total:.0%} of {total:,} entries", done / total))
        counts = _count(data, is_held)
    if counts.unknown > MAX_UNKNOWN_SHARE * counts.test:
        remedy = f"; {option('per_row', True)} holds out a part of each row instead"
        warn(
            f"{counts.unknown / counts.test:.0%} of the held-out entries have a row or column that "
            f"is unknown to the training part{'' if settings.per_row else remedy}"
        )
    return counts


def _choose(
    data: Gathered,
    settings: SplitSettings,
    timed: bool,
    scratch: Scratch,
    budget: Budget,
    report: Progress,
) -> holdout.Mask:
    pairs = holdout.pair_keys(data, settings.seed)
    keys = holdout.time_keys if timed else pairs
    if settings.per_row:
        is_held = holdout.within_rows(data, keys, pairs, settings.quota, scratch, budget, report)
        reason = "no row has more than one"
    else:
        is_held = holdout.overall(data, keys, settings.share, report)
        reason = "they all have the same time" if timed else "they all are of one pair"
    if is_held is None:
        raise InputError(f"the entries cannot be split, because {reason}")
    return is_held


def _tables(data: Gathered, block: Block, valueless: bool, timed: bool) -> Iterator[pa.Table]:
    """Events stay without values, so a store's count of 3 is written as three lines."""
    ends = np.cumsum(block[2], dtype=np.int64) if valueless else np.arange(1, len(block[0]) + 1)
    lines = int(ends[-1]) if len(ends) else 0
    for start in range(0, max(lines, 1), holdout.BLOCK_LENGTH):
        at = np.arange(start, min(start + holdout.BLOCK_LENGTH, lines))
        at = at if lines == len(ends) else np.searchsorted(ends, at, "right")
        yield table_of(
            row=data.rows.ids.take(data.rows.position.take(block[0][at])),
            col=data.cols.ids.take(data.cols.position.take(block[1][at])),
            value=None if valueless else block[2][at].astype(float),
            weight=block[3][at].astype(float) if data.weighted else None,
            time=block[-1][at] if timed else None,
        )


def _count(data: Gathered, is_held: holdout.Mask) -> Counts:
    axes = data.rows, data.cols
    trained = [np.zeros(len(axis.ids), bool) for axis in axes]
    for block in holdout.blocks(data):
        kept = ~is_held(block)
        for side, axis in enumerate(axes):
            trained[side][axis.position.take(block[side][kept])] = True
    test = unknown = 0
    for block in holdout.blocks(data):
        held = is_held(block)
        rows, cols = (trained[k][axes[k].position.take(block[k][held])] for k in (0, 1))
        test, unknown = test + len(rows), unknown + int(np.count_nonzero(~(rows & cols)))
    return Counts(data.spool.length - test, test, unknown)
