"""Ingest: from any source to a store, within a memory budget."""

import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bigtrace.errors import BigtraceWarning, StorageError
from bigtrace.io import container
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.container.staging import workspace
from bigtrace.io.readers import ReadOptions
from bigtrace.progress import Progress, reporting
from bigtrace.store.budget import Budget
from bigtrace.store.duplicates import Rule, check_rule
from bigtrace.store.gather import gather
from bigtrace.store.parts import MemoryParts, write_parts
from bigtrace.store.sorting import sort_entries
from bigtrace.store.sources import existing_store, open_entries
from bigtrace.store.spool import Scratch
from bigtrace.store.store import KIND, VERSION, Store, describe_duplicates, open_store

CHUNK_LENGTH = 1 << 20
# A store without an output stays in memory up to this size, and this share of the budget.
# Beyond that a fit has better uses for the memory, and mapped chunks are as fast.
IN_MEMORY_BYTES = 1 << 28
IN_MEMORY_SHARE = 0.05

_DEFAULT_OPTIONS = ReadOptions()


def ingest(
    source: Any,
    output: PathLike | None = None,
    *,
    row: str | int | None = None,
    col: str | int | None = None,
    value: str | int | None = None,
    weight: str | int | None = None,
    duplicates: Rule = "last",
    memory: str | int | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> Store:
    """Read observed entries into a store.

    `source` is one or more files, a folder, a glob, a table, a scipy sparse array, an array with
    NaN for missing, or another store. `output` is a folder or an fsspec URL; an earlier store
    there is replaced whole. Without one, the store lasts as long as the returned object.

    `row`, `col`, `value` and `weight` name columns where they cannot be recognised; `reading`
    takes the readers' other options, such as `missing` and `skip_bad_rows`. `duplicates` says
    what a repeated pair keeps. `memory`, such as "2GB", bounds the whole process.
    """
    options = ReadOptions(row=row, col=col, value=value, weight=weight, **reading)
    with ExitStack() as cleanup:
        store = build_store(source, output, options, duplicates, memory, progress, cleanup)
        weakref.finalize(store, cleanup.pop_all().close)
    return store


@contextmanager
def as_store(
    source: Any,
    options: ReadOptions = _DEFAULT_OPTIONS,
    *,
    duplicates: str = "last",
    memory: str | int | None = None,
    progress: bool | Progress = False,
) -> Iterator[Store]:
    """Open `source` if it is a store, or else ingest it for the length of the block."""
    with ExitStack() as cleanup:
        store = existing_store(source, options)
        if store is None:
            store = build_store(source, None, options, duplicates, memory, progress, cleanup)
            # The caller did not ask for a store, and so will not look at its account.
            if repeats := describe_duplicates(store.info()["duplicates"], duplicates):
                warnings.warn(repeats, BigtraceWarning, stacklevel=4)
        yield store


def build_store(
    source: Any,
    output: PathLike | None,
    options: ReadOptions,
    duplicates: str,
    memory: str | int | None,
    progress: bool | Progress,
    cleanup: ExitStack,
    chunk_length: int = CHUNK_LENGTH,
) -> Store:
    """Ingest. If the store needs a temporary folder, closing `cleanup` removes it."""
    check_rule(duplicates)
    budget = Budget(memory)
    if output is not None:
        container.check_writable(output, KIND)
    stream = open_entries(source, options, budget.total)
    with reporting(progress) as report, scratch_for(output, budget) as scratch:
        data = sort_entries(
            gather(stream, scratch, budget, report), duplicates, scratch, budget, report
        )
        account = {
            "duplicates": data.duplicates,
            "duplicates_rule": duplicates,
            "source": stream.summary,
            "source_text": stream.describe(),
        }
        if output is None:
            size = data.spool.length * sum(dtype.itemsize for dtype in data.dtypes)
            if size <= min(IN_MEMORY_BYTES, IN_MEMORY_SHARE * budget.total):
                parts = MemoryParts(data.spool.length)
                write_parts(parts, data, chunk_length, report)
                parts.attrs.update(account)
                return Store(parts)
            output = cleanup.enter_context(workspace(scratch.parent)) / "store.zarr"
        with container.create(output, KIND, VERSION) as writer:
            write_parts(writer, data, chunk_length, report)
            writer.attrs.update(account)
    del data  # Opening the store loads a second copy of the ids.
    store = open_store(output)
    if store.fingerprint != writer.attrs["fingerprint"]:
        raise StorageError(f"another run replaced {store.location}; give each its own output")
    return store


def scratch_for(output: PathLike | None, budget: Budget) -> Scratch:
    """Spill beside a local output: that disk has room, and /tmp is often memory itself."""
    if output is None or container.is_url(output):
        return Scratch(Path(tempfile.gettempdir()), budget.spool_bytes)
    return Scratch(Path(container.locate(output)).parent, budget.spool_bytes)
