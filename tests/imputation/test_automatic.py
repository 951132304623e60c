"""What `complete` chooses with no settings, judged on cells that it was not given."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine
from sklearn.impute import KNNImputer

import bigtrace
from bigtrace import BigtraceWarning
from bigtrace.imputation import fit
from bigtrace.sklearn import TraceNormImputer


def hide(truth, seed=0):
    """Hide a fifth of the cells, but never a whole row."""
    blank = np.random.default_rng(seed).random(truth.shape) < 0.2
    blank[blank.all(axis=1)] = False
    return np.where(blank, np.nan, truth), blank


def error(filled, truth, blank):
    return np.sqrt(np.mean(((filled - truth) / truth.std(axis=0))[blank] ** 2))


RNG = np.random.default_rng(1)
SIZE = RNG.normal(size=(500, 1)) + 0.3 * RNG.normal(size=(500, 5))
# Height, mass, a share, an income and a count.
TRUTH = np.c_[
    SIZE[:, :3] * [9, 12, 0.1] + [170, 70, 0.5],
    np.exp(10 + SIZE[:, 3]),
    np.rint(np.exp(SIZE[:, 4])),
]
TABLE, BLANK = hide(TRUTH)


@pytest.fixture(scope="module")
def result():
    return bigtrace.complete(TABLE, interval=0.9, return_summary=True)


def test_a_real_table_is_filled_better_than_by_neighbours():
    truth = load_wine().data
    table, blank = hide(truth)
    scale = truth.std(axis=0)
    neighbours = KNNImputer().fit_transform(table / scale) * scale
    assert error(bigtrace.complete(table), truth, blank) < error(neighbours, truth, blank)


def test_fills_keep_to_their_columns_and_skewed_ones_are_transformed(result):
    (filled, _, _), summary = result
    np.testing.assert_array_equal(filled[~BLANK], TRUTH[~BLANK])
    assert (filled >= np.nanmin(TABLE, 0)).all() and (filled <= np.nanmax(TABLE, 0)).all()
    assert ["fitted as" in column.treatment for column in summary.columns] == [0, 0, 0, 1, 1]
    assert summary.certificate.optimal and error(filled, TRUTH, BLANK) < 0.55


def test_the_reported_errors_are_those_of_the_fills(result):
    (filled, _, _), summary = result
    for col, column in enumerate(summary.columns[:3]):
        misses = (filled - TRUTH)[BLANK[:, col], col]
        assert column.error == pytest.approx(np.sqrt(np.mean(misses**2)), rel=0.25)
        assert column.mean_error == pytest.approx(np.nanstd(TABLE[:, col]), rel=0.01)


def test_intervals_cover_and_lean_with_the_skew(result):
    (filled, low, high), _ = result
    assert 0.87 < ((low <= TRUTH) & (high >= TRUTH))[BLANK].mean() < 0.93
    assert low[:, 3:].min() > -1 and (high - filled)[:, 3].sum() > (filled - low)[:, 3].sum()


def test_intervals_with_an_explicit_lam():
    _, low, high = bigtrace.complete(TABLE, lam=10, standardize=True, interval=0.9)
    assert 0.85 < ((low <= TRUTH) & (high >= TRUTH))[BLANK].mean() < 0.96


def test_units_and_threads_change_nothing(result):
    units = np.array([1e-6, 1, 1e9, 0.01, 3])
    filled = bigtrace.complete(TABLE * units, threads=2) / units
    assert error(filled, result[0][0], BLANK) < 0.01


def test_the_imputer_fills_as_complete_does(result):
    imputer = TraceNormImputer().fit(TABLE)
    np.testing.assert_allclose(imputer.transform(TABLE), result[0][0])
    assert imputer.errors_.tolist() == [column.error for column in result[1].columns]


def test_whole_numbers_stay_whole():
    frame = pd.DataFrame(TABLE[:100]).astype({4: "Int16"})
    filled = bigtrace.complete(frame, whole=True)
    assert filled[4].dtype == "Int16" and filled.notna().all(axis=None)
    imputed = TraceNormImputer(whole=True).fit_transform(TABLE[:100])
    np.testing.assert_allclose(imputed, filled.to_numpy(float))
    assert (imputed[:, 0] % 1).all()


def test_a_curve_is_followed_by_the_correction():
    x = np.random.default_rng(0).uniform(-2, 2, 200)
    table = np.c_[x, np.where(np.arange(200) % 5, np.cos(2 * x), np.nan)]
    filled, summary = bigtrace.complete(table, return_summary=True)
    np.testing.assert_allclose(filled[:, 1], np.cos(2 * x), atol=0.15)
    assert "corrected" in summary.columns[1].treatment
    assert "certificate does not cover" in str(summary)


@pytest.mark.parametrize("levels", [3, 60])
def test_categories_help(levels):
    rng = np.random.default_rng(0)
    group = rng.integers(levels, size=400)
    truth = np.linspace(0, 10, levels)[group] + 0.3 * rng.normal(size=400)
    blank = np.arange(400) % 8 == 0
    frame = pd.DataFrame({"x": rng.normal(size=400), "y": np.where(blank, np.nan, truth)})
    filled = bigtrace.complete(frame.assign(shop=[f"s{k}" for k in group]))
    assert np.std((filled["y"] - truth)[blank]) < 0.3 * truth.std()


def test_a_column_of_noise_is_warned_of():
    noise = np.where(BLANK[:200, 0], np.nan, np.random.default_rng(5).normal(size=200))
    with pytest.warns(BigtraceWarning, match="column's mean in 'column 4', so"):
        filled = bigtrace.complete(np.c_[TRUTH[:200, :3], noise])
    assert filled[np.isnan(noise), 3].std() < 0.2


@pytest.mark.parametrize("units", [np.ones(30), np.logspace(0, 5, 30)])
def test_a_table_too_wide_for_a_covariance(units, monkeypatch):
    monkeypatch.setattr(fit, "MAX_COVARIANCE_COLUMNS", 10)
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 1)) * rng.choice([-1, 1], 30) + 0.2 * rng.normal(size=(60, 30))
    table, blank = hide(truth * units)
    filled, summary = bigtrace.complete(table, return_summary=True)
    assert error(filled, truth * units, blank) < 0.35
    assert summary.info["standardized"] or units.max() == 1


def test_the_imputer_on_a_sparse_wide_table():
    rng = np.random.default_rng(0)
    truth = 3 + np.outer(rng.normal(size=90), rng.normal(size=50)) + 0.1 * rng.normal(size=(90, 50))
    blank = rng.random(truth.shape) < 0.72
    table = np.where(blank, np.nan, truth)
    filled = TraceNormImputer().fit(table[:70]).transform(table[70:])
    assert np.std((filled - truth[70:])[blank[70:]]) < 0.6 * truth.std()
