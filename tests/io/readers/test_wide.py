"""Wide tables, as entries and as dense rows."""

import csv
import io

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.io.readers import ReadOptions, read_dense

WIDE = "person,Up,Jaws,Heat,Big\nann,1,,3,\nbo,NA,0,99,\ncy,,,,\n"


def test_cells_become_entries(read):
    assert read(WIDE, missing=99) == [("ann", "Up", 1), ("ann", "Heat", 3), ("bo", "Jaws", 0)]
    assert read.stream.declared_rows.to_pylist() == ["ann", "bo", "cy"]
    assert read.stream.declared_cols.to_pylist() == ["Up", "Jaws", "Heat", "Big"]


@pytest.mark.parametrize(
    ("data", "first"),
    [
        (",10,20,35\n7,1,,3\n8,,2,\n", (7, 10, 1)),
        ("userId,10,20,35\n7,1,,3\n8,,2,\n", (7, 10, 1)),
        ("land,2019,2020,2021\nfr,1.5,1,3\nde,2,2,1.5\nit,3,1.5,2\n", ("fr", 2019, 1.5)),
        ("land,31,17,25\nfr,1,,3\nde,2,2,\nit,,1,2\n", ("fr", 31, 1)),
        ("gene,a,b\ng1,0.5,1.5\ng2,2.5,0.1\n", ("g1", "a", 0.5)),
        ("name,q1,q2,q3\nann,1,2,3\nbo,3,2,1\n", ("ann", "q1", 1)),
        ('"a" "b" "c"\n"r1" 0.5 NA 1\n"r2" 1.5 2.5 NA\n', ("r1", "a", 0.5)),
        ("Levels,,,,\n\n,a,b,c,\nr1,0.5,1.5,1,\nr2,1.5,0.5,2,\n,,,,\n", ("r1", "a", 0.5)),
        ("a,b,c,dim_0\n0.5,1.5,1,21\n1.5,0.5,2,41\n", (21, "a", 0.5)),
        ("0.5,1.5,,2\n,0.25,1,3\n", (0, 0, 0.5)),
        ("ann,0.5,1.5,,2\nbo,,0.25,1,3\n", ("ann", 0, 0.5)),
        ("a,b,c\n0.5,1.5,2\n0.1,0.25,1\n", (0, "a", 0.5)),
    ],
)
def test_wide_tables_are_recognised(read, data, first):
    assert read(data)[0] == first
    assert read.stream.summary["layout"] == "wide"


def test_a_first_row_unlike_the_others_asks(read):
    data = "400.5,401,401.5,402\n" + "0.5,0.25,0.1,0.2\n" * 3
    assert "--header" in read.error(data)
    assert read(data, header=True)[0] == (0, "400.5", 0.5)


def test_a_first_column_unlike_the_others_is_reported(read):
    with pytest.warns(BigtraceWarning, match="column 1 is read as values"):
        read(("74" + ",0.5" * 20 + "\n") * 5)


def test_a_table_that_could_be_either_asks(read):
    data = "name,maths,art\nann,90,80\nbo,70,60\n"
    assert "--layout" in read.error(data)
    assert read(data, layout="wide")[0] == ("ann", "maths", 90)
    assert read(data, layout="entries")[0] == ("ann", 90, 80)
    assert "--layout" in read.error("q1,q2,q3\n" + "1,2,3\n2,2,1\n" * 10)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (WIDE + "di,1,x,,\n", "line 5: the value 'x' in 'Jaws' is not a number"),
        (WIDE + "di,1,inf,,\n", "line 5: the value 'inf' in 'Jaws' is infinite"),
        (WIDE + ",1,2,,\n", "line 5: the row's name is missing"),
        (WIDE + "Total,1,0,102,\n", "line 5: the row holds the totals"),
        (WIDE.replace("Heat", "Up"), "2 columns are named 'Up'"),
    ],
)
def test_faults(read, data, reason):
    assert reason in read.error(data)


def dense(source, allow_missing=False, **options):
    stream = read_dense(source, ReadOptions(**options), allow_missing=allow_missing)
    blocks = list(stream)
    labels = [i for block in blocks if block.labels is not None for i in block.labels.to_pylist()]
    values = np.concatenate([block.values for block in blocks])
    assert values.shape[1] == stream.width
    return stream.label_header, labels, stream.columns, values.tolist()


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("dim_0,a,b\n21,1,2\n41,3,4\n", ("dim_0", [21, 41], ["a", "b"], [[1, 2], [3, 4]])),
        ("who,a\nx,1\ny,3\n", ("who", ["x", "y"], ["a"], [[1], [3]])),
        ("a,b\n1,2\n3,4\n,\n", (None, [], ["a", "b"], [[1, 2], [3, 4]])),
        ("5 2\n3 4\n", (None, [], None, [[5, 2], [3, 4]])),
        ("sale price\n1.5\n3\n", (None, [], ["sale price"], [[1.5], [3]])),
    ],
)
def test_dense_rows(read, data, expected):
    assert dense(read.file(data)) == expected


def test_rising_integers_may_be_names(read):
    path = read.file("year,a\n" + "".join(f"{2000 + i},0.5\n" for i in range(12)))
    with pytest.raises(InputError, match="--row-names"):
        dense(path)
    assert dense(path, row_names=True)[3][0] == [0.5]
    assert dense(path, row_names=False)[3][0] == [2000, 0.5]


def test_missing_cells_only_where_allowed(read):
    path = read.file("a,b\n1,2\n,\n3,4\n")
    with pytest.raises(InputError, match="line 3: the value in 'a' is missing"):
        dense(path)
    np.testing.assert_array_equal(dense(path, True)[3], [[1, 2], [np.nan, np.nan], [3, 4]])
    with pytest.raises(InputError, match="row 0, column 1: the value is missing"):
        dense(np.array([[1, np.nan]]))


def test_a_missing_value_in_a_single_column_is_not_a_blank_line(read):
    assert dense(read.file("y\n1\n3\n\n"))[3] == [[1], [3]]
    with pytest.raises(InputError, match="line 3: the value is missing"):
        dense(read.file("y\n1\n\n3\n"))


def test_a_pipe_can_be_read_twice(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"a,b\n1,2\n")))
    stream = read_dense("-")
    assert [[block.values.tolist() for block in stream] for _ in "ab"] == [[[[1, 2]]]] * 2


def test_files_must_match(read):
    paths = [read.file("a,b\n1,2\n", "1.csv"), read.file("b,a\n1,2\n", "2.csv")]
    with pytest.raises(InputError, match="other columns"):
        dense(paths)
    with pytest.raises(InputError, match="is sparse"):
        dense(sparse.eye_array(3))


def test_a_column_of_notes_in_a_wide_table_is_named(read):
    rows = "".join(f"p{k},{k}.5,2,,4.5,1,seen twice\n" for k in range(6))
    assert read("who,a,b,c,d,e,notes\n" + rows)[:2] == [("p0", "a", 0.5), ("p0", "b", 2)]
    assert "Left out the text in 'notes'" in read.stream.describe()


def test_an_arrow_stream_gives_all_its_rows_each_time():
    table = pa.table({"a": [0.5, 1.5, 2.5], "b": [3.5, 4.5, 5.5]})
    stream = read_dense(table.to_reader(2))
    for _ in range(2):
        values = np.concatenate([block.values for block in stream])
        assert values.tolist() == [[0.5, 3.5], [1.5, 4.5], [2.5, 5.5]]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC, csv.QUOTE_MINIMAL])
def test_quoted_row_names(read, delimiter, quoting):
    names = ["Heat, The", '"', 'a ""b""', '"c"', "d; e\tf", "plain"]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([["id", "a", "b"], *([name, k + 0.5, "NA"] for k, name in enumerate(names))])
    entries = read(text.getvalue(), layout="wide", delimiter=delimiter)
    assert entries == [(name, "a", k + 0.5) for k, name in enumerate(names)]
