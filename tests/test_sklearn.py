import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import bigtrace
from bigtrace import BigtraceWarning
from bigtrace.sklearn import TraceNormImputer, TraceNormRegressor

RNG = np.random.default_rng(0)
HIDDEN = RNG.normal(size=(120, 2))
TRUTH = (HIDDEN @ RNG.normal(size=(2, 12)) + 0.05 * RNG.normal(size=(120, 12)) + 3) * np.logspace(
    0, 3, 12
)
X = np.where(RNG.random(TRUTH.shape) < 0.2, np.nan, TRUTH)
Y = HIDDEN @ RNG.normal(size=(2, 5)) + 7 + 0.1 * RNG.normal(size=(120, 5))


@pytest.mark.filterwarnings("ignore:λ is chosen on only:bigtrace.BigtraceWarning")
@pytest.mark.filterwarnings("ignore:.* no values and:bigtrace.BigtraceWarning")
@parametrize_with_checks([TraceNormImputer(), TraceNormRegressor()])
def test_the_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", [{}, {"biases": True, "weighting": 1}])
def test_training_rows_are_filled_as_by_complete(options):
    expected = bigtrace.complete(X, lam=2, standardize=True, tol=1e-9, **options)
    filled = TraceNormImputer(2, tol=1e-9, **options).fit_transform(X)
    np.testing.assert_allclose(filled, expected, atol=1e-3, rtol=1e-4)


def test_new_rows_are_filled_from_their_own_values():
    imputer, new = TraceNormImputer().fit(X[:80]), X[80:].copy()
    filled, blank = imputer.transform(new), np.isnan(new)
    np.testing.assert_array_equal(new, X[80:])
    np.testing.assert_array_equal(filled[~blank], new[~blank])
    by_mean = SimpleImputer().fit(X[:80]).transform(new)
    ours, theirs = (np.linalg.norm((f - TRUTH[80:]) / TRUTH.std(0)) for f in (filled, by_mean))
    assert ours < 0.2 * theirs
    alone = np.vstack([imputer.transform(row[None]) for row in new])
    np.testing.assert_allclose(alone, filled)
    assert imputer.certificate_.optimal and imputer.rank_ >= 2


def test_the_imputer_pickles_without_its_training_cells():
    imputer = TraceNormImputer(2, standardize=False).fit(X)
    saved = pickle.dumps(imputer)
    assert X[0][~np.isnan(X[0])][0].tobytes() not in saved
    np.testing.assert_array_equal(pickle.loads(saved).transform(X), imputer.transform(X))


def test_empty_rows_and_columns_are_kept_and_reported():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(c=np.nan)
    with pytest.warns(BigtraceWarning, match="1 column has no values.*'c'"):
        imputer = TraceNormImputer(2).set_output(transform="pandas").fit(frame)
    with pytest.warns(BigtraceWarning, match="1 row has no values"):
        filled = imputer.transform(frame[5:6] * np.nan)
    pd.testing.assert_series_equal(
        filled.loc[5], frame.mean().fillna(np.nanmean(frame)), check_names=False
    )


@pytest.mark.parametrize("intercept", [False, True])
def test_the_regressor_shrinks_singular_values_on_orthonormal_features(intercept):
    features = np.linalg.qr(TRUTH - TRUTH.mean(axis=0))[0]
    left, sigma, right = np.linalg.svd(features.T @ Y, full_matrices=False)
    regressor = TraceNormRegressor(4, fit_intercept=intercept, tol=1e-10).fit(features, Y)
    assert regressor.rank_ == 2
    np.testing.assert_allclose(regressor.coef_.T, left * (sigma - 2).clip(0) @ right, atol=1e-3)
    np.testing.assert_allclose(regressor.intercept_, intercept * Y.mean(axis=0))


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(TraceNormImputer(), TraceNormRegressor())
    grid = {"tracenormimputer__lam": [1, 1e3], "tracenormregressor__lam": [100, 1e9]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, Y)
    assert search.best_params_ == {"tracenormimputer__lam": 1, "tracenormregressor__lam": 100}
    assert search.best_score_ > 0.9
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_a_missing_extra_names_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "bigtrace.sklearn")
    with pytest.raises(ImportError, match=r'pip install "\.\[sklearn\]"'):
        importlib.import_module("bigtrace.sklearn")
