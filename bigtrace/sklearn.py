"""scikit-learn estimators: an imputer, and a regressor with many outputs."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bigtrace import defaults
from bigtrace.api.regress import regress
from bigtrace.errors import InputError, import_extra, warn
from bigtrace.fitting.options import Options, from_arguments
from bigtrace.fitting.problems.settings import Problem
from bigtrace.imputation.fit import fit_table, round_columns
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.solving import Runner
from bigtrace.imputation.survey import EXAMPLES, Survey, describe_empty
from bigtrace.io.readers.table import piece_rows
from bigtrace.progress import silent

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
    """Fills NaN as `bigtrace.complete` does, from a fit of the training table.

    `transform` places each row from its own values, with no refit, so a row's result does not
    depend on the rows that come with it. No column is dropped.

    Parameters
    ----------
    lam : float, optional
        The weight λ of the trace norm. Without it, held-out cells choose the model, which then
        keeps up to 400 transformed training rows for each column's correction.
    standardize : bool, default True
        Fit each column in units of its own mean and standard deviation.
    biases, weighting, bias_penalty, clip, whole, rank_max, tol, threads
        As in `bigtrace.complete`.
    random_state : int, RandomState or None, default 0
        The seed for held-out cells and random starts.

    Attributes
    ----------
    lam_, rank_, biases_, weighting_
        The settings and the rank of the convex fit.
    certificate_ : bigtrace.Certificate
        Its certificate, which does not cover the columns' corrections.
    errors_, mean_errors_ : ndarray of shape (n_features,)
        Each column's RMSE on held-out cells, and that of its mean. They are NaN with `lam`.

    Examples
    --------
    >>> from bigtrace.sklearn import TraceNormImputer
    >>> lengths = np.arange(10.0, 30.0)
    >>> imputer = TraceNormImputer().fit(np.column_stack([lengths, 2 * lengths]))
    >>> imputer.transform([[13.5, np.nan]]).round(1)
    array([[13.5, 27. ]])
    """

    # Also the values for imputers that were pickled without these attributes.
    whole = False
    _whole = np.zeros(0, int)

    def __init__(
        self,
        lam: float | None = None,
        *,
        standardize: bool = True,
        biases: bool | None = None,
        weighting: float | None = None,
        bias_penalty: float | None = None,
        clip: bool | None = None,
        whole: bool = False,
        rank_max: int | None = None,
        tol: float = defaults.TOL,
        random_state: Any = defaults.SEED,
        threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.standardize = standardize
        self.biases = biases
        self.weighting = weighting
        self.bias_penalty = bias_penalty
        self.clip = clip
        self.whole = whole
        self.rank_max = rank_max
        self.tol = tol
        self.random_state = random_state
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the observed cells.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numbers, with NaN for a blank.
        y : None
            Ignored.

        Returns
        -------
        TraceNormImputer
            This imputer.

        Examples
        --------
        >>> from bigtrace.sklearn import TraceNormImputer
        >>> TraceNormImputer(lam=1).fit([[1, 2], [2, np.nan], [3, 6]]).certificate_.status
        'optimal'
        """
        given = self.get_params()
        problem, options = from_arguments(Problem, given), Options(**_solving(self))
        settings = from_arguments(Settings, given, problem=problem, options=options)
        X = validate_data(self, X, **_WITH_BLANKS)
        blocks = list(Rows(X.astype(float, copy=False)).blocks())
        survey = Survey(blocks, X.shape[1], options.seed)
        if survey.empty_cols:
            warn(survey.describe_empty_cols(list(getattr(self, "feature_names_in_", []))))
        fit = fit_table(blocks, survey, Runner(settings, silent))
        model, self._filler, self._whole = fit.model, fit.filler, fit.whole
        unknown = np.full((2, survey.width), np.nan)
        errors = unknown if fit.cells is None else np.array(fit.cells.errors(survey.width))
        self.errors_: np.ndarray = errors[0]
        self.mean_errors_: np.ndarray = errors[1]
        self.lam_, self.rank_, self.certificate_ = model.lam, model.rank, model.certificate
        self.biases_, self.weighting_ = model.bias_penalty is not None, model.weighting
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Fill the blanks of any rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Numbers, with NaN for a blank.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            A copy of X with its NaN filled.

        Examples
        --------
        >>> from bigtrace.sklearn import TraceNormImputer
        >>> imputer = TraceNormImputer(lam=0.01).fit([[1, 2], [2, 4], [3, 6]])
        >>> imputer.transform([[2.5, np.nan]]).round(1)
        array([[2.5, 5. ]])
        """
        check_is_fitted(self, "certificate_")
        X = validate_data(self, X, reset=False, copy=True, **_WITH_BLANKS)
        gaps, step = np.flatnonzero(np.isnan(X).any(axis=1)), piece_rows(X.shape[1])
        if len(empty := np.flatnonzero(~self._filler.usable(X).any(axis=1))):
            warn(describe_empty("row", len(empty), list(map(str, empty[:EXAMPLES])), False))
        for start in range(0, len(gaps), step):
            rows = gaps[start : start + step]
            filled = self._filler.fill_new(X[rows])
            round_columns(filled, self._whole)
            X[rows] = np.where(np.isnan(X[rows]), filled, X[rows])
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class TraceNormRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimises ‖Y − XW − b‖² + lam ‖W‖_*, so that the outputs share a few directions.

    Parameters
    ----------
    lam : float, optional
        The weight λ of the trace norm. Without it, a fifth of the rows choose it and then go back.
    fit_intercept : bool, default True
        Whether to fit b.
    rank_max, tol, threads
        As in `bigtrace.regress`.
    random_state : int, RandomState or None, default 0
        The seed for held-out rows and random starts.

    Attributes
    ----------
    coef_ : ndarray of shape (n_outputs, n_features)
        Wᵀ, as in `Ridge`. It is a vector if y was one.
    intercept_ : ndarray of shape (n_outputs,)
    lam_, rank_, certificate_
        The λ, the rank and the certificate of the fit.

    Examples
    --------
    >>> from bigtrace.sklearn import TraceNormRegressor
    >>> X = np.random.default_rng(0).normal(size=(50, 4))
    >>> TraceNormRegressor(lam=1).fit(X, np.outer(X[:, 0], [1, 2, 3])).rank_
    1
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        fit_intercept: bool = True,
        rank_max: int | None = None,
        tol: float = defaults.TOL,
        random_state: Any = defaults.SEED,
        threads: int | None = None,
    ) -> None:
        self.lam = lam
        self.fit_intercept = fit_intercept
        self.rank_max = rank_max
        self.tol = tol
        self.random_state = random_state
        self.threads = threads

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the coefficients.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples, n_outputs) or (n_samples,)

        Returns
        -------
        TraceNormRegressor
            This regressor.

        Examples
        --------
        >>> from bigtrace.sklearn import TraceNormRegressor
        >>> TraceNormRegressor(lam=0.01).fit([[1], [2], [3]], [2, 4, 6]).coef_.round(1)
        array([2.])
        """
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
        """Predict the outputs.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_outputs) or (n_samples,)

        Examples
        --------
        >>> from bigtrace.sklearn import TraceNormRegressor
        >>> TraceNormRegressor(lam=0.01).fit([[1], [2], [3]], [2, 4, 6]).predict([[4]]).round(1)
        array([8.])
        """
        check_is_fitted(self, "certificate_")
        return validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_


def _solving(estimator: TraceNormImputer | TraceNormRegressor) -> dict[str, Any]:
    seed = estimator.random_state
    if not isinstance(seed, Integral):
        seed = check_random_state(seed).randint(2**31 - 1)
    shared = {name: getattr(estimator, name) for name in ("rank_max", "tol", "threads")}
    return {**shared, "seed": int(seed)}
