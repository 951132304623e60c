"""A whole table as columns of cells, with no meaning given to any of them."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError
from bigtrace.io.readers.account import Account
from bigtrace.io.readers.formats.matrices import dense_rows
from bigtrace.io.readers.opening import find_sources, open_parts
from bigtrace.io.readers.options import DEFAULT_OPTIONS, ReadOptions
from bigtrace.io.readers.table import DenseMatrix, Matrix, Table

# A sparse array is made dense here, which may take half a gigabyte.
MAX_SPARSE_CELLS = 1 << 26


@dataclass(frozen=True, kw_only=True)
class Cells:
    """The columns of a table. Those of a text file or a workbook are strings, as written.

    Attributes
    ----------
    name : str
        The source, for messages.
    names : list of str or None
        The header, if there is one.
    columns : list of Arrow arrays
    written, continental, index
        As in `Table`.
    matrix : bool
        Whether the source is an array of numbers, and so has no column of ids.
    """

    name: str
    names: list[str] | None
    columns: list[pa.Array]
    written: bool = False
    continental: bool = False
    index: int | None = None
    matrix: bool = False

    def __len__(self) -> int:
        return len(self.columns[0])


def read_cells(source: Any, options: ReadOptions = DEFAULT_OPTIONS) -> Cells:
    """Read all of a table, or of several with the same columns, into memory."""
    account = Account(options, ExitStack(), can_skip=False)
    first: Table | Matrix | None = None
    blocks: list[list[pa.Array]] = []
    with closing(open_parts(find_sources(source), options, None, account)) as parts:
        for part in parts:
            first = first or part
            (width, names), (first_width, first_names) = _heading(part), _heading(first)
            if width != first_width or names not in (None, first_names):
                raise InputError(f"{part.name} has other columns than the files before it")
            table = isinstance(part, Table)
            blocks += _table_blocks(part, account) if table else _matrix_blocks(part, options)
    if first is None or not blocks or not blocks[0]:
        raise InputError(f"there are no rows in the source ({account.describe()})")
    columns = [_join(list(pieces)) for pieces in zip(*blocks, strict=True)]
    if isinstance(first, Matrix):
        return Cells(name=first.name, names=None, columns=columns, matrix=True)
    return Cells(
        name=first.name,
        names=first.names,
        columns=columns,
        written=first.written,
        continental=first.continental,
        index=first.index,
    )


def _heading(part: Table | Matrix) -> tuple[int, list[str] | None]:
    return (part.width, part.names) if isinstance(part, Table) else (part.shape[1], None)


def _table_blocks(table: Any, account: Account) -> Iterator[list[pa.Array]]:
    for piece in table.pieces():
        account.reject(table, piece, {})
        if len(piece):
            yield [piece.column(at) for at in range(table.width)]


def _matrix_blocks(matrix: Any, options: ReadOptions) -> Iterator[list[pa.Array]]:
    if isinstance(matrix, DenseMatrix):
        for _, values in dense_rows(matrix, options):
            yield [to_arrow(column) for column in values.T]
        return
    height, width = matrix.shape
    if height * width > MAX_SPARSE_CELLS:
        raise InputError(
            f"{matrix.name} is {height:,} × {width:,}, which is too large to make dense; "
            "give a table with a column of categories, or of lists such as a|b"
        )
    values = np.zeros((width, height))
    for rows, cols, stored in matrix.entries():
        np.add.at(values, (cols - matrix.origin, rows - matrix.origin), stored)
    yield [to_arrow(column) for column in values]


def _join(pieces: list[pa.Array]) -> pa.Array:
    """The pieces of one column may differ in type, as when the first holds only blanks."""
    pieces = [p.dictionary_decode() if pa.types.is_dictionary(p.type) else p for p in pieces]
    kinds = {piece.type for piece in pieces if piece.null_count < len(piece)}
    if len(kinds) > 1:
        try:
            schemas = [pa.schema([("cell", kind)]) for kind in kinds]
            kinds = {pa.unify_schemas(schemas, promote_options="permissive")[0].type}
        except pa.ArrowException:
            kinds = {pa.string()}
    kind = kinds.pop() if kinds else pa.string()
    return pa.concat_arrays(
        [
            p.cast(kind, safe=False) if p.null_count < len(p) else pa.nulls(len(p), kind)
            for p in pieces
        ]
    )
