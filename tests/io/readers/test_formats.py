"""Files other than plain text, and the ways to name files."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import date
from decimal import Decimal

import fsspec
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import io as scipy_io
from scipy import sparse

from bigtrace.io.readers.formats import workbook

CSV = b"user,item,rating\n1,10,4.5\n2,20,0\n2,10,3\n"
ENTRIES = [(1, 10, 4.5), (2, 20, 0.0), (2, 10, 3.0)]
TABLE = pa.table({"item": [10, 20, 10], "user": [1, 2, 2], "rating": [4.5, 0, 3]})
CODECS = [gzip.compress, bz2.compress, lzma.compress, lambda b: pa.compress(b, "zstd", True)]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def ipc(opener):
    def save(file):
        with opener(file, TABLE.schema) as writer:
            writer.write_table(TABLE, max_chunksize=2)

    return saved(save)


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(made.save)


SHEET = [("user", "item", "rating"), *ENTRIES]
PARQUET = saved(lambda file: pq.write_table(TABLE, file, row_group_size=2))
FILES = {
    **{f"codec {at}": pack(CSV[:30]) + pack(CSV[30:]) for at, pack in enumerate(CODECS)},
    "MovieLens zip": zipped({"ml/README.txt": "", "ml/movies.csv": "a", "ml/ratings.csv": CSV}),
    "Parquet": PARQUET,
    "zipped Parquet": zipped({"x.parquet": PARQUET, "__MACOSX/._x.parquet": ""}),
    "Feather": ipc(pa.ipc.new_file),
    "Arrow stream": ipc(pa.ipc.new_stream),
    "JSON Lines": "".join(json.dumps(row) + "\n\n" for row in TABLE.to_pylist()).encode(),
    "workbook": book(notes=[["About"]], data=[["Title"], [], *[(None, *row) for row in SHEET]]),
}


@pytest.mark.parametrize("kind", FILES)
def test_formats_are_known_by_content(read, kind, monkeypatch):
    assert read(FILES[kind]) == ENTRIES
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FILES[kind])))
    assert read("-") == ENTRIES


@pytest.mark.parametrize("kind", FILES)
def test_a_file_cut_short_is_refused(read, kind):
    assert "data.csv" in read.error(FILES[kind][:-12])


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"<!DOCTYPE html>", "web page"),
        (b'[{"user": 1}]', "JSON Lines"),
        (b"\x80\x04abc", "pickle"),
        (zipped({"train.csv": CSV, "test.csv": CSV}), "name one with --sheet"),
        (book(a=SHEET, b=SHEET), "name one of them with --sheet"),
    ],
    ids=range(6),
)
def test_refusals_say_what_to_do(read, content, reason):
    assert reason in read.error(content)


def test_sheet_chooses(read):
    assert read(zipped({"a/train.csv": CSV, "a/test.csv": "x"}), sheet="train.csv") == ENTRIES
    assert read(book(a=SHEET[:2], b=SHEET), sheet="b") == ENTRIES


def test_workbook_limits(read, monkeypatch):
    swollen = zipped({"xl/workbook.xml": "", "xl/sharedStrings.xml": " " * 10**7})
    assert "needs --memory" in read.error(swollen, memory="100MB")
    for cells, words in ((10**6, "needs --memory"), (5 * 10**6, "a row longer than the limit")):
        sheet = {"xl/workbook.xml": "", "xl/worksheets/sheet1.xml": "<row>" + "<c/>" * cells}
        assert words in read.error(zipped(sheet), memory="100MB")
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 1000)
    assert "unpacks to more than the limit" in read.error(FILES["workbook"])


def test_several_files(read):
    read.file("2,10,3\n", "parts [a]/part-10.csv")
    read.file("item,user,rating\n10,1,4.5\n", "parts [a]/part-1.csv")
    read.file("user,item,rating\n2,20,0\n", "parts [a]/part-2.csv")
    read.file("", "parts [a]/part-3.csv")
    read.file("", "parts [a]/_SUCCESS")
    for source in ("parts [a]", "parts*/part-*.csv", "**/*.csv"):
        assert read(source) == ENTRIES
    assert read.stream.summary["files"] == 4
    assert "does not exist" in read.error("absent.csv")
    assert "no file matches" in read.error("*.absent")
    read.file("", "parts [a]/_delta_log/0.json")
    assert "Delta" in read.error("parts [a]")


def test_urls(read):
    system = fsspec.filesystem("memory")
    system.pipe({"/readers/a/1.parquet": PARQUET, "/readers/b.csv.gz": gzip.compress(CSV)})
    try:
        for path in ("a", "a/*.parquet", "b.csv.gz"):
            assert read(f"memory://readers/{path}") == ENTRIES
        assert "does not exist" in read.error("memory://readers/c.csv")
    finally:
        system.rm("/readers", recursive=True)


def test_parquet_types(read):
    big = 2**64 - 1
    table = pa.table(
        {
            "user": pa.array([big, big - 1, 5], pa.uint64()),
            "item": pa.array(["007", " 7", "7"]).dictionary_encode(),
            "rating": pa.array([Decimal("4.35"), Decimal("0.10"), None]),
            "date": [date(1970, 1, 2)] * 3,
            "tags": [[1], [], None],
        }
    )
    data = saved(lambda file: pq.write_table(table, file))
    assert read(data, time="auto") == [
        (str(big), "007", 4.35, 86400),
        (str(big - 1), " 7", 0.1, 86400),
    ]


def test_partition_keys_are_columns(read):
    pq.write_to_dataset(TABLE, "ratings", partition_cols=["user"])
    assert read("ratings") == ENTRIES


def test_json_keeps_ids(read):
    rows = [
        '{"user": 99999999999999999999, "item": "007", "rating": "4"}',
        '{"user": 1.0, "item": 7}',
    ]
    assert read("\n".join(rows)) == [("9" * 20, "007", 4)]
    assert "line 3: this is not a JSON object" in read.error("\n".join([*rows, "{oops"]))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_netflix(read, small_chunks, end):
    movies = {
        m: [(7 * u + m, m, float(u % 5 + 1)) for u in range(m * 9 % 40)] for m in range(1, 13)
    }
    texts = {
        movie: f"{movie}:{end}" + "".join(f"{u},{v:.0f},2005-09-06{end}" for u, _, v in entries)
        for movie, entries in movies.items()
    }
    expected = [entry for entries in movies.values() for entry in entries]
    whole = "".join(texts.values()).encode()
    assert read(whole) == expected
    assert f"line {len(expected) + 13}: the value 'x'" in read.error(whole + b"1,x,2005-09-06")
    for movie, content in texts.items():
        read.file(content, f"set/mv_{movie:07}.txt")
    read.file("1,2003,Dinosaur Planet\n", "set/movie_titles.csv")
    assert read("set") == expected


def test_netflix_pairs(read):
    assert read("1:\n30\n31\n10:\n30\n", need_values=False) == [(30, 1), (31, 1), (30, 10)]
    assert read("1:\n30,2005-12-19\n", need_values=False) == [(30, 1)]
    assert read("1:\n30,2005-12-19\n") == [(30, 1, 1)] and read.stream.valueless


@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market(read, symmetry, sign):
    matrix = sparse.coo_array(([2.5, sign * 2.5], ([1, 0], [0, 1])), shape=(4, 4))
    data = saved(lambda file: scipy_io.mmwrite(file, matrix, "a note", symmetry=symmetry))
    assert read(data) == [(2, 1, 2.5), (1, 2, sign * 2.5)]
    assert read.stream.declared_rows.to_pylist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("rest", "reason"),
    [
        ("2 2 2\n1 1 5\n", "declares 2 entries but holds 1"),
        ("2 2 1\n0 1 5\n", "line 3: the row is not"),
        ("2 2 1\n1 3 5\n", "line 3: the column is not"),
        ("2 2\n", "line 2: expected"),
        ("2000000000 2 1\n1 1 5\n", "--memory"),
    ],
)
def test_matrix_market_faults(read, rest, reason):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    assert reason in read.error(banner + rest, memory="1GB")


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz(read, kind):
    matrix = sparse.coo_array(([1.0, 2.0], ([0, 1], [1, 2])), shape=(2, 5)).asformat(kind)
    assert read(saved(lambda file: sparse.save_npz(file, matrix))) == [(0, 1, 1), (1, 2, 2)]
    assert len(read.stream.declared_cols) == 5


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_npy(read, order, save):
    array = np.array([[1, np.nan], [0, 2], [np.nan, 3]], ">f4", order=order)
    data = saved(lambda file: save(file, array))
    assert read(data) == [(0, 0, 1), (1, 0, 0), (1, 1, 2), (2, 1, 3)]
    assert "cut short" in read.error(data[:-3])


def test_pickled_arrays_are_not_loaded(read):
    assert "real numbers" in read.error(saved(lambda file: np.save(file, np.array([{}]))))
