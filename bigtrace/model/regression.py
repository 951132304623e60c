"""The fitted regression model, and its folder."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_strings
from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.io.container import create, open_container
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.observations import Side, paired
from bigtrace.io.readers.table import piece_rows
from bigtrace.io.readers.wide import DenseBlock
from bigtrace.metrics import ErrorSums
from bigtrace.model.base import FittedModel
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.records import read_fit, write_fit
from bigtrace.model.regression_tables import export
from bigtrace.progress import Progress, reporting

KIND = "regression"
VERSION = 1
_ARRAYS = ("U", "s", "V", "intercept", "y_mean")
_NAMES = ("x_names", "y_names")
_SCALARS = ("observations", "has_intercept", "scaled", "settings")


class RegressionEvaluation(Evaluation):
    """Errors over all responses of `count` observations, beside those of Y's training mean."""

    def _notes(self) -> list[str]:
        return [f"{self.count:,} observations"]


@dataclass(eq=False, repr=False, kw_only=True)
class RegressionModel(FittedModel):
    """Predicts X W + intercept. Models come from `bigtrace.regress` and `bigtrace.load`.

    Attributes
    ----------
    U, s, V : arrays
        W = U diag(s) Vᵀ, which is predictors × responses.
    intercept : (responses,) array
        It is zero unless `has_intercept`.
    y_mean : (responses,) array
        The training mean of Y, which is the baseline of `evaluate`.
    x_names, y_names : list of str or None
        The names of the predictors and responses, if the data had any.
    observations : int
        The number of training rows.
    has_intercept, scaled : bool
        Whether an intercept was fitted, and whether the loss was divided by its number of terms.
    certificate, settings, history, trials
        As in `Model`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4))
    >>> bigtrace.regress(X, X[:, :2], lam=1).coef.shape
    (4, 2)
    """

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray
    intercept: np.ndarray
    y_mean: np.ndarray
    x_names: Sequence[str] | None
    y_names: Sequence[str] | None
    observations: int
    has_intercept: bool
    scaled: bool
    certificate: Certificate
    settings: Mapping[str, Any]
    history: Sequence[Step] = ()
    trials: Sequence[Trial] = ()

    @property
    def coef(self) -> np.ndarray:
        """W, multiplied out anew each time."""
        return (self.U * self.s) @ self.V.T

    def predict(self, X: Any, *, memory: str | int | None = None, **reading: Any) -> np.ndarray:
        """Predict the responses of each row of X.

        Parameters
        ----------
        X : path, table or array
            Its columns are matched by name if both it and the model have names. A vector of all
            the predictors is one observation.
        memory : str or int, optional
            The memory budget for reading, such as "2GB".
        **reading
            How to read X. As in `ingest`: header, row_names, missing, delimiter, decimal, encoding,
            skip_lines and sheet.

        Returns
        -------
        (observations, responses) array, or a vector for one observation

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> fitted = bigtrace.regress(X[:20], X[:20, :2], lam=1)
        >>> fitted.predict(X[20:]).shape
        (10, 2)
        """
        if isinstance(X, np.ndarray | list | tuple) and self._is_one_row(X):
            return self.predict(np.asanyarray(X)[None], memory=memory, **reading)[0]
        blocks = self._predictions(Side("X", X, ReadOptions(**reading), memory))
        return np.concatenate([np.empty((0, len(self.V))), *(block.values for block in blocks)])

    def _is_one_row(self, X: Any) -> bool:
        return len(self.U) > 1 and getattr(X, "ndim", 1) == 1 and _numbers(X, len(self.U))

    def _predictions(self, X: Side) -> Iterator[DenseBlock]:
        X.match(len(self.U), self.x_names, "the model")
        for block in X:
            step = piece_rows(len(self.V))
            for at in range(0, len(block.values), step):
                labels = None if block.labels is None else block.labels[at : at + step]
                yield DenseBlock(labels, self._apply(block.values[at : at + step]))

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return (x @ self.U * self.s) @ self.V.T + self.intercept

    def evaluate(
        self,
        X: Any,
        Y: Any,
        *,
        memory: str | int | None = None,
        progress: bool | Progress = False,
        **reading: Any,
    ) -> RegressionEvaluation:
        """Measure the error on held-out observations, beside that of Y's training mean.

        Parameters
        ----------
        X, Y : path, table or array
            The predictors and the responses, with a row for each observation.
        memory : str or int, optional
            The memory budget for reading, such as "2GB".
        progress : bool or callable
            Show progress, or pass each line of it to this function.
        **reading
            How to read X and Y. As in `ingest`: header, row_names, missing, delimiter, decimal,
            encoding, skip_lines and sheet.

        Returns
        -------
        RegressionEvaluation

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> fitted = bigtrace.regress(X[:20], X[:20, :2], lam=1)
        >>> fitted.evaluate(X[20:], X[20:, :2]).count
        10
        """
        options, model, mean, count = ReadOptions(**reading), ErrorSums(), ErrorSums(), 0
        sides = Side("X", X, options, memory), Side("Y", Y, options, memory)
        sides[0].match(len(self.U), self.x_names, "the model")
        sides[1].match(len(self.V), self.y_names, "the model")
        with reporting(progress) as report:
            for x, y in paired(*sides):
                model.add(self._apply(x), y)
                mean.add(self.y_mean, y)
                count += len(y)
                report(f"evaluating: {count:,} observations")
        return RegressionEvaluation._of_errors(count, 0, model, mean)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's folder atomically. Only an earlier regression is ever replaced.

        Parameters
        ----------
        path : path or URL

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> fitted = bigtrace.regress(X[:20], X[:20, :2], lam=1)
        >>> fitted.save("regression.zarr")
        """
        with create(path, KIND, VERSION) as writer:
            write_fit(writer, self, _SCALARS, _ARRAYS)
            writer.attrs["named"] = [name for name in _NAMES if getattr(self, name) is not None]
            for name in writer.attrs["named"]:
                column = to_strings(getattr(self, name))
                writer.write_table(name, pa.Table.from_arrays([column], ["name"]))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the model for other tools.

        Parameters
        ----------
        path : path
            An .npz file gets the factors. A .csv, .tsv, .parquet or .xlsx file gets W and the
            intercept.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(30, 4))
        >>> fitted = bigtrace.regress(X[:20], X[:20, :2], lam=1)
        >>> fitted.export("coefficients.csv")
        """
        export(self, path)

    def _problem_info(self) -> dict[str, Any]:
        return {
            "kind": KIND,
            "observations": self.observations,
            "predictors": len(self.U),
            "responses": len(self.V),
            "intercept": self.has_intercept,
            "scaled": self.scaled,
        }

    def _problem_text(self) -> str:
        terms = [f"λ = {self.lam:g}", "intercept" if self.has_intercept else "no intercept"]
        terms += ["loss scaled by 1/(nk)"] if self.scaled else []
        return (
            f"Regression of {len(self.V):,} responses on {len(self.U):,} predictors at rank "
            f"{self.rank}, fitted to {self.observations:,} observations ({', '.join(terms)})."
        )


def _numbers(items: Any, count: int) -> bool:
    return len(items) == count and all(isinstance(item, int | float | np.number) for item in items)


def load_regression(path: str | os.PathLike[str]) -> RegressionModel:
    saved = open_container(path, KIND, VERSION)
    names: dict[str, Any] = dict.fromkeys(_NAMES)
    names |= {name: saved.read_table(name).column(0).to_pylist() for name in saved.attrs["named"]}
    return RegressionModel(**names, **read_fit(saved, _SCALARS, _ARRAYS))
