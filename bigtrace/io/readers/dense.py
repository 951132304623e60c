"""Any source as a stream of dense rows."""

import shutil
import tempfile
import weakref
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.formats.matrices import dense_rows
from bigtrace.io.readers.infer.layout import Grid, find_grid
from bigtrace.io.readers.opening import find_sources, open_parts
from bigtrace.io.readers.options import DEFAULT_OPTIONS, ReadOptions
from bigtrace.io.readers.sources.files import File
from bigtrace.io.readers.table import DenseMatrix, Matrix, Table
from bigtrace.io.readers.wide import DenseBlock, describe_grid, read_wide


class Reopener:
    """Opens the parts of a source any number of times. `account` is of the latest time."""

    def __init__(self, source: Any, options: ReadOptions, memory: str | int | None) -> None:
        self._sources = [self._lasting(item) for item in find_sources(source)]
        self._options, self._memory = options, memory

    def _lasting(self, item: Any) -> Any:
        """A pipe or an Arrow stream is copied to a file, since the rows are read more than once."""
        batches = isinstance(item, pa.RecordBatchReader)
        if not (batches or (isinstance(item, File) and item.once)):
            return item
        folder = tempfile.mkdtemp(prefix="bigtrace-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        copy = Path(folder, "input")
        if batches:
            with pa.ipc.new_stream(str(copy), item.schema) as writer:
                for batch in item:
                    writer.write_batch(batch)
            return File("the table", partial(copy.open, "rb"))
        with item.open() as pipe, copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        return replace(item, open=partial(copy.open, "rb"), once=False)

    def parts(self) -> Generator[Table | Matrix, None, None]:
        """Open the parts from the start, with a new account."""
        self.account = Account(self._options, ExitStack(), can_skip=False)
        return open_parts(self._sources, self._options, self._memory, self.account)


class DenseStream:
    """Blocks of `width` numbers in a row, which can be read any number of times.

    `columns` has the names of the columns, and `label_header` the name of the column of row
    names. Each is None if the table has no such thing.
    """

    def __init__(
        self, source: Any, options: ReadOptions, allow_missing: bool, memory: str | int | None
    ) -> None:
        self._opener = Reopener(source, options, memory)
        self._options, self._allow_missing = options, allow_missing
        self.columns: list[str] | None = None
        self.label_header: str | None = None
        self._grid: Grid | None = None
        with closing(self._opener.parts()) as parts:
            first = next(parts, None)
            if first is None:
                raise InputError(f"there are no rows in the source ({self.describe()})")
            if isinstance(first, Table):
                self._grid = grid = find_grid(first, options)
                self.width, self._names = len(grid.values), first.names
                self._text = describe_grid(first, grid)
                if (names := grid.column_names(first)) is not None:
                    self.columns = names.to_pylist()
                if grid.label is not None:
                    self.label_header = first.names[grid.label] if first.names else ""
            else:
                self.width, self._names = first.shape[1], None
                self._text = f"A {first.shape[0]:,} × {self.width:,} matrix"
            labels = () if isinstance(first, Table) or not options.row_names else ("row_names",)
            self._unused = self._opener.account.unused(*labels)
            self._full_width = first.width if isinstance(first, Table) else self.width

    def warn_unused(self, besides: "DenseStream | None" = None) -> None:
        """Warn of options that mean nothing here, nor to a stream that shares them."""
        unused = self._unused
        if besides is not None:
            unused = [name for name in unused if name in besides._unused]
        self._opener.account.warn_unused(unused)

    @property
    def summary(self) -> dict[str, Any]:
        return {**self._opener.account.summary(), "layout": "wide"}

    def describe(self) -> str:
        self._opener.account.columns_text = getattr(self, "_text", "")
        return self._opener.account.describe()

    def __iter__(self) -> Iterator[DenseBlock]:
        with closing(self._opener.parts()) as parts:
            for part in parts:
                table = isinstance(part, Table)
                found = (
                    (part.width, part.names) if isinstance(part, Table) else (part.shape[1], None)
                )
                alike = found[0] == self._full_width and found[1] in (None, self._names)
                if not alike or table != (self._grid is not None):
                    raise InputError(f"{part.name} has other columns than the files before it")
                yield from self._blocks(part)

    def _blocks(self, part: Table | Matrix) -> Iterator[DenseBlock]:
        if isinstance(part, Table):
            assert self._grid is not None
            yield from read_wide(
                part, self._grid, self._options, self._opener.account, self._allow_missing
            )
            return
        if not isinstance(part, DenseMatrix):
            raise InputError(
                f"{part.name} is sparse, so its absent cells may be zero or missing; "
                "give a dense array or a table"
            )
        for start, values in dense_rows(part, self._options):
            if not self._allow_missing and np.isnan(values).any():
                row, col = np.argwhere(np.isnan(values))[0]
                raise InputError(
                    f"{part.name}, row {start + row}, column {col}: the value is missing"
                )
            yield DenseBlock(None, values)


def read_dense(
    source: Any,
    options: ReadOptions = DEFAULT_OPTIONS,
    *,
    allow_missing: bool = False,
    memory: str | int | None = None,
) -> DenseStream:
    """Read a table of numbers. A missing one is NaN with `allow_missing`, or else an error."""
    stream = DenseStream(source, options, allow_missing, memory)
    stream.warn_unused()
    return stream
