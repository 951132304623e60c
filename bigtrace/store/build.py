"""Ingest: from any source to a store, within a memory budget."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bigtrace import defaults
from bigtrace.errors import StorageError, warn
from bigtrace.io import container
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.container.staging import workspace
from bigtrace.io.readers import ReadOptions
from bigtrace.progress import Progress, reporting
from bigtrace.spelling import option
from bigtrace.store.budget import Budget
from bigtrace.store.duplicates import Rule, check_rule, choose_rule, describe_duplicates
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

_DEFAULT_OPTIONS = ReadOptions()


def ingest(
    source: Any,
    output: PathLike | None = None,
    *,
    row: str | int | None = None,
    col: str | int | None = None,
    value: str | int | None = None,
    weight: str | int | None = None,
    duplicates: Rule | None = defaults.DUPLICATES,
    implicit: bool = False,
    memory: str | int | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> Store:
    """Read observed entries into a store, which any number of fits can then use.

    An ordinary source needs no options. One that can be read in two ways is refused, with the name
    of the option that settles it. An option that means nothing for the source gives a warning.

    Parameters
    ----------
    source
        One or more files, a folder, a glob or a URL; a pandas, polars, Arrow or Dask table, or a
        dict of columns; the vectors (rows, cols, values) or (rows, cols); a scipy sparse array;
        an array with NaN for missing; or another store. In a source without values, each line is
        one event with the value 1.
    output : path or str, optional
        A folder or an fsspec URL. An earlier store there is replaced whole. Without one, the store
        lasts as long as the returned object.
    row, col, value, weight : str or int, optional
        The column of row ids, column ids, values or weights: its name, or its position from 1.
        With value="none" or weight="none" no column is used for that.
    duplicates : {"last", "first", "mean", "sum", "error"}, optional
        What a repeated pair keeps. By default events and implicit counts add up, and otherwise
        the last value wins.
    implicit : bool
        The values are counts, such as plays: repeats add up, a negative one is refused, and a
        zero is no entry.
    memory : str or int, optional
        The most that the whole process may hold, such as "2GB". By default, from the machine.
    progress : bool or callable
        Show progress on standard error, or pass each line of it to a function.
    **reading
        The other options for reading:

        - `layout`: a line is one entry ("entries"), a row of the matrix ("wide"), or the items of
          one row ("lists").
        - `header`: whether the first line names the columns.
        - `row_names`: whether each line of a wide table or of lists starts with its row's id.
        - `missing`: a value, or a list of values, that means unobserved, such as 0 or "-".
        - `delimiter`: what separates fields: a character, "::", "tab" or "space".
        - `decimal`: the decimal mark, "." or ",".
        - `encoding`: the text encoding, such as "cp1250".
        - `skip_lines`: the number of lines above the table.
        - `sheet`: the sheet of a workbook, or the file in a zip.
        - `time`: a column of times, which is then not taken for the values.
        - `skip_bad_rows`: leave out rows that cannot be read, and list them in a file.
        - `bad_rows`: that file, by default bigtrace-bad-rows.csv.

    Returns
    -------
    Store

    Raises
    ------
    InputError
        If the source cannot be read. The message names the cause and the place.

    Examples
    --------
    >>> bigtrace.ingest("ratings.csv").value_range
    (1.0, 5.0)
    >>> clicks = bigtrace.ingest((["ann", "ann", "bo"], ["Up", "Up", "Heat"]))
    >>> clicks.valueless, clicks.entries, clicks.value_range
    (True, 2, (1.0, 2.0))
    """
    options = ReadOptions(row=row, col=col, value=value, weight=weight, **reading)
    with ExitStack() as cleanup:
        store = build_store(
            source, output, options, duplicates, memory, progress, cleanup, implicit=implicit
        )
        weakref.finalize(store, cleanup.pop_all().close)
    return store


@contextmanager
def as_store(
    source: Any,
    options: ReadOptions = _DEFAULT_OPTIONS,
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
