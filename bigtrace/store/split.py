"""Splitting entries into a training and a held-out part, within a memory budget.

Each entry gets a 64-bit key: its time, or a seeded hash of its pair. The highest keys are held out.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.container.manifest import PathLike, locate
from bigtrace.io.readers import ReadOptions
from bigtrace.io.writers import table_writer
from bigtrace.progress import Progress, reporting
from bigtrace.store.budget import Budget
from bigtrace.store.build import scratch_for
from bigtrace.store.gather import Gathered, gather
from bigtrace.store.sources import open_entries
from bigtrace.store.spool import Block, join, regroup
from bigtrace.store.tables import check_not_input, table_of

# Ids written out as text take many times the room of their codes.
BLOCK_LENGTH = 1 << 17
# The cut is found this many bits at a time, by counting.
DIGIT_BITS = 16

Keys = Callable[[Block], np.ndarray]


class Parts(NamedTuple):
    """Arrow tables, or the paths that were written."""

    train: Any
    test: Any


def split(
    source: Any,
    train: PathLike | None = None,
    test: PathLike | None = None,
    *,
    share: float = 0.1,
    time: str | int | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> Parts:
    """Hold out `share` of the entries: at random, or the latest by the column `time` (or "auto").

    `source` and `reading` are as for `ingest`. The parts are streamed to the files `train` and
    `test`; without those they are returned as Arrow tables. Their columns are row, col and value,
    and weight and time where those were read.

    At random, the repeats of a pair stay together, and the source's order does not matter. By
    time, every held-out entry is later than every training entry.
    """
    options = replace(ReadOptions(**reading), time=time)
    if train is None and test is None:
        with ExitStack() as stack:
            pairs = _parts(source, options, share, seed, None, memory, progress, stack)
            return Parts(*(pa.concat_tables(tables) for tables in zip(*pairs, strict=True)))
    if train is None or test is None:
        raise InputError("name both output files, or neither")
    write_split(source, (train, test), options, share, seed, memory, progress)
    return Parts(train, test)


def write_split(
    source: Any,
    paths: tuple[PathLike, PathLike],
    options: ReadOptions,
    share: float,
    seed: int,
    memory: str | int | None,
    progress: bool | Progress,
) -> list[int]:
    """Write the two files, and return their numbers of entries."""
    if locate(paths[0]) == locate(paths[1]) or "-" in paths:
        raise InputError("the training and the held-out part each need a file of their own")
    for path in paths:
        check_not_input(path, source if isinstance(source, list | tuple) else [source])
    counts = [0, 0]
    with ExitStack() as stack:
        writers = [stack.enter_context(table_writer(path)) for path in paths]
        for tables in _parts(source, options, share, seed, paths[0], memory, progress, stack):
            for k, table in enumerate(tables):
                writers[k].write(table)
                counts[k] += len(table)
    return counts


def _parts(
    source: Any,
    options: ReadOptions,
    share: float,
    seed: int,
    beside: PathLike | None,
    memory: str | int | None,
    progress: bool | Progress,
    stack: ExitStack,
) -> Iterator[tuple[pa.Table, pa.Table]]:
    if not (isinstance(share, Real) and 0 < share < 1):
        raise InputError(f"the held-out share must lie between 0 and 1, such as 0.1, not {share!r}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    budget, timed = Budget(memory), options.time is not None
    report = stack.enter_context(reporting(progress))
    scratch = stack.enter_context(scratch_for(beside, budget))
    data = gather(open_entries(source, options, budget.total), scratch, budget, report, timed=timed)
    total, done = data.spool.length, 0
    keys = _time_keys if timed else _pair_keys(data, seed)
    cut = _find_cut(data, keys, min(max(round(share * total), 1), total - 1), report)
    if cut is None:
        alike = "have the same time" if timed else "are of one pair"
        raise InputError(f"the entries cannot be split, because they all {alike}")
    for block in _blocks(data):
        table = table_of(
            row=data.rows.ids.take(data.rows.position.take(block[0])),
            col=data.cols.ids.take(data.cols.position.take(block[1])),
            value=block[2].astype(float),
            weight=block[3].astype(float) if data.weighted else None,
            time=block[-1] if timed else None,
        )
        held = keys(block) >= cut
        masks = table_of(train=~held, test=held)
        yield table.filter(masks["train"]), table.filter(masks["test"])
        done += len(held)
        report(f"writing: {done / total:.0%} of {total:,} entries")


def _blocks(data: Gathered) -> Iterator[Block]:
    return map(join, regroup(data.spool, BLOCK_LENGTH))


def _pair_keys(data: Gathered, seed: int) -> Keys:
    """Each step can be undone, so distinct pairs never tie."""
    start, *factors = np.random.SeedSequence(seed).generate_state(4, np.uint64) | np.uint64(1)

    def keys(block: Block) -> np.ndarray:
        cells = data.rows.position.take(block[0]).astype(np.int64) << 32
        mixed = (cells | data.cols.position.take(block[1])).view(np.uint64) + start
        for factor in factors:
            mixed ^= mixed >> np.uint64(31)
            mixed *= factor
        return mixed

    return keys


def _time_keys(block: Block) -> np.ndarray:
    """Flipping the sign bit keeps the order of signed times."""
    return block[-1].view(np.uint64) ^ np.uint64(1 << 63)


def _find_cut(data: Gathered, keys: Keys, wanted: int, report: Progress) -> np.uint64 | None:
    """The key from which the count is nearest to `wanted`, with neither part empty."""
    key = above = equal = 0
    digits = 1 << DIGIT_BITS
    for shift in range(64 - DIGIT_BITS, -1, -DIGIT_BITS):
        report(f"choosing {wanted:,} entries to hold out")
        counts = np.zeros(digits, np.int64)
        for block in _blocks(data):
            leading = (keys(block) >> np.uint64(shift)) - np.uint64(key * digits)
            counts += np.bincount(leading[leading < digits].view(np.int64), minlength=digits)
        from_top = above + np.cumsum(counts[::-1])[::-1]
        digit = int(np.flatnonzero(from_top >= max(wanted, 1))[-1])
        key, equal = key * digits + digit, int(counts[digit])
        above = int(from_top[digit]) - equal
    choices = [(above + equal, key), (above, key + 1)]
    usable = [(abs(held - wanted), cut) for held, cut in choices if 0 < held < data.spool.length]
    return np.uint64(min(usable)[1]) if usable else None
