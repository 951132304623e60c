"""Sources that are easily taken for something else, and options that mean nothing for them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io

from bigtrace.errors import BigtraceWarning
from bigtrace.io.readers import ReadOptions, read_dense


def measurements(header):
    rng = np.random.default_rng(0)
    rows = zip(*(rng.normal(mean, 10, 60).astype(int) for mean in (170, 70, 45)), strict=True)
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("header", ["height,mass,age", "sys,dia,hr", "taille,poids,score"])
def test_three_measurements_are_not_taken_for_entries(read, header):
    assert "--layout wide" in read.error(measurements(header))
    assert len(read(measurements(header), layout="wide")) == 180


def test_entries_under_unknown_names_still_need_no_flag(read):
    rng = np.random.default_rng(0)
    cells = rng.permutation(900)[:200]
    for first, values in [(500, rng.integers(1, 6, 200)), (0, rng.integers(1, 900, 200))]:
        frame = pd.DataFrame({"wer": first + cells // 30, "was": first + cells % 30, "n": values})
        assert read(frame) == list(frame.itertuples(index=False))


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("name,height,mass,score\np0,187.4,83.9,9\np1,169.2,84.1,6\n", ("p0", "height", 187.4)),
        ("patient,age,x,rate\n1,30,0.5,9\n2,41,0.7,6\n", (1, "age", 30)),
        ("name,kind,length,mass\np0,a,10,20\np1,b,11,22\np2,a,12,\n", ("p0", "length", 10)),
        ("a,b,c,species\n5.1,3.5,1.4,iris\n4.9,3,1.4,rose\n5.1,3,1,rose\n", (0, "a", 5.1)),
        ("```\nname,x,y,score\np0,1.5,8.9,9\np1,1.2,8.1,6\n```\n", ("p0", "x", 1.5)),
        ("name,x,y\np0,１．５,8.9\np1,1.2,－８\n", ("p0", "x", 1.5)),
        ("id,born,a,b\nx,2020-01-01,1.5,2\ny,2021-01-01,2.5,3\n", ("x", "a", 1.5)),
    ],
)
def test_wide_tables_with_text_or_a_score(read, text, first):
    assert read(text)[0] == first and read.stream.summary["layout"] == "wide"


def test_a_mark_for_blanks_does_not_make_a_column_text(read):
    text = "name,a,b\nx,1,-\ny,2,-\nz,3,-\nw,4,5\n"
    assert "'-' in 'b' is not a number" in read.error(text, layout="wide")
    assert read(text, layout="wide", missing="-")[-1] == ("w", "b", 5)


def test_one_column_says_what_an_entry_needs(read):
    pd.DataFrame({"user": [1, 2]}).to_parquet("one.parquet")
    message = read.error("one.parquet")
    assert "an entry needs two ids" in message and "delimiter" not in message
    assert "--delimiter" in read.error("1~2~3\n1~3~4\n")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"\"b\""', '"b"'),
        (r'"12\" vinyl"', '12" vinyl'),
        (r'"a\";b\\"', 'a";b\\'),
        (r'"C:\new\"', "C:\\new\\"),
        (r'"a\"";b"', r"a\";b"),
    ],
)
def test_quotes_after_backslashes(read, written, meant):
    assert read(f'"1";"a";"3"\n"2";{written};"4"\n"2";"a";"5"\n')[1] == (2, meant, 4)


@pytest.mark.parametrize("sign", [0, 1, -1])
def test_matrix_market_arrays(read, sign):
    matrix = np.arange(1.0, 13).reshape(4, 3) if not sign else np.arange(16.0).reshape(4, 4) ** 2
    matrix = matrix + sign * matrix.T if sign else matrix
    scipy_io.mmwrite(file := io.BytesIO(), matrix)
    assert read(file.getvalue()) == [(i + 1, j + 1, x) for (i, j), x in np.ndenumerate(matrix)]
    (block,) = read_dense(read.file(file.getvalue()))
    assert np.array_equal(block.values, matrix)
    assert "entries but holds" in read.error(file.getvalue() + b"1\n")


FRAME = pd.DataFrame({"user": [1], "item": [2], "rating": [3]})


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (FRAME, {"delimiter": ";"}),
        (FRAME, {"skip_lines": 1}),
        (FRAME, {"header": False}),
        (FRAME, {"encoding": "cp1250"}),
        ("1,2,3\n", {"sheet": "Ratings"}),
        ("1,2,3\n", {"bad_rows": "bad.csv"}),
        ("1,2,3\n", {"layout": "entries", "row_names": True}),
        ("1,2\n", {"missing": 0}),
        (np.eye(5), {"skip_bad_rows": True}),
        (np.eye(5), {"decimal": ","}),
    ],
)
def test_an_option_without_effect_is_warned_of(read, source, options):
    flag = "--" + list(options)[-1].replace("_", "-")
    with pytest.warns(BigtraceWarning, match=f"^{flag} has no effect"):
        read(source, **options)


def test_an_option_that_serves_one_part_is_not_warned_of(read):
    assert len(read([read.file("user;item;rating\n4;5;6\n"), FRAME], delimiter=";")) == 2
    with pytest.warns(BigtraceWarning, match="--sheet has no effect"):
        read_dense(FRAME, ReadOptions(sheet="a"))
