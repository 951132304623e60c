"""An id of any type finds itself: in its column, in a list, alone, and through a Parquet file."""

import datetime as dt
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import bigtrace

DAYS = pd.date_range("2020-01-01", periods=2)
MOMENTS = pd.to_datetime(["2020-01-01 10:00:00.000000001", "2020-06-01 00:00:00.000000000"])
TIMES, SPANS = [dt.time(1, 2), dt.time(3, 4, 5, 6)], [dt.timedelta(1), dt.timedelta(0, 5)]
DECIMALS = [Decimal("1.5"), Decimal("2.25")], [Decimal("2"), Decimal("2.5")]
UUIDS = [uuid.UUID(int=1), uuid.UUID(int=2**127)]

PANDAS = [
    *(pd.period_range("2010-01", periods=2, freq=freq) for freq in "MQWDY"),
    pd.interval_range(0, 2),
    pd.cut([1, 9], 2),
    pd.Categorical(pd.period_range("2010", periods=2, freq="Y")),
    pd.Categorical(DAYS),
    pd.Categorical([5, 7]),
    *(DAYS, MOMENTS, MOMENTS.tz_localize("Europe/Paris"), DAYS.tz_localize("UTC"), DAYS.date),
    pd.to_timedelta(["1 day", "5ns"]),
    pd.array([2**62 + 1, 3], "Int64"),
    np.array([2**64 - 1, 3], np.uint64),
    pd.array(["a", "007"], "string"),
    *(TIMES, UUIDS, *DECIMALS, [True, False], [b"a", b"\xff"], [10**30, 1], [1, "a"]),
]
POLARS = [
    pl.Series(["a", "b"], dtype=pl.Categorical),
    pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"])),
    pl.Series([2**100, 1], dtype=pl.Int128),
    pl.Series([2**64 - 1, 1], dtype=pl.UInt64),
    pl.Series(UUIDS, dtype=pl.Object),
    pl.Series(DAYS.to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
    *map(pl.Series, (DAYS.to_numpy(), list(DAYS.date), TIMES, SPANS, *DECIMALS, [b"a", b"\xff"])),
]
ARROW = [
    *(pa.array(["a", "b"], kind) for kind in (pa.large_string(), pa.string_view())),
    pa.array([b"ab", b"\xff\x00"], pa.binary(2)),
    pa.array([u.bytes for u in UUIDS], pa.uuid()),
    pa.array(list(DAYS.date), pa.date64()),
    pa.array([1, 2], pa.time32("s")),
    pa.array([1, 2], pa.duration("ms")),
    pa.array([1, 2], pa.timestamp("s", "+02:00")),
    pa.array(DECIMALS[0], pa.decimal256(40, 5)),
    pa.array(np.array([1, 2], np.float16)),
]


def column_and_table(ids):
    if isinstance(ids, pl.Series):
        return ids, pl.DataFrame({"user": ids, "item": [1, 1], "rating": [1, 2]})
    if isinstance(ids, pa.Array):
        return ids, pa.table({"user": ids, "item": [1, 1], "rating": [1, 2]})
    frame = pd.DataFrame({"user": ids, "item": [1, 1], "rating": [1, 2]})
    return frame["user"], frame


@pytest.mark.parametrize("ids", [*PANDAS, *POLARS, *ARROW], ids=lambda ids: repr(next(iter(ids))))
def test_ids_find_themselves(ids):
    column, table = column_and_table(ids)
    store = bigtrace.ingest(table, layout="entries")
    (batch,) = store.batches()
    positions = store.row_map.find(batch.rows)[np.argsort(batch.values)].tolist()
    assert sorted(positions) == [0, 1]
    plain = column.to_pylist() if isinstance(column, pa.Array) else column.to_list()
    for wanted in (column, list(column), plain):
        assert store.row_map.find(wanted).tolist() == positions
    assert store.row_map.find(plain[1]).tolist() == positions[1:]


def test_periods_name_a_wide_table_and_survive_parquet_without_pandas_loaded(tmp_path):
    months = PANDAS[0]
    store = bigtrace.ingest(pd.DataFrame(np.eye(2) + 0.5, months, months))
    assert store.row_ids.tolist() == store.col_ids.tolist() == ["2010-01", "2010-02"]
    parquet.write_table(pa.table(column_and_table(months)[1]), tmp_path / "a.parquet")
    code = "import sys, bigtrace; print(*bigtrace.ingest(sys.argv[1]).row_ids)"
    run = subprocess.run([sys.executable, "-c", code, tmp_path / "a.parquet"], capture_output=True)
    assert run.stdout.split() == [b"2010-01", b"2010-02"]
