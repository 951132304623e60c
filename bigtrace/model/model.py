"""The fitted completion model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.errors import InputError
from bigtrace.ids import IdMap
from bigtrace.model import files, held_out, lookup
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.features import SideFeatures
from bigtrace.model.foldin import NewRow, NewRows, check_columns, read_new_rows
from bigtrace.model.intervals import Calibration
from bigtrace.model.predictor import Predictor
from bigtrace.model.reportable import Reportable
from bigtrace.model.scoring import Columns, Scorer
from bigtrace.model.seen import Entries, Seen
from bigtrace.model.training import Training
from bigtrace.progress import Progress, reporting
from bigtrace.store.tables import table_of


class Model(Predictor, Reportable):
    """Predicts mean + row_bias[i] + col_bias[j] + X[i, j], where X = U diag(s) Vᵀ.

    Rows of U and V follow `row_ids` and `col_ids`. Under weighting, s is the spectrum of
    R^½ X C^½, and it is R^½ U and C^½ V that are orthonormal. Models come from `bigtrace.fit`
    and `bigtrace.load`.
    """

    def __init__(
        self,
        *,
        U: np.ndarray,
        s: np.ndarray,
        V: np.ndarray,
        row_map: IdMap,
        col_map: IdMap,
        certificate: Certificate,
        row_counts: np.ndarray,
        col_counts: np.ndarray,
        value_range: tuple[float, float],
        data_mean: float,
        history: Sequence[Step] = (),
        trials: Sequence[Trial] = (),
        mean: float = 0.0,
        row_bias: np.ndarray | None = None,
        col_bias: np.ndarray | None = None,
        bias_penalty: float | None = None,
        weighting: float = 0.0,
        seen: Entries | None = None,
        loss: str = "squared",
        settings: Mapping[str, Any] | None = None,
        row_features: SideFeatures | None = None,
        col_features: SideFeatures | None = None,
        unobserved_weight: float | None = None,
        confidence: Any = None,
        column_names: Mapping[str, str] | None = None,
    ) -> None:
        self.row_features, self.col_features = row_features, col_features
        self.unobserved_weight, self.confidence = float(unobserved_weight or 0), confidence
        self.column_names = dict(_column_names(seen) if column_names is None else column_names)
        self.chosen: dict[str, Any] = {}
        self.validation: Evaluation | None = None
        self.calibration: Calibration | None = None
        self.U, self.s, self.V = (np.ascontiguousarray(array, float) for array in (U, s, V))
        self.row_map, self.col_map = row_map, col_map
        self.certificate, self.history, self.trials = certificate, tuple(history), tuple(trials)
        self.mean, self.row_bias, self.col_bias = float(mean), row_bias, col_bias
        self.bias_penalty = None if bias_penalty is None else float(bias_penalty)
        self.weighting, self.loss, self.settings = float(weighting), loss, dict(settings or {})
        self.row_counts = np.asarray(row_counts, np.int64)
        self.col_counts = np.asarray(col_counts, np.int64)
        self.value_range = float(value_range[0]), float(value_range[1])
        self.data_mean = float(data_mean)
        counts = self.row_counts, self.col_counts
        self._training = Training(row_map, col_map, *counts, self.value_range, self.data_mean, seen)
        # The folder that the seen entries are read from, for a loaded model.
        self._folder: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_map), len(self.col_map)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def lam(self) -> float:
        return self.certificate.lam

    @property
    def implicit(self) -> bool:
        return self.unobserved_weight > 0

    def problem_settings(self) -> dict[str, Any]:
        """The keywords of `bigtrace.fit`, apart from `lam`, that pose this model's problem."""
        settings: dict[str, Any] = {"weighting": self.weighting}
        if self.implicit:
            settings |= {"implicit": True, "unobserved_weight": self.unobserved_weight}
        else:
            settings["biases"] = self.bias_penalty is not None
        if self.bias_penalty is not None:
            settings["bias_penalty"] = self.bias_penalty
        settings |= self.settings.get("problem", {})
        if self.loss != "squared":
            settings["loss"] = self._scorer.columns.custom_loss or self.loss
        return settings

    def _use_held_out(self, entries: held_out.HeldOut) -> None:
        """Keep the errors and the intervals that an automatic fit's held-out entries give."""
        if self.implicit or not len(entries.values):
            return
        columns = self._scorer.columns
        entries = replace(entries, predictions=columns.clipped(entries.predictions, None))
        self.validation = held_out.validate(self._training, entries)
        if columns.predicts_values:
            self.calibration = held_out.calibrate(self._scorer, entries, refitted=True)

    @cached_property
    def _scorer(self) -> Scorer:
        root, (rows, cols) = np.sqrt(self.s), self.shape
        columns = Columns(
            training=self._training,
            factors=self.V * root,
            bias=np.zeros(cols) if self.col_bias is None else self.col_bias,
            mean=self.mean,
            lam=self.lam,
            bias_penalty=self.bias_penalty,
            weighting=self.weighting,
            loss=self.loss,
        )
        bias = np.zeros(rows) if self.row_bias is None else self.row_bias
        return Scorer(columns, self.U, root, bias, self.row_counts)

    def _seen(self) -> Seen | None:
        return self._training.seen_rows()

    def _baseline(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._training.baseline_biases()

    def _detach(self) -> None:
        """Copy what is needed from the store or folder behind the model, which may then go."""
        self._training.detach()
        self._folder = None

    def similar(self, col_id: Any, top: int = 10) -> pa.Table:
        """The columns whose factors are nearest by cosine, as a table of rank, col, similarity.

        The table is empty for a column whose factor is zero, as all are at rank 0.
        """
        top = lookup.check_top(top)
        if not lookup.is_one(col_id):
            raise InputError("similar takes one column id")
        position = lookup.find(self.col_map, col_id)
        if position[0] < 0:
            raise InputError(
                f"the model does not know the column id {col_id!r}; "
                f"its column ids look like {lookup.first_id(self.col_map)!r}"
            )
        columns = self._scorer.columns
        direction = columns.directions[position]
        best, cosines = columns.neighbours.top(direction, top, [position])
        filled = (cosines > -np.inf) & direction.any()
        return table_of(
            rank=np.arange(1, filled.sum() + 1),
            col=self.col_map.take(best[filled]),
            similarity=cosines[filled].clip(-1, 1),
        )

    def fold_in(self, col_ids: Any, values: Any, *, weights: Any = None) -> NewRow:
        """Place one new row from its entries. A NaN value or a zero weight means unobserved."""
        cols = lookup.find(self.col_map, col_ids)
        check_columns(self.col_map, cols)
        return NewRow(self._scorer.columns, cols, values, weights)

    def fold_in_rows(
        self,
        source: Any,
        *,
        memory: str | int | None = None,
        progress: bool | Progress = False,
        **options: Any,
    ) -> NewRows:
        """Place every row of a file, table, matrix or store. `options` are `ingest`'s."""
        from bigtrace.io.readers import ReadOptions
        from bigtrace.store.budget import Budget
        from bigtrace.store.sources import open_entries

        budget = Budget(memory)
        stream = open_entries(source, ReadOptions(**options), budget.total)
        with reporting(progress) as report:
            return read_new_rows(self._scorer.columns, stream, budget, report)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model's folder atomically. Only an earlier model is ever replaced."""
        files.save_model(self, path)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the factors and ids as an .npz file that numpy loads without pickle."""
        files.export_factors(self, path)

    def info(self) -> dict[str, Any]:
        """The model's shape, settings and certificate, ready for JSON."""
        chosen = [trial.validation_rmse for trial in self.trials if trial.chosen]
        return {
            "kind": "model",
            "rows": self.shape[0],
            "cols": self.shape[1],
            "entries": int(self.row_counts.sum()),
            **files.plain(asdict(self.certificate)),
            "loss": self.loss,
            "biases": self.bias_penalty is not None,
            "bias_penalty": self.bias_penalty,
            "weighting": self.weighting,
            "data_mean": self.data_mean,
            "value_range": list(self.value_range),
            "validation_rmse": files.plain(chosen[-1]) if chosen else None,
            "settings": files.plain(self.settings),
            "implicit": self.implicit,
            "unobserved_weight": self.unobserved_weight,
            "row_features": self.row_features and self.row_features.info(),
            "col_features": self.col_features and self.col_features.info(),
            "chosen": files.plain(self.chosen),
            "column_names": dict(self.column_names),
            "validation": self.validation and self.validation.info(),
            "calibrated": self.calibration is not None,
        }

    def describe(self) -> str:
        """The same as `info`, in words."""
        info, proof = self.info(), self.certificate
        problem = [f"λ = {self.lam:g}", f"{self.loss} loss"]
        problem += ["biases"] if info["biases"] else []
        problem += [f"weighting {self.weighting:g}"] if self.weighting else []
        lines = [
            f"Model of {info['rows']:,} rows × {info['cols']:,} columns at rank {self.rank}, "
            f"fitted to {info['entries']:,} entries ({', '.join(problem)}).",
            proof.explain(),
            f"Objective {proof.objective:.10g} after {proof.iterations:,} iterations "
            f"in {proof.seconds:.3g} s.",
        ]
        if info["validation_rmse"] is not None:
            lines.append(f"Validation RMSE {info['validation_rmse']:.4g}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        (rows, cols), status = self.shape, self.certificate.status
        return f"<bigtrace.Model {rows}×{cols}, rank {self.rank}, λ={self.lam:g}, {status}>"


def _column_names(store: Any) -> dict[str, str]:
    """The headers that a store's source had over its row ids, column ids and values."""
    columns = store.info()["source"].get("columns") if hasattr(store, "info") else None
    named = {role: (columns or {}).get(role) for role in ("row", "col", "value")}
    return {role: name for role, name in named.items() if isinstance(name, str)}
