"""Dividing a Dask DataFrame or many files among workers, which read them as one stream would."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bigtrace.cluster.tasks import on_every_worker, spelled, wait_for
from bigtrace.errors import InputError, warn, warnings_sent_to
from bigtrace.io.dask_frames import is_dask_frame, partition_futures
from bigtrace.io.readers import EntryStream, ReadOptions, read_entries
from bigtrace.io.readers.account import _check_replaceable
from bigtrace.io.readers.entries import Plan
from bigtrace.io.readers.opening import find_sources
from bigtrace.io.readers.sources.files import File
from bigtrace.io.writers import atomic_file
from bigtrace.progress import silent
from bigtrace.shards.scheduler import Scheduler
from bigtrace.spelling import option

# More files than this are read several to a task, since each part costs tasks in every later step.
MAX_PARTS = 512


class Source(NamedTuple):
    """A partition, or a list of files. A partition's own `label` leads its errors."""

    data: Any
    label: str = ""


@dataclass(kw_only=True)
class Reading:
    """What a task understood of its source. `merge_readings` makes one of many."""

    summary: dict[str, Any] = field(default_factory=dict)
    text: str = ""
    valueless: bool = False
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)
    bad_rows: bytes = b""

    def describe(self) -> str:
        return self.text


@dataclass(frozen=True, kw_only=True)
class Reader:
    """How every task reads. `plan` says what the columns of the first part were taken for."""

    options: ReadOptions
    need_values: bool = True
    implicit: bool = False
    plan: Plan | None = None

    @contextmanager
    def open(self, data: Any, label: str) -> Iterator[tuple[EntryStream, Reading]]:
        """A stream to read within the block, and its account, which is complete afterwards."""
        reading, options = Reading(), self.options
        with tempfile.TemporaryDirectory() as folder:
            rejects = Path(folder, "bad-rows.csv")
            if options.skip_bad_rows:
                options = replace(options, bad_rows=rejects)
            settings = {"need_values": self.need_values, "implicit": self.implicit}
            try:
                with warnings_sent_to(lambda *warning: reading.warnings.append(warning)):
                    stream = read_entries(data, options, plan=self.plan, memory=None, **settings)
                    yield stream, reading
            except InputError as error:
                raise InputError(f"{label}{error}") from None
            reading.summary, reading.valueless = stream.summary, stream.valueless
            if rejects.exists():
                reading.bad_rows = rejects.read_bytes()
                # That warning names this worker's file. The user gets one for all parts.
                reading.warnings = [w for w in reading.warnings if folder not in w[0]]


def _without_counting_index(frame: Any) -> Any:
    """An index that only counts rows names nothing, wherever a partition's count starts."""
    index = frame.index
    if index.name is not None or index.dtype.kind not in "iu":
        return frame
    counts = not frame.known_divisions or type(frame._meta.index).__name__ == "RangeIndex"
    return frame.reset_index(drop=True) if counts else frame


def may_divide(source: Any) -> bool:
    """Whether the source is worth waiting for workers: a Dask DataFrame, or several files."""
    return is_dask_frame(source) or len(_files(source)) > 1


def _files(source: Any) -> list[File]:
    """The files that a source names, by their whole paths. A pipe among them leaves none."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) and path != "-" for path in paths):
        return []
    find_sources(paths)  # Its errors name the paths as they were given.
    whole = [p if "://" in str(p) else os.path.abspath(os.path.expanduser(p)) for p in paths]
    files: list[File] = find_sources(whole)
    return [] if any(file.once for file in files) else files


def divide(source: Any, scheduler: Scheduler) -> list[Source] | None:
    """The parts of a source, or None if it is not something that the workers can reach."""
    if is_dask_frame(source):
        futures = partition_futures(_without_counting_index(source), scheduler.client)
        return [Source(future, f"partition {k}: ") for k, future in enumerate(futures)]
    if not (files := _files(source)):
        return None
    local = [file.name for file in files if "://" not in file.name]
    ours = _stamps(local)
    if any(theirs != ours for theirs in on_every_worker(scheduler, _stamps, local)):
        return None
    parts = min(len(files), MAX_PARTS)
    cuts = pairwise(len(files) * k // parts for k in range(parts + 1))
    return [Source(files[first:stop]) for first, stop in cuts]


def _stamps(paths: list[str]) -> list[tuple[int, int]]:
    """Enough to tell the user's files from others of the same names."""
    return [(stat.st_size, int(stat.st_mtime)) for stat in map(os.stat, paths)]


def planned(reader: Reader, sources: Sequence[Source], scheduler: Scheduler) -> Reader | None:
    """The reader with the plan of the first part that has entries.

    None means that the source does not have one entry to a line. Its rows may then be numbered by
    their place in the whole, so one process must read it.
    """
    for source in sources:
        future = submit(scheduler, _look, reader, source)
        if (found := wait_for(scheduler, future, silent, "reading")) is not None:
            layout, plan = found
            return replace(reader, plan=plan) if layout == "entries" else None
    return None


def _look(reader: Reader, data: Any, label: str) -> tuple[str, Plan | None] | None:
    if not len(data):
        return None
    with reader.open(data, label) as (stream, _):
        for batch in stream:
            if len(batch.rows):
                return stream.summary["layout"], stream.plan
    return None


def submit(
    scheduler: Scheduler, task: Callable[..., Any], reader: Reader, source: Source, *args: Any
) -> Any:
    """The future of `task(reader, data, label, *args)`."""
    return scheduler.client.submit(spelled(task), reader, *source, *args, pure=False)


def merge_readings(readings: Sequence[Reading], options: ReadOptions, frame: bool) -> Reading:
    """One account of all parts. It also gives their warnings, and writes the file of bad rows."""
    summaries = [reading.summary for reading in readings if reading.summary]
    first = next(summary for summary in summaries if summary["columns"])
    formats = dict.fromkeys(summary["format"] for summary in summaries)
    summary = {
        **first,
        **{key: sum(s[key] for s in summaries) for key in ("files", "unobserved", "bad_rows")},
        "format": "Dask" if frame else ", ".join(formats),
    }
    what = f"{len(readings):,} partitions" if frame else f"{summary['files']:,} files"
    columns = ", ".join(f"{role} in {name!r}" for role, name in summary["columns"].items())
    lines = [f"Read {what} on the cluster ({summary['format']}): {columns}"]
    if summary["unobserved"]:
        lines.append(f"Rows left unobserved: {summary['unobserved']:,}")
    for message, category in next((r.warnings for r in readings if r.warnings), []):
        warn(message, category)
    if summary["bad_rows"]:
        _write_bad_rows([reading.bad_rows for reading in readings if reading.bad_rows], options)
        lines.append(f"Skipped {summary['bad_rows']:,} bad rows, listed in {options.bad_rows}")
        warn(lines[-1])
    kinds = {reading.valueless for reading in readings if reading.summary.get("columns")}
    if len(kinds) > 1:
        raise InputError(
            f"some of the files have values and some have none; {option('value', 'none')} reads "
            "only the pairs of them all"
        )
    return Reading(summary=summary, text=". ".join(lines), valueless=kinds.pop())


def _write_bad_rows(lists: list[bytes], options: ReadOptions) -> None:
    _check_replaceable(options.bad_rows)
    with atomic_file(options.bad_rows) as file:
        file.write(lists[0])
        for text in lists[1:]:
            file.write(text.partition(b"\n")[2])
