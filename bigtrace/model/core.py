"""What a completion model holds, and what it derives from that. `Model` adds the user's methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.ids import IdMap
from bigtrace.model import held_out
from bigtrace.model.base import FittedModel
from bigtrace.model.candidates import Side
from bigtrace.model.described import FeatureMap
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.features import SideFeatures
from bigtrace.model.predictor import Predictor
from bigtrace.model.scoring import Columns, Scorer
from bigtrace.model.seen import Entries, Seen
from bigtrace.model.similar import Neighbours
from bigtrace.model.training import Training
from bigtrace.objectives.confidence import Confidence
from bigtrace.spelling import option


class ModelCore(Predictor, FittedModel):
    """The arrays and settings of a `Model`, whose docstring describes them."""

    # A model that an earlier release pickled lacks these.
    row_features: SideFeatures | None = None
    col_features: SideFeatures | None = None
    unobserved_weight: float = 0.0
    confidence: Confidence | None = None
    chosen: Mapping[str, Any] = {}
    validation: Evaluation | None = None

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
        confidence: Confidence | None = None,
        column_names: Mapping[str, str] | None = None,
    ) -> None:
        self.U, self.s, self.V = (np.ascontiguousarray(array, float) for array in (U, s, V))
        self.row_map, self.col_map = row_map, col_map
        self.certificate, self.history, self.trials = certificate, tuple(history), tuple(trials)
        self.mean, self.row_bias, self.col_bias = float(mean), row_bias, col_bias
        self.bias_penalty = None if bias_penalty is None else float(bias_penalty)
        self.weighting, self.loss = float(weighting), loss
        self.settings: dict[str, Any] = dict(settings or {})
        self.row_features, self.col_features = row_features, col_features
        self.unobserved_weight, self.confidence = float(unobserved_weight or 0), confidence
        self.row_counts = np.asarray(row_counts, np.int64)
        self.col_counts = np.asarray(col_counts, np.int64)
        self.value_range = float(value_range[0]), float(value_range[1])
        self.data_mean = float(data_mean)
        self.column_names = dict(_column_names(seen) if column_names is None else column_names)
        self.chosen = {}
        counts = self.row_counts, self.col_counts
        self._training = Training(row_map, col_map, *counts, self.value_range, self.data_mean, seen)
        # The folder that the seen entries are read from, for a loaded model.
        self._folder: str | None = None

    @property
    def implicit(self) -> bool:
        """Whether the model was fitted to choices, such as clicks, and not to values."""
        return self.unobserved_weight > 0

    def problem_settings(self) -> dict[str, Any]:
        """The keywords of `bigtrace.fit`, apart from `lam`, that pose this model's problem.

        Returns
        -------
        dict

        Examples
        --------
        >>> bigtrace.fit(store, lam=5, biases=True).problem_settings()["bias_penalty"]
        5.0
        """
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
            unobserved_weight=self.unobserved_weight,
        )
        bias = np.zeros(rows) if self.row_bias is None else self.row_bias
        return Scorer(columns, self.U, root, bias, self.row_counts)

    @cached_property
    def _row_features(self) -> FeatureMap:
        return FeatureMap(self._row_side(), self.row_features, self.rank, self.weighting)

    @cached_property
    def _col_features(self) -> FeatureMap:
        return FeatureMap(self._col_side(), self.col_features, self.rank, self.weighting)

    @cached_property
    def _row_neighbours(self) -> Neighbours:
        return Neighbours(self._row_side(), self.U * np.sqrt(self.s))

    @cached_property
    def _col_neighbours(self) -> Neighbours:
        return Neighbours(self._col_side(), self._scorer.columns.factors)

    def _forget_derived(self) -> None:
        """Drop everything that was computed from the arrays, before they change."""
        for name, member in vars(ModelCore).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _row_side(self) -> Side:
        header = self.column_names.get("row")
        return Side(name="row", id_map=self.row_map, counts=self.row_counts, header=header)

    def _seen(self) -> Seen | None:
        return self._training.seen_rows()

    def _baseline(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self._training.baseline_biases()

    def _detach(self) -> None:
        """Copy what is needed from the store or folder behind the model, which may then go."""
        self._training.detach()
        self._folder = None

    def _use_held_out(self, entries: held_out.HeldOut) -> None:
        """Keep the errors and the intervals that an automatic fit's held-out entries give."""
        if self.implicit or not len(entries.values):
            return
        columns = self._scorer.columns
        entries = replace(entries, predictions=columns.clipped(entries.predictions, None))
        self.validation = held_out.validate(self._training, entries)
        if columns.predicts_values:
            self.calibration = held_out.calibrate(self._scorer, entries, refitted=True)

    def _problem_info(self) -> dict[str, Any]:
        return {
            "kind": "model",
            "rows": self.shape[0],
            "cols": self.shape[1],
            "entries": int(self.row_counts.sum()),
            "loss": self.loss,
            "biases": self.bias_penalty is not None,
            "bias_penalty": self.bias_penalty,
            "weighting": self.weighting,
            "data_mean": self.data_mean,
            "value_range": list(self.value_range),
            "implicit": self.implicit,
            "unobserved_weight": self.unobserved_weight,
            "row_features": self.row_features and self.row_features.info(),
            "col_features": self.col_features and self.col_features.info(),
            "chosen": dict(self.chosen),
            "column_names": dict(self.column_names),
            "validation": self.validation and self.validation.info(),
            "calibrated": self.calibration is not None,
        }

    def _problem_text(self) -> str:
        terms = [f"λ = {self.lam:g}", f"{self.loss} loss"]
        if self.implicit:
            terms[1] = f"implicit with unobserved weight {self.unobserved_weight:g}"
        terms += ["biases"] if self.bias_penalty is not None else []
        terms += [f"weighting {self.weighting:g}"] if self.weighting else []
        for noun, features in (("row", self.row_features), ("column", self.col_features)):
            terms += [f"{features.matrix.shape[1]} {noun} features"] if features else []
        return (
            f"Model of {self.shape[0]:,} rows × {self.shape[1]:,} columns at rank {self.rank}, "
            f"fitted to {self.row_counts.sum():,} entries ({', '.join(terms)})."
        )

    def _explanation(self, *, resumable: bool = False) -> str:
        certificate = self.certificate
        if not self.implicit or certificate.status != "rank_limit":
            return super()._explanation(resumable=resumable)
        facts = (
            f"Not certified (rank_limit): the optimum at λ = {self.lam:g} needs a rank above "
            f"{self.rank}, and the relative duality gap is {certificate.relative_gap:.2g}."
        )
        if self.chosen:
            return (
                f"{facts} This is usual for sparse implicit feedback. The model was kept because "
                "it ranked held-out entries better than any that could be certified."
            )
        return (
            f"{facts} On implicit feedback such a model may still rank well. For a certificate, "
            f"try a larger {option('lam')} or {option('rank_max')}."
        )

    def _validation_text(self) -> list[str]:
        lines, figures = super()._validation_text(), self.validation
        if figures is not None and figures.top is not None:
            lines.append(
                f"Validation recall@{figures.top} {figures.recall:.3f}, "
                f"where the most popular columns have {figures.popularity_recall:.3f}."
            )
        return lines + ([self.calibration.describe()] if self.calibration else [])


def _column_names(store: Any) -> dict[str, str]:
    """The headers that a store's source had over its row ids, column ids and values."""
    columns = store.info()["source"].get("columns") if hasattr(store, "info") else None
    named = {role: (columns or {}).get(role) for role in ("row", "col", "value")}
    return {role: name for role, name in named.items() if isinstance(name, str)}
