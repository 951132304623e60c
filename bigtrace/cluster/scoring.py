"""Predictions and recommendations made by the workers, and written as Parquet parts.

Each worker gets one copy of the model, without its training entries.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from bigtrace.cluster.part_files import PartFolder, part_folder
from bigtrace.cluster.sources import Reader, Reading, divide, merge_readings, planned, submit
from bigtrace.cluster.tasks import ready_workers, spelled, wait_for
from bigtrace.errors import InputError, warn, warnings_sent_to
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.dask_frames import is_dask_frame
from bigtrace.io.readers import ReadOptions
from bigtrace.model import Model
from bigtrace.model.lookup import PairLookup, check_top
from bigtrace.model.predictions import TextIdsNeeded, prediction_table, with_fixed_types
from bigtrace.model.seen import Seen
from bigtrace.progress import Progress, Update, silent
from bigtrace.shards.parcel import Parcel
from bigtrace.shards.scheduler import Scheduler
from bigtrace.store import Store

# A part of the recommendations scores about this many cells, which takes a few seconds, and has at
# most this many lines.
PART_CELLS, PART_LINES = 1 << 29, 1 << 21
# The user's process keeps this many parts under way for each thread of the cluster, and at least
# the second number, so that an adaptive cluster sees work for more.
PARTS_PER_THREAD, MIN_PARTS_UNDER_WAY = 2, 32


def without_entries(model: Any) -> Parcel:
    """A model less its training entries, which may be far larger than the rest."""
    return Parcel(model, omit=lambda value: isinstance(value, Seen | Store))


@contextmanager
def _writing(scheduler: Scheduler, output: PathLike) -> Iterator[PartFolder]:
    with scheduler.demand(1):
        ready_workers(scheduler)
        with part_folder(output, scheduler) as folder:
            yield folder


def _on_cluster(model: Model, scheduler: Scheduler) -> Any:
    parcel = scheduler.client.scatter(without_entries(model), direct=False, hash=False)
    return scheduler.client.submit(Parcel.open, parcel, pure=False)


@dataclass(frozen=True)
class _Scored:
    """What a task says of its part. `types` are those of its id columns, or None if mixed."""

    data: bytes | None
    reading: Reading
    counts: tuple[int, ...] = (0, 0, 0, 0)
    sample: Any = None
    types: tuple[Any, ...] | None = ()


def predict_parts(
    model: Model,
    pairs: Any,
    output: PathLike,
    client: Any,
    options: ReadOptions,
    settings: Mapping[str, Any],
    report: Progress,
) -> int:
    """Write a part for each partition or file. `settings` are `clip` and `interval`."""
    model._check_interval(settings["interval"])
    scheduler = Scheduler(client)
    with _writing(scheduler, output) as folder:
        shipped = _on_cluster(model, scheduler)
        sources = divide(pairs, scheduler)
        if sources is None:
            raise InputError(
                "on a cluster, the pairs must be a Dask DataFrame, or files that every worker can "
                "read under the same path or URL"
            )
        reader = planned(Reader(options=options, need_values=False), sources, scheduler)
        if reader is None:
            raise InputError("the input holds no pairs, one to a line")
        # All parts need one schema, so if any has text for ids, they are all written again.
        for text in (False, True):
            jobs = (
                submit(scheduler, _predict, reader, source, shipped, settings, text, folder, number)
                for number, source in enumerate(sources)
            )
            parts = list(_deliver(scheduler, jobs, len(sources), folder, report, "predicting"))
            types = {part.types for part in parts if part.types != ()}
            if len(types) == 1 and None not in types:
                break
        merge_readings([part.reading for part in parts], options, is_dask_frame(pairs))
        counts = np.sum([part.counts for part in parts], axis=0).tolist()
        sample = next(part.sample for part in parts if part.sample is not None)
        ids = PairLookup(model.row_map, model.col_map, *counts)
        ids.sample = sample
        ids.finish(model._fallback_text)
    return ids.count


def _predict(
    reader: Reader,
    data: Any,
    label: str,
    model: Model,
    settings: Mapping[str, Any],
    text: bool,
    folder: PartFolder,
    number: int,
) -> _Scored:
    if not len(data):
        return _Scored(None, Reading())
    ids = PairLookup(model.row_map, model.col_map)
    with reader.open(data, label) as (stream, reading):
        pairs = ((batch.rows, batch.cols) for batch in stream if len(batch.rows))
        scored = (prediction_table(model, pair, ids.find(*pair), **settings) for pair in pairs)
        try:
            tables = list(with_fixed_types(scored, model, text=text))
        except TextIdsNeeded:
            return _Scored(None, reading, types=None)
    counts = ids.count, ids.unknown, ids.unknown_rows, ids.unknown_cols
    types = tuple(tables[0].schema.types[:2]) if tables else ()
    sample = ids.sample and tuple(side.take(np.arange(len(side))) for side in ids.sample)
    return _Scored(folder.deliver(number, tables), reading, counts, sample, types)


def recommend_parts(
    model: Model, output: PathLike, client: Any, settings: Mapping[str, Any], report: Progress
) -> int:
    """Write every row's list, in the order of the rows. `settings` are `recommend`'s."""
    settings, side = dict(settings), model._col_side()
    top, (rows, cols) = check_top(settings["top"]), model.shape
    # The filters and labels may be files that only this process has.
    allowed = side.allowed(*map(settings.pop, ("only", "exclude", "min_count")))
    if allowed is not None and not allowed.any():
        raise InputError("the filters leave no column to recommend")
    settings["only"] = None if allowed is None else model.col_map.take(np.flatnonzero(allowed))
    settings["labels"] = side.labels(settings["labels"])
    seen = None if settings["include_seen"] else model._seen()
    step = max(1, min(PART_CELLS // cols, PART_LINES // top))
    cuts, scheduler = [*range(0, rows, step), rows], Scheduler(client)

    def job(number: int, first: int, stop: int) -> Any:
        own = None
        if seen is not None:
            indptr = seen.indptr[first : stop + 1]
            own = client.scatter(
                [_SeenRows(first, indptr, seen.rows(np.arange(first, stop)))], **put
            )
        arguments = shipped, shared, own and own[0], first, stop, folder, number
        return client.submit(spelled(_recommend), *arguments, pure=False)

    put = {"direct": False, "hash": False}
    with _writing(scheduler, output) as folder:
        shipped, shared = _on_cluster(model, scheduler), client.scatter(Parcel(settings), **put)
        jobs = (job(number, *span) for number, span in enumerate(pairwise(cuts)))
        parts = list(_deliver(scheduler, jobs, len(cuts) - 1, folder, report, "recommending"))
    lines, listed = np.sum([part.counts for part in parts], axis=0).tolist()
    if listed < rows:
        warn(f"{rows - listed:,} of {rows:,} lists are empty: their rows have no column left")
    return int(lines)


class _SeenRows:
    """The seen columns of a run of rows, which is all that one task's ranking asks for."""

    def __init__(self, first: int, indptr: np.ndarray, rows: Any) -> None:
        self._first, self._indptr = first, indptr - indptr[0]
        self._columns = np.concatenate(list(rows))

    def rows(self, positions: np.ndarray) -> list[np.ndarray]:
        own = positions - self._first
        return [self._columns[self._indptr[k] : self._indptr[k + 1]] for k in own.tolist()]


def _recommend(
    model: Model,
    settings: Parcel,
    seen: Any,
    first: int,
    stop: int,
    folder: PartFolder,
    number: int,
) -> _Scored:
    model, options = copy(model), settings.open()
    model._training, labels = replace(model._training, seen=seen), options.pop("labels")
    with warnings_sent_to(lambda *warning: None):  # The user gets one for all parts.
        blocks = list(model.recommend_blocks(model.row_map.arrow[first:stop], **options))
    tables = [model._col_side().labelled(block, labels) for block in blocks]
    firsts = sum(int(np.count_nonzero(np.asarray(table["rank"]) == 1)) for table in tables)
    return _Scored(folder.deliver(number, tables), Reading(), (sum(map(len, tables)), firsts))


def _deliver(
    scheduler: Scheduler,
    jobs: Iterator[Any],
    total: int,
    folder: PartFolder,
    report: Progress,
    label: str,
) -> Iterator[_Scored]:
    """Take the tasks' results in order, submitting each task only when there is room for it."""
    pending: deque[Any] = deque()
    for number in range(total):
        threads = sum(worker.threads for worker in scheduler.workers().values())
        room = max(MIN_PARTS_UNDER_WAY, PARTS_PER_THREAD * threads) - len(pending)
        pending.extend(islice(jobs, max(room, 0)))
        report(Update(f"{label} on the cluster: part {number + 1:,} of {total:,}", number / total))
        part: _Scored = wait_for(scheduler, pending.popleft(), silent, label)
        if part.data is not None:
            folder.write(number, part.data)
        yield replace(part, data=None)
