"""The fitted regression model, and its folder."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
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
from bigtrace.model import files
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.reportable import Reportable
from bigtrace.progress import Progress, reporting

KIND = "regression"
VERSION = 1
_ARRAYS = ("U", "s", "V", "intercept", "y_mean")
_NAMES = ("x_names", "y_names")
_SCALARS = ("observations", "has_intercept", "scaled", "settings")


class RegressionEvaluation(Evaluation):
    """Errors over all responses of `count` observations, beside those of Y's training mean."""

    def describe(self) -> str:
        table = super().describe().rpartition("\n")[0]
        return f"{table}\n{self.count:,} observations"


@dataclass(eq=False, repr=False, kw_only=True)
class RegressionModel(Reportable):
    """Predicts X W + intercept, where W = U diag(s) Vᵀ is predictors × responses.

    `x_names` and `y_names` are None if the data had none, and `intercept` is zero unless one was
    fitted. Models come from `bigtrace.regress` and `bigtrace.load`.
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
    def shape(self) -> tuple[int, int]:
        return len(self.U), len(self.V)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def lam(self) -> float:
        return self.certificate.lam

    @property
    def coef(self) -> np.ndarray:
        """W, multiplied out anew each time."""
        return (self.U * self.s) @ self.V.T

    def predict(self, X: Any, *, memory: str | int | None = None, **reading: Any) -> np.ndarray:
        """A row of responses for each row of a file, table or array.

        Columns are matched by name if both X and the model have names. A vector of all the
        predictors is one observation, and gives a vector.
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
        """Measure the error on held-out observations, beside that of Y's training mean."""
        options, sums, count = ReadOptions(**reading), np.zeros((2, 2)), 0
        sides = Side("X", X, options, memory), Side("Y", Y, options, memory)
        sides[0].match(len(self.U), self.x_names, "the model")
        sides[1].match(len(self.V), self.y_names, "the model")
        with reporting(progress) as report:
            for x, y in paired(*sides):
                for line, guess in zip(sums, (self._apply(x), self.y_mean), strict=True):
                    errors = np.abs(guess - y)
                    line += np.vdot(errors, errors), errors.sum()
                count += len(y)
                report(f"evaluating: {count:,} observations")
        model, mean = ((math.sqrt(a), float(b)) for a, b in sums / (count * len(self.V)))
        return RegressionEvaluation(*model, count, 0, *mean)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's folder atomically. Only an earlier regression is ever replaced."""
        with create(path, KIND, VERSION) as writer:
            for name in _SCALARS:
                writer.attrs[name] = files.plain(getattr(self, name), strict=True)
            writer.attrs["certificate"] = files.to_record(self.certificate)
            for name in ("history", "trials"):
                writer.attrs[name] = [files.to_record(item) for item in getattr(self, name)]
            for name in _ARRAYS:
                writer.write_array(name, getattr(self, name))
            writer.attrs["named"] = [name for name in _NAMES if getattr(self, name) is not None]
            for name in writer.attrs["named"]:
                column = to_strings(getattr(self, name))
                writer.write_table(name, pa.Table.from_arrays([column], ["name"]))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the factors to an .npz file, or W and the intercept to a table."""
        from bigtrace.model.regression_tables import export

        export(self, path)

    def info(self) -> dict[str, Any]:
        """The model's shape, settings and certificate, ready for JSON."""
        chosen = [trial.validation_rmse for trial in self.trials if trial.chosen]
        return {
            "kind": KIND,
            "observations": self.observations,
            "predictors": len(self.U),
            "responses": len(self.V),
            **files.plain(asdict(self.certificate)),
            "intercept": self.has_intercept,
            "scaled": self.scaled,
            "validation_rmse": files.plain(chosen[-1]) if chosen else None,
            "settings": files.plain(dict(self.settings)),
        }

    def describe(self) -> str:
        """The same as `info`, in words."""
        proof, error = self.certificate, self.info()["validation_rmse"]
        problem = [f"λ = {self.lam:g}", "intercept" if self.has_intercept else "no intercept"]
        problem += ["loss scaled by 1/(nk)"] if self.scaled else []
        lines = [
            f"Regression of {len(self.V):,} responses on {len(self.U):,} predictors at rank "
            f"{self.rank}, fitted to {self.observations:,} observations ({', '.join(problem)}).",
            proof.explain(),
            f"Objective {proof.objective:.10g} after {proof.iterations:,} iterations "
            f"in {proof.seconds:.3g} s.",
        ]
        return "\n".join(lines if error is None else [*lines, f"Validation RMSE {error:.4g}."])

    def __repr__(self) -> str:
        (q, k), status = self.shape, self.certificate.status
        return f"<bigtrace.RegressionModel {q}×{k}, rank {self.rank}, λ={self.lam:g}, {status}>"


def _numbers(items: Any, count: int) -> bool:
    return len(items) == count and all(isinstance(item, int | float | np.number) for item in items)


def load_regression(path: str | os.PathLike[str]) -> RegressionModel:
    saved = open_container(path, KIND, VERSION)
    attrs = saved.attrs
    fields: dict[str, Any] = dict.fromkeys(_NAMES)
    fields |= {name: saved.read_table(name).column(0).to_pylist() for name in attrs["named"]}
    fields |= {name: saved.read_array(name) for name in _ARRAYS}
    fields |= {name: attrs[name] for name in _SCALARS}
    return RegressionModel(
        **fields,
        certificate=files.from_record(Certificate, attrs["certificate"]),
        history=tuple(files.from_record(Step, record) for record in attrs["history"]),
        trials=tuple(files.from_record(Trial, record) for record in attrs["trials"]),
    )
