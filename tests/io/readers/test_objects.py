"""Sources in memory."""

import subprocess
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from bigtrace.errors import BigtraceWarning

LONG = {"user": [0, 0, 2], "item": [1, 3, 0], "rating": [4.5, 0.0, 3.0]}
ENTRIES = list(zip(*LONG.values(), strict=True))
FRAME = pd.DataFrame(LONG)
COO = sparse.coo_array((LONG["rating"], (LONG["user"], LONG["item"])), shape=(4, 5))
DENSE = np.full((4, 5), np.nan)
DENSE[LONG["user"], LONG["item"]] = LONG["rating"]
PIVOT = FRAME.pivot(index="user", columns="item", values="rating")

SOURCES = {
    "dict": lambda: LONG,
    "tuples": lambda: ENTRIES,
    "dicts": lambda: FRAME.to_dict("records"),
    "records": lambda: FRAME.to_records(index=False),
    "pandas": lambda: FRAME,
    "pandas shuffled": lambda: FRAME.iloc[::-1, ::-1],
    "pandas unnamed": lambda: pd.DataFrame(ENTRIES),
    "pandas nullable": lambda: FRAME.convert_dtypes(),
    "pandas categories": lambda: FRAME.astype("category"),
    "pandas index": lambda: FRAME.set_index("user"),
    "pandas series": lambda: FRAME.set_index(["user", "item"])["rating"],
    "pandas pivot": lambda: PIVOT,
    "pandas matrix": lambda: pd.DataFrame(DENSE),
    "pandas list": lambda: [FRAME[:2], FRAME[2:]],
    "polars": lambda: pl.DataFrame(LONG),
    "polars lazy": lambda: pl.LazyFrame(LONG),
    "polars matrix": lambda: pl.DataFrame(DENSE),
    "polars pivot": lambda: pl.DataFrame(LONG).pivot("item", index="user"),
    "Arrow": lambda: pa.table(LONG),
    "Arrow batch": lambda: pa.record_batch(LONG),
    "Arrow stream": lambda: pa.table(LONG).to_reader(1),
    "Arrow pivot": lambda: pa.Table.from_pandas(PIVOT),
    "Dask": lambda: dd.from_pandas(FRAME, npartitions=2),
    "array": lambda: DENSE,
    "lists": lambda: DENSE.tolist(),
    "masked": lambda: np.ma.array(np.nan_to_num(DENSE, nan=np.inf), mask=np.isnan(DENSE)),
    "csr matrix": lambda: sparse.csr_matrix(COO),
    **{kind: lambda kind=kind: COO.asformat(kind) for kind in ("coo", "csr", "csc", "lil", "dok")},
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_entries(read, kind):
    assert sorted(read(SOURCES[kind]())) == ENTRIES


@pytest.mark.parametrize("source", [COO, DENSE], ids=["sparse", "dense"])
def test_a_matrix_keeps_its_shape(read, source):
    read(source)
    assert (len(read.stream.declared_rows), len(read.stream.declared_cols)) == (4, 5)


def test_zeros_that_may_be_padding_are_observed_and_reported(read):
    with pytest.warns(BigtraceWarning, match="DIA"):
        assert read(sparse.dia_array(([[9, 0, 2]], [1]), shape=(3, 3))) == [(0, 1, 0), (1, 2, 2)]
    with pytest.warns(BigtraceWarning, match="BSR"):
        assert len(read(sparse.bsr_array(np.eye(2), blocksize=(2, 2)))) == 4


def test_an_array_of_triples_asks(read):
    triples = np.column_stack([np.arange(40) % 5, np.arange(40), np.full(40, 2.5)])
    assert "--layout" in read.error(triples)
    assert read(triples, layout="entries")[7] == (2, 7, 2.5)
    assert len(read(triples, layout="wide")) == 120
    assert read(np.array([[5, 6]]), need_values=False) == [(5, 6)]


def test_mixed_and_long_ids(read):
    frame = pd.DataFrame({"user": [1, "a", 10**20], "item": pd.array([2**60 + 1] * 3), "rating": 1})
    assert read(frame) == [(user, 2**60 + 1, 1) for user in ("1", "a", str(10**20))]


def test_sentinels_match_in_single_precision(read):
    assert read(np.array([[99.9, 1]], np.float32), missing=99.9) == [(0, 1, 1)]


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (np.array([[1, 2], [np.inf, 3]]), "row 1, column 0: the value is infinite"),
        (sparse.csc_array([[0, -np.inf]]), "row 0, column 1: the value is infinite"),
        (FRAME.assign(rating=[1, np.inf, 2]), "row 2: the value 'inf' is infinite"),
        (FRAME.assign(weight=[1, 1, -2]), "row 3: the weight '-2' is negative"),
        (FRAME.assign(weight=[1, np.nan, 2]), "row 2: the weight"),
        (FRAME.assign(user=[1, None, 2]), "row 2: the row id is missing"),
        (FRAME.assign(rating=["1", "2", "x"]), "row 3: the value 'x' is not a number"),
        (np.zeros((2, 2, 2)), "two dimensions"),
        (np.ones((2, 2), complex), "real numbers"),
        ({"user": [1], "item": [1, 2]}, "one length"),
        (3.5, "cannot read a float"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_name_their_place(read, source, reason):
    assert reason in read.error(source)


def test_dask_partitions_are_computed_once_and_read_in_order():
    from bigtrace.io.readers import read_entries

    computed = []

    def part(number):
        computed.append(number)
        return FRAME.assign(user=number)

    with dask.config.set(scheduler="synchronous"):
        batches = list(read_entries(dd.from_map(part, range(3), meta=FRAME)))
    assert [batch.rows[0].as_py() for batch in batches] == sorted(computed) == [0, 1, 2]


def test_files_are_read_without_pandas(read):
    FRAME.to_parquet("a.parquet")
    read.file('u;1,0;4,5;2024-01-31\n"v;";2,0;NA;2024-01-31\n', "a.csv")
    read.file(",a,b,c\nx,0.5,,1\ny,,1.5,\n", "b.csv")
    script = (
        "import sys; from bigtrace.io.readers import read_entries\n"
        "assert all(list(read_entries(f)) for f in ('a.parquet', 'a.csv', 'b.csv'))\n"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
