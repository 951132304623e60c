import csv
import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bigtrace
from bigtrace.imputation import output
from bigtrace.io.readers import table as pieces

TEXT = """\
who \\ when,400.0,-1.5,"b, c",007
zed,1,,3,0.30000000000000004
007,2,4,NA,1e-300
7,,6,9,12
NA,4,8,12,
zed,5,10,,20
"""
VALUES = np.array(
    [
        [1, np.nan, 3, 0.1 + 0.2],
        [2, 4, np.nan, 1e-300],
        [np.nan, 6, 9, 12],
        [4, 8, 12, np.nan],
        [5, 10, np.nan, 20],
    ]
)


def cells(text, delimiter=","):
    return list(csv.reader(io.StringIO(text), delimiter=delimiter))


def written(name):
    if name.endswith(".xlsx"):
        return [list(row) for row in openpyxl.load_workbook(name).active.values]
    if name.endswith(".parquet"):
        table = pq.read_table(name)
        return [table.column_names, *(list(row.values()) for row in table.to_pylist())]
    return cells(Path(name).read_text(), "\t" if name.endswith(".tsv") else ",")


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.parquet", "out.xlsx"])
def test_names_order_and_values_are_kept(cli, name):
    Path("in.csv").write_text(TEXT)
    result = cli("complete", "in.csv", "--header", "-o", name, "--lam", 1, "--json").json
    assert (result["status"], result["entries"], result["filled"]) == ("optimal", 15, 5)
    given, rows = cells(TEXT), written(name)
    assert rows[0] == given[0] and [row[0] for row in rows] == [row[0] for row in given]
    values = np.array([row[1:] for row in rows[1:]], float)
    np.testing.assert_array_equal(values, bigtrace.complete(VALUES, lam=1))
    np.testing.assert_array_equal(values[~np.isnan(VALUES)], VALUES[~np.isnan(VALUES)])


def test_a_pipe_in_and_out(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode())))
    done = cli("complete", "-", "--header", "--lam", 1, "--standardise")
    values = np.array([row[1:] for row in cells(done.out)[1:]], float)
    np.testing.assert_array_equal(values, bigtrace.complete(VALUES, lam=1, standardize=True))
    assert "Filled 5 of 20 cells" in done.err


@pytest.mark.parametrize(
    "text", [",a,b\n1.0,1,2\n2.0,3,4.5\n", "1.5,2,3\n4,5.5,6\n", "x,2,3\ny,5.5,6\n", "a,b\n1,2\n"]
)
def test_a_table_without_blanks_comes_back_as_it_was(cli, text):
    Path("in.csv").write_text(text)
    done = cli("complete", "in.csv")
    assert done.out == text and "no blanks" in done.err


def test_names_cannot_run_as_formulas(cli):
    Path("in.csv").write_text("=id,@a,b\n-1+1,1,2\n'=x,3,4\n")
    assert cli("complete", "in.csv").out == "'=id,'@a,b\n'-1+1,1,2\n'=x,3,4\n"


def test_names_that_turn_to_text_late(cli, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_CELLS", 30)
    monkeypatch.setattr("bigtrace.io.readers.formats.delimited.PIECE_CELLS", 100)
    monkeypatch.setattr(output, "PART_CELLS", 50)
    labels = [*map(str, range(100, 0, -1)), "last"]
    Path("in.csv").write_text("id,a,b\n" + "".join(f"{x},{k},\n" for k, x in enumerate(labels)))
    assert cli("complete", "in.csv", "-o", "out.parquet", "--lam", 1).code == 0
    assert pq.read_metadata("out.parquet").num_row_groups > 1
    assert written("out.parquet")[1:] == [[x, k, 50] for k, x in enumerate(labels)]


def test_a_pandas_index_keeps_its_type_in_parquet(cli):
    days = pd.date_range("2024-01-01", periods=5, name="day")
    pd.DataFrame(VALUES, days, list("abcd")).to_parquet("in.parquet")
    assert cli("complete", "in.parquet", "-o", "out.parquet", "--lam", 1).code == 0
    table = pq.read_table("out.parquet")
    assert table.column_names == ["day", *"abcd"] and table["day"].chunk(0) == pa.array(days)


def test_npy(cli):
    np.save("in.npy", np.nan_to_num(VALUES, nan=99))
    assert cli("complete", "in.npy", "-o", "out.npy", "--lam", 1, "--missing", 99).code == 0
    np.testing.assert_array_equal(np.load("out.npy"), bigtrace.complete(VALUES, lam=1))


def test_empty_rows_and_columns_are_named_even_when_quiet(cli):
    Path("in.csv").write_text("id,a,b,c\nx,1,,3\ny,,,\nz,5,,7\n")
    done = cli("complete", "in.csv", "-o", "out.csv", "--lam", 1, "--json", "-q")
    assert (done.json["empty_rows"], done.json["empty_cols"]) == (1, 1)
    assert "'y'" in done.err and "'b'" in done.err
    assert written("out.csv")[2] == ["y", "4", "4", "4"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-o", "in.csv"], "also an input"),
        (["-o", "out.json"], "use .csv"),
        (["-o", "out.npy"], "cannot hold the table's names"),
        (["-o", "absent/out.csv"], "folder is missing"),
        (["--json"], "name a file with -o"),
        (["--loss", "logistic"], "squared loss"),
        (["-o", "out.csv"], "names the columns, say --header"),
        (["-o", "out.csv", "--header"], "line 7: the value 'x' in '-1.5' is not a number"),
    ],
)
def test_refusals_write_nothing(cli, flags, words):
    Path("in.csv").write_text(text := TEXT + "bad,1,x,2,3\n")
    done = cli("complete", "in.csv", "--lam", 1, *flags)
    assert done.code == 1 and words in done.err and done.err.count("\n") == 1
    assert [path.read_text() for path in Path().iterdir()] == [text]


def test_a_workbooks_dates_stay_dates_and_the_account_says_what_is_left(cli):
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=12), "born": "1850-05-01"})
    frame = frame.assign(
        at=frame["day"] + pd.Timedelta("9h"), a=np.arange(12.0), b=np.arange(12) ** 2
    )
    frame.loc[3, "a"] = np.nan
    frame.to_excel("in.xlsx", index=False)
    done = cli("complete", "in.xlsx", "-o", "out.xlsx")
    before, after = (list(openpyxl.load_workbook(f).active.values) for f in ("in.xlsx", "out.xlsx"))
    assert [row[:3] for row in after] == [row[:3] for row in before]
    for words in ("Only this sheet's values", "--whole would keep the whole numbers of 'a'"):
        assert words in done.out
