import csv

import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigtrace.errors import InputError, StorageError
from bigtrace.io.readers import read_entries
from bigtrace.io.writers import atomic_file, table_writer

FORMULAS = ["=1+1", "+1", "-a", "@SUM(A1)", "\t=1", " =1", "＝1"]
IDS = [*FORMULAS, "'=1", "'a", "-5", "'-5", "007", "7", "1.0", "1,0", "1e+05", "9.78034E+12"]
IDS += ["NA", "a,b", 'a"b', "a\nb", "a;=1", "a ", "# a", "\ufeffa", "é", "9" * 20, "Total"]


def round_trip(path, ids):
    values = [0.1 * at - 1 for at in range(len(ids))]
    table = pa.table({"row": ids, "col": [2**62 + 1] * len(ids), "value": values})
    with table_writer(path) as writer:
        writer.write(table[:1])
        writer.write(table[1:])
    (batch,) = read_entries(path)
    assert batch.rows.cast(pa.string()).to_pylist() == ids
    assert (batch.cols.to_pylist(), batch.values.tolist()) == (table["col"].to_pylist(), values)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "csv.bz2", "parquet", "xlsx"])
def test_ids_come_back_unchanged(tmp_path, suffix):
    round_trip(tmp_path / f"out.{suffix}", IDS)


@pytest.mark.parametrize("alone", IDS)
def test_an_id_comes_back_whatever_its_neighbours(tmp_path, alone):
    round_trip(tmp_path / "out.csv", ["1", alone])


@given(
    st.lists(st.text("01.,;e+-='\" \t\r\n\x85a", min_size=1, max_size=6), min_size=2, max_size=6)
)
def test_any_ids_come_back(tmp_path_factory, ids):
    round_trip(tmp_path_factory.getbasetemp() / "any.csv", ids)


def test_no_cell_is_a_formula(tmp_path):
    for name in ("out.csv", "out.xlsx"):
        with table_writer(tmp_path / name) as writer:
            writer.write(pa.table({"=name": FORMULAS}))
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)] == [f"'{t}" for t in ["=name", *FORMULAS]]
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert {(cell.data_type, cell.value[0]) for cell in cells} == {("s", "'")}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_failed_write_leaves_the_old_file(tmp_path, suffix):
    path = tmp_path / f"out.{suffix}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), table_writer(path) as writer:
        writer.write(pa.table({"a": [1]}))
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_places_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match="is a folder"), atomic_file(tmp_path):
        pass
    with pytest.raises(StorageError, match="cannot write"), atomic_file(tmp_path / "no" / "a"):
        pass
    with pytest.raises(InputError, match=r"use \.csv"), table_writer(tmp_path / "a.doc"):
        pass
