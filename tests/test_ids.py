import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bigtrace
from bigtrace import id_index
from bigtrace.arrays import to_arrow, to_numpy, to_strings
from bigtrace.ids import IdEncoder, IdMap, as_ids


@pytest.mark.parametrize(
    ("given_ids", "expected"),
    [
        (5, [5]),
        ("05", ["05"]),
        ([5.0, np.int8(6)], [5, 6]),
        ([5, "a", None], ["5", "a", None]),
        ([10**20, Decimal(10**20 + 1)], [str(10**20), str(10**20 + 1)]),
        (np.array([2**64 - 1], np.uint64), [str(2**64 - 1)]),
        (np.array([1.0, 2.5]), ["1", "2.5"]),
        (np.array([1, 2], np.float16), [1, 2]),
        (np.array([1, 2], ">i4"), [1, 2]),
        (pd.Series([2**60 + 1, None], dtype="Int64"), [str(2**60 + 1), None]),
        (pa.array([Decimal("7.00")]), [7]),
        (pa.array(["b", "a", "b"]).dictionary_encode(), ["b", "a", "b"]),
    ],
)
def test_ids_of_any_type(given_ids, expected):
    assert as_ids(given_ids).to_pylist() == expected


def test_find_across_types():
    numbers, words = IdMap(np.array([7, 5, -1])), IdMap(pa.array(["007", "5", "x"]))
    assert numbers.find(["5", "5.0", "007", "x", None, "-1"]).tolist() == [1, 1, -1, -1, -1, 2]
    assert words.find([5, 7]).tolist() == [1, -1]
    assert pickle.loads(pickle.dumps(words)).find(["x", "007"]).tolist() == [2, 0]
    assert numbers.find([]).tolist() == words.find([]).tolist() == []


INTEGERS = st.lists(st.integers(-3, 40) | st.integers(-(2**63), 2**63 - 1), min_size=1)
WORDS = st.lists(st.text("015aé", max_size=20), min_size=1)


def check_encoding(batches):
    encoder = IdEncoder()
    codes = [encoder.encode(pa.array(batch)) for batch in batches]
    ids, positions = encoder.finish()
    found = ids.arrow.to_pylist()
    assert found == sorted(set(found))
    assert len(found) == len({str(item) for batch in batches for item in batch})
    for batch, part in zip(batches, codes, strict=True):
        assert [str(found[at]) for at in positions[part]] == list(map(str, batch))
        assert ids.find(batch).tolist() == positions[part].tolist()


@given(st.lists(INTEGERS | WORDS, min_size=1, max_size=5))
def test_encoding(batches):
    check_encoding(batches)


def test_strings_whose_hashes_collide_stay_apart(monkeypatch):
    real = id_index._hash
    monkeypatch.setattr(
        id_index, "_hash", lambda texts, seed: real(texts, seed) >> (60 if seed < 2 else 0)
    )
    check_encoding([[f"id{i}" for i in range(start, start + 60)] for start in (0, 30)])


def test_buffers_respect_slices_and_nulls():
    assert to_numpy(to_arrow(np.arange(9) % 2 == 0)[3:6]).tolist() == [False, True, False]
    np.testing.assert_array_equal(to_numpy(pa.array([0, 1.5, None])[1:]), [1.5, np.nan])
    assert to_strings(["é", None, ""]).to_pylist() == ["é", None, ""]


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize(
    "moments",
    [
        pd.to_datetime(["2020-01-01", "2020-01-10"]),
        pd.to_datetime(["2020-01-01 00:00:00.00", "2020-01-01 10:20:30.25"]),
        pd.to_datetime(["2020-01-01", "2020-07-01"]).tz_localize("Europe/Paris"),
        pd.to_timedelta(["1s", "2h"]),
    ],
    ids=["days", "times", "zoned", "durations"],
)
def test_a_time_is_one_id_in_every_form(moments, unit):
    moments = moments.as_unit(unit)
    frame = pd.DataFrame({"row": moments, "col": [1, 1], "value": [1.0, 2.0]})
    wide = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}, moments)
    for source, layout in ((frame, None), (pl.from_pandas(frame), None), (wide, "wide")):
        ids = bigtrace.ingest(source, layout=layout).row_map
        forms = [frame["row"], moments.as_unit("ms"), list(moments), pl.from_pandas(frame)["row"]]
        for form in [*forms, moments.to_numpy(), list(moments.to_numpy())]:
            assert ids.find(form).tolist() == [0, 1]
        assert ids.find(moments[1]).tolist() == [1]
