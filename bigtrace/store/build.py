"""Ingest: from any source to a store, within a memory budget."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bigtrace import defaults
from bigtrace.errors import StorageError, warn
from bigtrace.io import container
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.container.staging import workspace
from bigtrace.io.readers import DEFAULT_OPTIONS, ReadOptions
from bigtrace.progress import Progress, reporting
from bigtrace.spelling import option
from bigtrace.store.budget import Budget
from bigtrace.store.duplicates import check_rule, choose_rule, describe_duplicates
from bigtrace.store.gather import CheckShape, gather
from bigtrace.store.parts import MemoryParts, write_parts
from bigtrace.store.sorting import sort_entries
from bigtrace.store.sources import check_counts, existing_store, open_entries
from bigtrace.store.spool import Scratch
from bigtrace.store.store import KIND, VERSION, Store, open_store

CHUNK_LENGTH = 1 << 20
# A store without an output stays in memory up to this size, and this share of the budget.
# Beyond that a fit has better uses for the memory, and mapped chunks are as fast.
IN_MEMORY_BYTES = 1 << 28
IN_MEMORY_SHARE = 0.05


@contextmanager
def as_store(
    source: Any,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    duplicates: str | None = defaults.DUPLICATES,
    implicit: bool = False,
    memory: str | int | None = None,
    progress: bool | Progress = False,
    check_shape: CheckShape | None = None,
) -> Iterator[Store]:
    """Open `source` if it is a store, or else ingest it for the length of the block.

    A store of counts that has zeros is ingested again, without them.
    """
    with ExitStack() as cleanup:
        store = existing_store(source, options)
        if store is not None:
            check_reuse(store, duplicates, implicit)
        if store is None or (implicit and store.value_range[0] == 0):
            settings = (duplicates, memory, progress, cleanup)
            store = build_store(
                source, None, options, *settings, implicit=implicit, check_shape=check_shape
            )
            warn_of_repeats(store)
        yield store


def warn_of_repeats(store: Store) -> None:
    """For a caller that did not ask for a store, and so will not look at its account."""
    info = store.info()
    # Adding up loses nothing, and repeats are what an event log is made of.
    if info["duplicates"] and info["duplicates_rule"] != "sum":
        warn(describe_duplicates(info["duplicates"], info["duplicates_rule"]))


def check_reuse(store: Store, duplicates: str | None, implicit: bool) -> None:
    """Say so if an existing store was not ingested as these settings ask."""
    check_rule(duplicates)
    if implicit:
        check_counts(store)
    info, name = store.info(), store.location or "the source"
    if duplicates not in (None, info["duplicates_rule"]):
        warn(f"{option('duplicates')} has no effect, since {name} is a store; give it to ingest")
    elif (
        implicit and duplicates is None and info["duplicates"] and info["duplicates_rule"] == "last"
    ):
        warn(
            f"{name} kept only the last value of each repeated pair; to add them up, ingest it "
            f"with {option('implicit', True)}"
        )


def source_account(stream: Any, duplicates: int, rule: str) -> dict[str, Any]:
    """The attributes in which a store records what was read."""
    return {
        "duplicates": duplicates,
        "duplicates_rule": rule,
        "source": stream.summary,
        "source_text": stream.describe(),
        **({"valueless": True} if stream.valueless else {}),
    }


def format_version(valueless: bool) -> int:
    """The lowest version that can hold the store, so that earlier releases open all they can."""
    return VERSION if valueless else 1


def build_store(
    source: Any,
    output: PathLike | None,
    options: ReadOptions,
    duplicates: str | None,
    memory: str | int | None,
    progress: bool | Progress,
    cleanup: ExitStack,
    chunk_length: int = CHUNK_LENGTH,
    *,
    implicit: bool = False,
    check_shape: CheckShape | None = None,
) -> Store:
    """Ingest. If the store needs a temporary folder, closing `cleanup` removes it."""
    check_rule(duplicates)
    budget = Budget(memory)
    if output is not None:
        container.check_writable(output, KIND)
    stream = open_entries(source, options, budget.total, implicit=implicit)
    with reporting(progress) as report, scratch_for(output, budget) as scratch:
        gathered = gather(stream, scratch, budget, report, check_shape=check_shape)
        rule = choose_rule(duplicates, implicit=implicit, valueless=stream.valueless)
        data = sort_entries(gathered, rule, scratch, budget, report)
        del gathered
        account = source_account(stream, data.duplicates, rule)
        if output is None:
            size = data.spool.length * sum(dtype.itemsize for dtype in data.dtypes)
            if size <= min(IN_MEMORY_BYTES, IN_MEMORY_SHARE * budget.total):
                parts = MemoryParts(data.spool.length)
                write_parts(parts, data, chunk_length, report)
                parts.attrs.update(account)
                return Store(parts)
            output = cleanup.enter_context(workspace(scratch.parent)) / "store.zarr"
        with container.create(output, KIND, format_version(stream.valueless)) as writer:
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
