"""Filled rows under the names that they came with, as Arrow tables and as files."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError, StorageError, import_extra
from bigtrace.imputation.survey import Survey
from bigtrace.io.readers import DenseBlock, DenseStream
from bigtrace.io.writers import atomic_file, check_worksheet, table_format, table_writer
from bigtrace.memory import parse_memory, resident

Output = str | os.PathLike[str]

# Every column of a part costs a call and a record in Parquet's footer, so parts are large.
PART_CELLS = 1 << 23
# A cell on its way out, as text and in Parquet, with its copies and the allocator's slack.
TEXT_BYTES, PARQUET_BYTES = 240, 48
# What pandas stores in place of an index's missing name.
_NO_NAME = "__index_level_0__"


def _format(output: Output) -> str:
    return "npy" if os.fspath(output).lower().endswith(".npy") else table_format(output)


def check_output(output: Output, stream: DenseStream, height: int = 0) -> None:
    """Refuse now what would otherwise fail only after the fit."""
    if output == "-":
        return
    kind, path, labelled = _format(output), Path(output), stream.label_header is not None
    if path.is_dir():
        raise InputError(f"cannot write {output}: it is a folder")
    if not (path.exists() or os.access(path.resolve().parent, os.W_OK)):
        raise StorageError(f"cannot write {output}: its folder is missing or read-only")
    if kind == "npy" and (labelled or stream.columns):
        raise InputError(f"{output} cannot hold the table's names; write .csv, .parquet or .xlsx")
    if kind == "xlsx":
        import_extra("openpyxl", "excel")
        check_worksheet(height + bool(stream.columns), stream.width + labelled)


def as_table(blocks: list[DenseBlock], stream: DenseStream, survey: Survey) -> pa.Table:
    """Columns without names are numbered, which our readers take to mean that they have none."""
    values = np.empty((sum(len(block.values) for block in blocks), survey.width), order="F")
    np.concatenate([block.values for block in blocks], out=values)
    arrays, names = [to_arrow(column) for column in values.T], stream.columns
    if labels := [b.label_cells for b in blocks if b.label_cells is not None]:
        arrays.insert(0, pa.concat_arrays([cells.cast(survey.label_type) for cells in labels]))
        corner = "" if stream.label_header == _NO_NAME else stream.label_header or ""
        names = names and [corner, *names]
    return pa.Table.from_arrays(arrays, names or [str(at) for at in range(len(arrays))])


def _parts(blocks: Iterable[DenseBlock], cells: int) -> Iterator[list[DenseBlock]]:
    part, size = [], 0
    for block in blocks:
        part.append(block)
        size += block.values.size
        if size >= cells:
            yield part
            part, size = [], 0
    if part:
        yield part


def write_table(
    output: Output,
    blocks: Iterable[DenseBlock],
    stream: DenseStream,
    survey: Survey,
    memory: str | int | None,
) -> None:
    kind = _format(output)
    if kind == "npy":
        with atomic_file(output) as file:
            header = {
                "descr": "<f8",
                "fortran_order": False,
                "shape": (survey.height, survey.width),
            }
            np.lib.format.write_array_header_1_0(file, header)
            for block in blocks:
                file.write(block.values.astype("<f8", copy=False).tobytes())
        return
    room = parse_memory(memory) - resident()
    cells = min(PART_CELLS, room // (PARQUET_BYTES if kind == "parquet" else TEXT_BYTES))
    with table_writer(output, header=stream.columns is not None, ids=False) as writer:
        for part in _parts(blocks, cells):
            writer.write(as_table(part, stream, survey))
