"""Filled rows under the names that they came with, as Arrow tables and as files."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.errors import InputError, StorageError, import_extra
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.source import Source
from bigtrace.imputation.survey import is_whole
from bigtrace.io.writers import atomic_file, check_worksheet, table_format, table_writer
from bigtrace.memory import parse_memory, resident
from bigtrace.spelling import option

Output = str | os.PathLike[str]

# Every column of a part costs a call and a record in Parquet's footer, so parts are large.
PART_CELLS = 1 << 23
# A cell on its way out, as text and in Parquet, with its copies and the allocator's slack.
TEXT_BYTES, PARQUET_BYTES = 240, 48
# Arrow prints a float from here up with an exponent, even if it is whole.
MIN_EXPONENT_FORM = 1e10
# A worksheet can hold an earlier date only as text.
FIRST_EXCEL_DATE = "1900-03-01"
# What pandas stores in place of an index's missing name.
_NO_NAME = "__index_level_0__"
# Text that is written without an apostrophe, since a spreadsheet can run nothing in it: whatever
# does not start as a formula does, a number or a telephone number, and signs alone.
_HARMLESS = (
    r"(?s)^(?:[\s\pZ\pC]*(?:[^=+\-@＝＋－＠\s\pZ\pC].*)?"
    r"|\s*[+-][\d\s.,()%/-]*(?:[eE][+-]?\d+)?|[+\-/\s]+)$"
)


def _format(output: Output) -> str:
    return "npy" if os.fspath(output).lower().endswith(".npy") else table_format(output)


class CellTypes:
    """Watches the blocks of one pass, to find for each carried column a type that holds it all.

    Written text becomes numbers only if they print as exactly that text, so 007 and 1.50 stay text.
    A workbook's text becomes dates by the same rule.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._candidates: dict[int, list[pa.DataType]] = {}
        dates = [pa.date32(), pa.timestamp("s")] if source.workbook else []
        self._kinds = [pa.int64(), pa.float64(), *dates]

    def __iter__(self) -> Iterator[Rows]:
        for block in self._source:
            for at, cells in block.cells.items():
                own = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
                if self._source.written:
                    kinds = self._candidates.get(at, self._kinds)
                    self._candidates[at] = [kind for kind in kinds if _round_trips(cells, kind)]
                else:
                    self._candidates[at] = [k for k in self._candidates.get(at, [own]) if k == own]
            yield block

    def __getitem__(self, at: int) -> pa.DataType | None:
        """The type, or None if only text can hold the column."""
        return next(iter(self._candidates.get(at, [])), None)


def _without_empty(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(text, to_strings([""])[0]), pa.nulls(1, text.type)[0], text)


def _round_trips(text: pa.Array, kind: pa.DataType) -> bool:
    text = _without_empty(text)
    try:
        # Arrow builds an error for every cell that it cannot cast, so a few are tried first.
        text[:64].cast(kind)
        numbers = text.cast(kind)
    except pa.ArrowInvalid:
        return False
    if pa.types.is_temporal(kind):
        usable = pc.greater_equal(text, to_strings([FIRST_EXCEL_DATE])[0])
    else:
        usable = pc.is_finite(numbers)
    return numbers.cast(pa.string()).equals(text) and not usable.false_count


class Assembler:
    """Puts filled numbers, carried cells and the ends of intervals together as a table.

    `gaps` marks the columns of numbers that had blanks, and `rounded` those that are kept whole.
    """

    def __init__(
        self, source: Source, types: CellTypes, gaps: np.ndarray, rounded: np.ndarray, bounds: bool
    ) -> None:
        self.source, self._types, self._gaps, self.rounded = source, types, gaps, rounded
        # The name of each added column, with its end of the interval and its column of numbers.
        self.added: dict[str, tuple[int, int]] = {}
        taken = {column.name for column in source.columns}
        for k in np.flatnonzero(gaps).tolist() if bounds else []:
            column = source.numbers[k]
            stem = "" if source.entries else f"{column.name or column.position}_"
            for end, word in enumerate(("low", "high")):
                name = stem + word
                while name in taken or name in self.added:
                    name += "_"
                self.added[name] = end, k

    def added_columns(self, blocks: list[Rows]) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate([(b.bounds[end] if b.bounds else b.values)[:, k] for b in blocks])
            for name, (end, k) in self.added.items()
        }

    def table(self, blocks: list[Rows], as_text: bool = False) -> pa.Table:
        """Columns without names are numbered, which our readers take to mean no names."""
        source = self.source
        values = np.empty((sum(map(len, blocks)), len(source.numbers)), order="F")
        np.concatenate([block.values for block in blocks], out=values)
        arrays = {c.position: self._carried(blocks, c.position) for c in source.others}
        for k, column in enumerate(source.numbers):
            kind = self._types[column.position]
            if not self._gaps[k] and kind is not None and pa.types.is_integer(kind):
                arrays[column.position] = self._carried(blocks, column.position)
            else:
                arrays[column.position] = _number_array(values[:, k], self.rounded[k], as_text)
        ordered = [arrays[column.position] for column in source.columns]
        ordered += [_number_array(v, False, as_text) for v in self.added_columns(blocks).values()]
        names = ["" if column.name == _NO_NAME else column.name for column in source.columns]
        numbers = [str(at) for at in range(len(ordered))]
        return pa.Table.from_arrays(ordered, [*names, *self.added] if source.named else numbers)

    def _carried(self, blocks: list[Rows], at: int) -> pa.Array:
        kind, parts = self._types[at], [block.cells[at] for block in blocks]
        if kind is not None and self.source.written:
            parts = [_without_empty(part) for part in parts]
        return pa.concat_arrays([part.cast(kind or pa.string()) for part in parts])


def _number_array(values: np.ndarray, rounded: bool, as_text: bool) -> pa.Array:
    blank = np.isnan(values)
    known = np.where(blank, 0, values)
    large = as_text and np.abs(known).max(initial=0) >= MIN_EXPONENT_FORM
    array = to_arrow(
        known.astype(np.int64) if rounded or (large and is_whole(known).all()) else known
    )
    return pc.if_else(to_arrow(blank), pa.nulls(1, array.type)[0], array) if blank.any() else array


def check_output(output: Output, source: Source, bounds: bool) -> None:
    """Refuse now what would otherwise fail only after the fit."""
    if output == "-":
        return
    kind, path = _format(output), Path(output)
    if path.is_dir():
        raise InputError(f"cannot write {output}: it is a folder")
    if not (path.exists() or os.access(path.resolve().parent, os.W_OK)):
        raise StorageError(f"cannot write {output}: its folder is missing or read-only")
    if kind == "npy" and (source.named or (source.others and source.written)):
        raise InputError(f"{output} cannot hold the table's names; write .csv, .parquet or .xlsx")
    if kind == "npy" and bounds:
        raise InputError(f"{output} cannot hold what {option('interval')} adds; write .csv instead")
    if kind == "xlsx":
        import_extra("openpyxl", "excel")


def check_contents(output: Output, source: Source, types: CellTypes, height: int) -> None:
    """The same, for what only the first pass can show."""
    kind = _format(output)
    if kind == "xlsx":
        check_worksheet(height + source.named, len(source.columns))
    for column in source.others if kind != "parquet" else []:
        if (own := types[column.position]) is not None and pa.types.is_nested(own):
            raise InputError(f"{column.title} holds lists or records; write .parquet to keep them")


def as_array(block: Rows, source: Source) -> np.ndarray:
    """The rows of a table without names, with any excluded columns back in their places."""
    if not source.others:
        return block.values
    array = np.empty((len(block), len(source.columns)))
    array[:, [column.position for column in source.numbers]] = block.values
    for column in source.others:
        cells = block.cells[column.position].cast(pa.float64())
        array[:, column.position] = cells.to_numpy(zero_copy_only=False)
    return array


def _parts(blocks: Iterable[Rows], cells: int) -> Iterator[list[Rows]]:
    part, size = [], 0
    for block in blocks:
        part.append(block)
        size += block.values.size * (3 if block.bounds else 1) + len(block) * len(block.cells)
        if size >= cells:
            yield part
            part, size = [], 0
    if part:
        yield part


def write_table(
    output: Output,
    blocks: Iterable[Rows],
    assembler: Assembler,
    height: int,
    memory: str | int | None,
) -> None:
    """Write the filled blocks. The file appears whole or not at all."""
    kind, source = _format(output), assembler.source
    if kind == "npy":
        with atomic_file(output) as file:
            header = {
                "descr": "<f8",
                "fortran_order": False,
                "shape": (height, len(source.columns)),
            }
            np.lib.format.write_array_header_1_0(file, header)
            for block in blocks:
                file.write(as_array(block, source).astype("<f8", copy=False).tobytes())
        return
    room = parse_memory(memory) - resident()
    cells = min(PART_CELLS, room // (PARQUET_BYTES if kind == "parquet" else TEXT_BYTES))
    with table_writer(output, header=source.named) as writer:
        writer.harmless = _HARMLESS
        for part in _parts(blocks, cells):
            writer.write(assembler.table(part, as_text=kind in ("csv", "tsv")))
