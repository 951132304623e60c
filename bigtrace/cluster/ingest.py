"""Ingest on a Dask cluster. The workers read, number, deal and sort the entries.

The user's process submits the tasks and receives the ids and their counts, but no entries. The one
exception is an output that only that process can write.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

import dask
import numpy as np

from bigtrace.cluster import shuffle
from bigtrace.cluster.assembly import Buckets, keep_on_cluster, write_store
from bigtrace.cluster.shuffle import Part, Tally
from bigtrace.cluster.sources import (
    Reader,
    Reading,
    divide,
    may_divide,
    merge_readings,
    planned,
    submit,
)
from bigtrace.cluster.stores import is_on_cluster
from bigtrace.cluster.tasks import ready_workers, spelled, wait_for
from bigtrace.errors import InputError
from bigtrace.io import container
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.dask_frames import is_dask_frame
from bigtrace.io.readers import ReadOptions
from bigtrace.progress import Progress, reporting, silent
from bigtrace.shards.scheduler import Scheduler
from bigtrace.store import Store, build
from bigtrace.store.budget import Budget
from bigtrace.store.duplicates import check_rule, choose_rule
from bigtrace.store.gather import gather
from bigtrace.store.sources import existing_store
from bigtrace.store.spool import Scratch, join
from bigtrace.store.store import KIND

# The entries that one task sorts. It takes about 60 bytes for each at its peak.
BUCKET_LENGTH = 1 << 21


@dataclass(frozen=True, kw_only=True, eq=False)
class Ingest:
    """One ingest. `bigtrace.ingest` says what the settings mean."""

    source: Any
    options: ReadOptions
    duplicates: str | None
    implicit: bool
    progress: bool | Progress
    client: Any

    def run(self, output: PathLike | None, otherwise: Callable[[], Store]) -> Store:
        """The store. Without an output, its entries stay on the cluster.

        `otherwise` ingests in this process, for a source that the workers cannot divide.
        """
        check_rule(self.duplicates)
        scheduler = Scheduler(self.client)
        # While this process reads, an idle scheduler must not close, and workers may as well start.
        with scheduler.demand(1):
            if existing_store(self.source, self.options) is None and may_divide(self.source):
                if output is not None:
                    container.check_writable(output, KIND)
                with reporting(self.progress) as report:
                    if (store := self._distribute(scheduler, output, report)) is not None:
                        return store
            # A Dask DataFrame is computed by whichever client is the current one.
            with self.client.as_current():
                return otherwise()

    def for_fit(self, otherwise: Callable[[], Store]) -> Store:
        """Like `run`, for a caller that will not look at the store's account."""
        if is_on_cluster(store := self.run(None, otherwise)):
            build.warn_of_repeats(store)
        return store

    def _distribute(
        self, scheduler: Scheduler, output: PathLike | None, report: Progress
    ) -> Store | None:
        ready_workers(scheduler)
        sources = divide(self.source, scheduler)
        unplanned = Reader(options=self.options, implicit=self.implicit)
        if sources is None or (reader := planned(unplanned, sources, scheduler)) is None:
            return None
        client = self.client
        read = [submit(scheduler, read_part, reader, source) for source in sources]
        del sources
        facts = client.map(_facts, read, pure=False)
        readings, lengths, widths = zip(
            *wait_for(scheduler, facts, report, "reading", facts), strict=True
        )
        if len(set(filter(None, widths))) > 1:
            raise InputError("some of the files have a weight column and some have none")
        reading = merge_readings(readings, self.options, is_dask_frame(self.source))
        parts = [dask.delayed(itemgetter(0))(f) for f, n in zip(read, lengths, strict=True) if n]
        del read
        rule = choose_rule(self.duplicates, implicit=self.implicit, valueless=reading.valueless)
        buckets = _sort(scheduler, parts, rule, report)
        account = build.source_account(reading, sum(lengths) - sum(buckets.lengths), rule)
        if output is None:
            return keep_on_cluster(scheduler, buckets, account, report)
        return write_store(scheduler, buckets, account, output, report)


def read_part(reader: Reader, data: Any, label: str) -> tuple[Part | None, Reading]:
    """Read one file or partition, and number its ids by themselves."""
    if not len(data):
        return None, Reading()
    with reader.open(data, label) as (stream, reading):
        batches = (batch for batch in stream if len(batch.rows))
        if (first := next(batches, None)) is None:
            return None, reading
        # Dask decides what goes to disk, so nothing is spooled here.
        with Scratch(Path(tempfile.gettempdir()), sys.maxsize) as scratch:
            read = gather(_Batches(chain([first], batches)), scratch, Budget(sys.maxsize), silent)
            rows, cols, *numbers = join(list(read.spool.drain()))
    block = read.rows.position.take(rows), read.cols.position.take(cols), *numbers
    tallies = (Tally(axis.ids.arrow, axis.counts) for axis in (read.rows, read.cols))
    return Part(block, *tallies), reading


class _Batches:
    """A stream that has been begun. One entry to a line declares no other ids."""

    declared_rows = declared_cols = None

    def __init__(self, batches: Iterator[Any]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self._batches


def _facts(read: tuple[Part | None, Reading]) -> tuple[Reading, int, int]:
    part, reading = read
    return (reading, 0, 0) if part is None else (reading, len(part.block[0]), len(part.block))


def _sort(scheduler: Scheduler, parts: list[Any], rule: str, report: Progress) -> Buckets:
    """Empties `parts`, so that each is freed as soon as it has been dealt."""
    client, delayed = scheduler.client, dask.delayed
    ids = shuffle.reduce_in_order(shuffle.merge_tallies, list(map(delayed(shuffle.tallies), parts)))
    layout = client.compute(delayed(shuffle.lay_out)(BUCKET_LENGTH, ids))
    bounds = wait_for(scheduler, client.submit(getattr, layout, "bounds"), report, "numbering ids")
    dealt = shuffle.deal([delayed(shuffle.number)(part, layout) for part in parts], bounds)
    sort = delayed(spelled(shuffle.sort_bucket))
    blocks = client.compute([sort(rule, k, pieces, layout) for k, pieces in enumerate(dealt)])
    del ids, dealt, parts[:]
    counts = [delayed(shuffle.count)(k, block, layout) for k, block in enumerate(blocks)]
    total = shuffle.reduce_in_order(shuffle.merge_counts, counts)
    final = client.compute(delayed(shuffle.recount)(layout, total))
    lengths = wait_for(scheduler, client.submit(_lengths, final), report, "sorting", blocks)
    reorder = partial(client.map, shuffle.reorder, earlier=layout, final=final, pure=False)
    return Buckets(reorder(range(len(blocks)), blocks), lengths, final)


def _lengths(layout: shuffle.Layout) -> list[int]:
    return list(np.add.reduceat(layout.long_counts, layout.bounds[:-1]).tolist())
