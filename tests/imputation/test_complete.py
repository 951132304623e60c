import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import bigtrace
from bigtrace import BigtraceError, BigtraceWarning, UncertifiedWarning
from bigtrace.io.readers import table as pieces

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(60, 2)) @ RNG.normal(size=(2, 20))
BLANK = RNG.random(TRUTH.shape) < 0.2
TABLE = np.where(BLANK, np.nan, TRUTH)
NAMES = [f"q{k}" for k in range(20)]


@pytest.fixture(scope="module")
def filled():
    return bigtrace.complete(TABLE, lam=1)


def test_a_low_rank_table_is_recovered_with_no_options():
    given = TABLE.copy()
    result = bigtrace.complete(given)
    np.testing.assert_array_equal(given, TABLE)
    np.testing.assert_array_equal(result[~BLANK], TRUTH[~BLANK])
    np.testing.assert_allclose(result, TRUTH, atol=1e-3)


@pytest.mark.parametrize("table", [TABLE, TABLE.T])
@pytest.mark.parametrize("options", [{}, {"biases": True, "weighting": 0.5}])
def test_blanks_get_the_predictions_of_fit(table, options, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_CELLS", 130)
    rows, cols = np.nonzero(np.isnan(table))
    expected = bigtrace.fit(table, lam=2, **options).predict(rows, cols)
    result = bigtrace.complete(table, lam=2, **options)
    np.testing.assert_allclose(result[rows, cols], expected, atol=1e-9)


def test_standardising_is_fitting_the_z_scores(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_CELLS", 130)
    table = (TABLE + 1e6) * np.logspace(-6, 6, 20)
    centre, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    expected = bigtrace.complete((table - centre) / scale, lam=1)
    result = bigtrace.complete(table, lam=1, standardize=True)
    np.testing.assert_allclose((result - centre) / scale, expected, atol=1e-4)
    np.testing.assert_array_equal(result[~BLANK], table[~BLANK])


def test_mixed_units_are_pointed_out():
    with pytest.warns(BigtraceWarning, match="standardize=True"):
        bigtrace.complete(TABLE * np.r_[1000, np.ones(19)], lam=100)


def test_a_constant_column_stays_constant():
    table = np.where(BLANK, np.nan, np.c_[np.full(60, 0.1), TRUTH[:, 1:]])
    assert set(bigtrace.complete(table, lam=1, standardize=True, biases=True)[:, 0]) == {0.1}


@pytest.mark.parametrize("options", [{}, {"biases": True}, {"standardize": True}])
def test_empty_rows_and_columns_get_the_fallback_and_a_warning(options):
    table = TABLE + 10
    table[7] = table[:, 3] = np.nan
    with pytest.warns(BigtraceWarning) as caught:
        result = bigtrace.complete(table, lam=1, **options)
    row, column = (str(warning.message) for warning in caught)
    assert "1 row has no values" in row and ": 7 " in row
    assert "1 column has no values" in column and ": 3 " in column
    mean = np.nanmean(table)
    if "standardize" in options:
        np.testing.assert_allclose(result[7, 4:], np.nanmean(table[:, 4:], axis=0))
        np.testing.assert_allclose(result[:, 3], mean)
        return
    model = bigtrace.fit(table, lam=1, **options)
    row_bias, col_bias = (model.row_bias, model.col_bias) if options else (0, 0)
    np.testing.assert_allclose(result[7], mean + col_bias, atol=1e-6)
    np.testing.assert_allclose(result[:, 3], mean + row_bias, atol=1e-6)


def test_clipping():
    table = np.outer(np.arange(1.0, 11), np.arange(1.0, 11))
    table[-1, -1] = np.nan
    assert bigtrace.complete(table, lam=0.01)[-1, -1] > 90
    assert bigtrace.complete(table, lam=0.01, clip=True)[-1, -1] == 90


def test_arrays_keep_their_kind(filled):
    assert bigtrace.complete(TABLE.astype(np.float32), lam=1).dtype == np.float32
    masked = bigtrace.complete(np.ma.array(TRUTH, mask=BLANK), lam=1)
    assert np.ma.isMaskedArray(masked) and not np.ma.is_masked(masked)
    np.testing.assert_array_equal(masked, filled)
    np.testing.assert_array_equal(bigtrace.complete(TABLE.tolist(), lam=1), filled)
    coded = np.nan_to_num(TABLE, nan=99)
    np.testing.assert_array_equal(bigtrace.complete(coded, lam=1, missing=99), filled)


def test_pandas_keeps_any_index(filled):
    index = pd.MultiIndex.from_arrays([["a", None] * 30, [1] * 60], names=["x", "y"])
    frame = pd.DataFrame(TABLE, index, pd.Index([1.5, 1.5, *range(18)], name="when"))
    expected = pd.DataFrame(filled, frame.index, frame.columns)
    pd.testing.assert_frame_equal(bigtrace.complete(frame, lam=1), expected, check_exact=True)


def test_columns_keep_their_types_where_they_can():
    frame = pd.DataFrame(TABLE[:, :2], columns=["single", "nullable"])
    frame = frame.astype({"single": "float32", "nullable": "Float64"})
    frame["full"], frame["note"] = np.arange(60, dtype=np.int8), "text"
    frame["gaps"] = pd.array([None, *range(1, 60)], "Int64")
    frame.index = np.arange(60)[::-1] ** 2
    with pytest.warns(BigtraceWarning, match="left as they are: 'note'"):
        result = bigtrace.complete(frame, lam=1)
        through_arrow = bigtrace.complete(pa.Table.from_pandas(frame), lam=1).to_pandas()
    assert dict(result.dtypes) == {**frame.dtypes, "gaps": np.float64}
    assert result.notna().all(axis=None) and frame["gaps"].isna().any()
    pd.testing.assert_frame_equal(through_arrow, result, check_dtype=False)


@pytest.mark.parametrize("labels", [[f"p{k}" for k in range(60)], list(range(600, 0, -10))])
@pytest.mark.parametrize(
    ("make", "back"),
    [
        (pd.DataFrame, lambda frame: frame),
        (pl.from_pandas, pl.DataFrame.to_pandas),
        (lambda frame: pl.from_pandas(frame).lazy(), lambda lazy: lazy.collect().to_pandas()),
        (pa.table, lambda table: table.to_pandas()),
        (pa.record_batch, lambda batch: batch.to_pandas()),
        (lambda frame: dd.from_pandas(frame, 3), lambda frame: frame.compute()),
    ],
)
def test_frames_keep_their_kind_and_their_column_of_names(make, back, labels, filled):
    frame = pd.DataFrame({"id": labels, **dict(zip(NAMES, TABLE.T, strict=True))})
    given = make(frame)
    result = bigtrace.complete(given, lam=1)
    assert type(result) is type(given)
    assert list(back(result)) == list(frame) and list(back(result)["id"]) == labels
    np.testing.assert_array_equal(back(result)[NAMES], filled)


def test_files(tmp_path, filled):
    source, output = tmp_path / "in.csv", tmp_path / "out.parquet"
    pd.DataFrame(TABLE, columns=NAMES).rename_axis("id").to_csv(source)
    expected = pd.DataFrame(filled, columns=NAMES).rename_axis("id").reset_index()
    pd.testing.assert_frame_equal(bigtrace.complete(source, lam=1).to_pandas(), expected)
    assert bigtrace.complete(source, output, lam=1) is None
    pd.testing.assert_frame_equal(pd.read_parquet(output), expected)


def test_a_table_that_changes_between_passes_is_refused(tmp_path):
    source = tmp_path / "in.csv"
    pd.DataFrame(TABLE, columns=NAMES).to_csv(source)

    def shorten(line):
        if line.startswith("fitting"):
            pd.DataFrame(TABLE[:30], columns=NAMES).to_csv(source)

    with pytest.raises(BigtraceError, match="changed while"):
        bigtrace.complete(source, tmp_path / "out.csv", lam=1, progress=shorten)
    assert list(tmp_path.iterdir()) == [source]


def test_an_uncertified_fit_warns():
    with pytest.warns(UncertifiedWarning, match="rank_limit"):
        bigtrace.complete(TABLE, lam=1, rank_max=1)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (np.full((3, 3), np.nan), {}, "no values"),
        (np.empty((0, 3)), {}, "no values"),
        (np.array([[1, np.inf]]), {}, "row 0, column 1: the value is infinite"),
        (pd.DataFrame({"a": [1, np.inf]}), {}, "row 2: the value in 'a' is infinite"),
        (pd.DataFrame({"a": ["x"]}), {}, "no columns of numbers"),
        (sparse.eye_array(3), {}, "is sparse"),
        (TABLE * 1e200, {"standardize": True}, "too large"),
        (TABLE, {"standardize": "no"}, "True or False"),
        (TABLE, {"lam": -1}, "lam"),
        (TABLE, {"memory": "1MB"}, "needs memory="),
    ],
)
def test_refusals(table, options, words):
    with pytest.raises(BigtraceError, match=words):
        bigtrace.complete(table, **options)
