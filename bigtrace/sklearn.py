"""scikit-learn estimators: an imputer, and a regressor with many outputs."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bigtrace.api.regress import regress
from bigtrace.errors import InputError, import_extra, warn
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.imputation.filling import Settings, fit_table
from bigtrace.imputation.survey import EXAMPLES, Survey, describe_empty
from bigtrace.io.readers import read_dense
from bigtrace.io.readers.table import piece_rows

if not TYPE_CHECKING:
    import_extra("sklearn", "sklearn")

from sklearn.base import (
    BaseEstimator,
    MultiOutputMixin,
    OneToOneFeatureMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

__all__ = ["TraceNormImputer", "TraceNormRegressor"]

_WITH_BLANKS = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}


class TraceNormImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills NaN from a certified low-rank fit of the training table.

    `transform` places each row from its own values, with no refit, so a row's result does not
    depend on the rows that come with it. No column is dropped.

    The parameters are those of `bigtrace.complete`, with `random_state` for its `seed`. Features
    seldom share a unit, so `standardize` is on. Without `lam`, held-out cells choose it, and
    `biases` and `weighting` unless they are given.

    A fit sets `lam_`, `rank_`, `biases_`, `weighting_` and `certificate_`.
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        standardize: bool = True,
        biases: bool | None = None,
        weighting: float | None = None,
        bias_penalty: float = DEFAULT_BIAS_PENALTY,
        clip: bool | None = None,
        rank_max: int | None = None,
        tol: float = 1e-5,
        random_state: Any = 0,
        threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.standardize = standardize
        self.biases = biases
        self.weighting = weighting
        self.bias_penalty = bias_penalty
        self.clip = clip
        self.rank_max = rank_max
        self.tol = tol
        self.random_state = random_state
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the observed cells of X. `y` is ignored."""
        problem = Problem(
            biases=self.biases, weighting=self.weighting, bias_penalty=self.bias_penalty
        )
        settings = Settings(
            self.lam, self.standardize, self.clip, problem, Options(**_solving(self))
        )
        stream = read_dense(validate_data(self, X, **_WITH_BLANKS), allow_missing=True)
        survey = Survey(stream, stream.width)
        if survey.empty_cols:
            warn(survey.gaps(list(getattr(self, "feature_names_in_", [])))[-1])
        model, self._filler = fit_table(stream, survey, settings, False)
        self.lam_, self.rank_, self.certificate_ = model.lam, model.rank, model.certificate
        self.biases_, self.weighting_ = model.bias_penalty is not None, model.weighting
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of X with its NaN filled."""
        check_is_fitted(self, "certificate_")
        X = validate_data(self, X, reset=False, copy=True, **_WITH_BLANKS)
        gaps, step = np.flatnonzero(np.isnan(X).any(axis=1)), piece_rows(X.shape[1])
        if len(empty := np.flatnonzero(~self._filler.usable(X).any(axis=1))):
            warn(describe_empty("row", len(empty), list(map(str, empty[:EXAMPLES])), False))
        for start in range(0, len(gaps), step):
            rows = gaps[start : start + step]
            X[rows] = self._filler.fill_new(X[rows])
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class TraceNormRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimises ‖Y − XW − b‖² + lam ‖W‖_*, so that the outputs share a few directions.

    Without `lam`, a fifth of the rows choose it and then go back in. The other parameters are
    those of `bigtrace.regress`, with `fit_intercept` and `random_state` for `intercept` and `seed`.

    A fit sets `coef_` (outputs × features, as in `Ridge`), `intercept_`, `lam_`, `rank_` and
    `certificate_`.
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        fit_intercept: bool = True,
        rank_max: int | None = None,
        tol: float = 1e-5,
        random_state: Any = 0,
        threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.fit_intercept = fit_intercept
        self.rank_max = rank_max
        self.tol = tol
        self.random_state = random_state
        self.threads = threads

    def fit(self, X: Any, y: Any) -> Self:
        """Fit y, which has a column for each output or is a single vector."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True)
        if self.lam is None and len(X) == 1:
            raise InputError("λ cannot be chosen from 1 sample; give lam")
        Y = y.reshape(len(y), -1)
        model = regress(X, Y, lam=self.lam, intercept=self.fit_intercept, **_solving(self))
        outputs = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_ = model.coef.T[outputs], model.intercept[outputs]
        self.lam_, self.rank_, self.certificate_ = model.lam, model.rank, model.certificate
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "certificate_")
        return validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_


def _solving(estimator: TraceNormImputer | TraceNormRegressor) -> dict[str, Any]:
    seed = estimator.random_state
    if not isinstance(seed, Integral):
        seed = check_random_state(seed).randint(2**31 - 1)
    shared = {name: getattr(estimator, name) for name in ("rank_max", "tol", "threads")}
    return {**shared, "seed": int(seed)}
