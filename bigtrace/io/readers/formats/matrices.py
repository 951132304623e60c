"""Arrays and scipy sparse arrays."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError, warn
from bigtrace.io.readers.formats.columnar import ColumnTable
from bigtrace.io.readers.infer.roles import SCALE_POINTS
from bigtrace.io.readers.numbers import as_floats, sentinel_numbers
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import PIECE_CELLS, SAMPLE_ROWS, DenseMatrix, Matrix, Table
from bigtrace.spelling import option

Entries = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]

# The start of 1980 in seconds since 1970, roughly.
_EARLY_TIME = 3e8


def check_numbers(name: str, dtype: np.dtype, shape: tuple[int, ...]) -> tuple[int, int]:
    """The shape as a matrix, in which a vector is one column."""
    if dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {dtype}")
    if len(shape) not in (1, 2):
        raise InputError(f"{name} must have two dimensions, not {len(shape)}")
    return int(shape[0]), int(shape[1]) if len(shape) == 2 else 1


class ArrayMatrix(DenseMatrix):
    name, format = "the array", "dense array"

    def __init__(self, array: np.ndarray) -> None:
        if array.dtype == object:
            try:
                array = array.astype(np.float64)
            except (TypeError, ValueError) as error:
                raise InputError(f"the array must hold real numbers: {error}") from None
        self.shape = check_numbers(self.name, array.dtype, array.shape)
        self._array = array.reshape(self.shape)

    def rows(self, start: int, stop: int) -> np.ndarray:
        block = self._array[start:stop]
        if np.ma.is_masked(block):
            return np.where(np.ma.getmaskarray(block), np.nan, np.asarray(block))
        return np.asarray(block)


def dense_rows(matrix: DenseMatrix, options: ReadOptions) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of rows as float64, each with the number of its first."""
    sentinels = sentinel_numbers(options)
    for start, block in matrix.blocks():
        values = as_floats(block, sentinels)
        rows, cols = np.nonzero(np.isinf(values))
        refuse_infinite(matrix, rows + start, cols, values[rows, cols])
        yield start, values


def refuse_infinite(matrix: Matrix, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
    for at in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"{matrix.name}, row {rows[at]}, column {cols[at]}: the value is infinite")


def as_table(matrix: DenseMatrix, options: ReadOptions, need_values: bool) -> Table | None:
    """The array as a table with an entry in each row, if that is what it is."""
    width = matrix.shape[1]
    named = (options.row, options.col, options.value) != (None,) * 3
    if options.layout == "wide" or matrix.origin:
        return None
    if not (options.layout or named or (_is_pairs(matrix) if need_values else width == 2)):
        return None

    def read(columns: list[int]) -> Iterator[list[Any]]:
        for _, block in matrix.blocks():
            native = block.astype(block.dtype.newbyteorder("="), copy=False)
            yield [to_arrow(native[:, at]) for at in columns]

    return ColumnTable(matrix.name, matrix.format, None, width, read)


def _is_pairs(matrix: DenseMatrix) -> bool:
    """Whether the array is two columns of ids. Refuses one that may be ids with values."""
    height, width = matrix.shape
    if width in (2, 3, 4):
        block = matrix.rows(0, min(height, SAMPLE_ROWS)).astype(np.float64)
        if not _starts_with_ids(block):
            return False
        if width == 2:
            return True
        # The pairs of an event log repeat, but its times give it away.
        if len(np.unique(block[:, :2], axis=0)) == len(block) or block[:, -1].min() > _EARLY_TIME:
            raise InputError(
                f"{matrix.name}: each row may be two ids and a value, or a row of a matrix; "
                f"say which with {option('layout', 'entries')} or {option('layout', 'wide')}"
            )
    elif height == 3:
        block = matrix.rows(0, height)[:, :SAMPLE_ROWS].T.astype(np.float64)
        if _starts_with_ids(block) and len(np.unique(block[:, :2], axis=0)) == len(block):
            raise InputError(
                f"{matrix.name}: its rows may be two vectors of ids and one of values; give those "
                f"as a tuple, or say {option('layout', 'wide')} for a matrix"
            )
    return False


def _starts_with_ids(block: np.ndarray) -> bool:
    """Whether nothing is missing, and the first two columns have many whole numbers from 0."""
    ids = block[:, :2]
    if not (np.isfinite(block).all() and np.all((ids >= 0) & (ids == np.rint(ids)))):
        return False
    return max(len(np.unique(side)) for side in ids.T) > SCALE_POINTS


def compressed_entries(
    pointers: np.ndarray, take: Callable[[int, int], tuple[np.ndarray, np.ndarray]], by_row: bool
) -> Entries:
    """The entries of a CSR or CSC array, whose indices and values `take` gives in order."""
    for start in range(0, int(pointers[-1]), PIECE_CELLS):
        stop = min(start + PIECE_CELLS, int(pointers[-1]))
        major = np.searchsorted(pointers, np.arange(start, stop, dtype=pointers.dtype), "right") - 1
        minor, values = take(start, stop)
        yield (major, minor, values) if by_row else (minor, major, values)


class SparseMatrix(Matrix):
    """Every stored entry is observed, zero or not."""

    def __init__(self, array: Any, name: str = "the sparse array") -> None:
        self.name, self.format, self._array = name, f"scipy {array.format}", array
        if len(array.shape) != 2:
            raise InputError(f"{name} must have two dimensions, not {len(array.shape)}")
        self.shape = check_numbers(name, array.dtype, array.shape)

    def entries(self) -> Entries:
        array = self._array
        padded = array.format == "dia" or (array.format == "bsr" and array.blocksize != (1, 1))
        self.valueless = array.dtype == bool
        for rows, cols, values in self._stored():
            # A stored False is an answer, as in votes for and against.
            self.valueless = self.valueless and bool(values.all())
            if padded and not values.all():
                padded = False
                warn(
                    f"the zeros stored in the {array.format.upper()} array count as observed; "
                    "if they only fill its blocks or diagonals, use the CSR or COO format"
                )
            yield rows, cols, values

    def _stored(self) -> Entries:
        array = self._array
        if array.format in ("csr", "csc"):
            yield from compressed_entries(
                array.indptr,
                lambda a, b: (array.indices[a:b], array.data[a:b]),
                array.format == "csr",
            )
        elif array.format == "dia":  # Its own conversion drops the zeros.
            for offset, diagonal in zip(array.offsets.tolist(), array.data, strict=True):
                stop = min(self.shape[0] + offset, self.shape[1], len(diagonal))
                cols = np.arange(max(offset, 0), stop)
                yield cols - offset, cols, diagonal[cols]
        else:
            array = array.tocoo(copy=False)
            for start in range(0, len(array.data), PIECE_CELLS):
                part = slice(start, start + PIECE_CELLS)
                yield array.row[part], array.col[part], array.data[part]
