"""`bigtrace.ingest`."""

import weakref
from contextlib import ExitStack
from functools import partial
from typing import Any

from bigtrace import defaults
from bigtrace.errors import import_extra
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.readers import ReadOptions
from bigtrace.progress import Progress
from bigtrace.store import Store
from bigtrace.store.build import build_store
from bigtrace.store.duplicates import Rule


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
    client: Any = None,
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
    client : dask.distributed.Client, optional
        A cluster whose workers read and sort a Dask DataFrame, or several files that they all see.
        This process reads any other source. Without `output`, what the workers read stays on the
        cluster.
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
        settings = options, duplicates, memory, progress, cleanup
        locally = partial(build_store, source, output, *settings, implicit=implicit)
        if client is None:
            store = locally()
        else:
            import_extra("distributed", "dask")
            from bigtrace.cluster.ingest import Ingest

            store = Ingest(
                source=source,
                options=options,
                duplicates=duplicates,
                implicit=implicit,
                progress=progress,
                client=client,
            ).run(output, locally)
        weakref.finalize(store, cleanup.pop_all().close)
    return store
