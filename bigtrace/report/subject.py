"""One view of the things that can be reported on: a model, a regression or a path."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bigtrace.certificate import Trial
from bigtrace.errors import InputError
from bigtrace.model import Model, PathResult
from bigtrace.model.evaluation import Evaluation

# The fields of a trial, other than λ, that say which problem it solved, and their names in words.
SETTINGS = {
    "biases": "biases",
    "bias_penalty": "bias penalty",
    "weighting": "weighting",
    "pattern": "pattern",
    "reweight": "reweight",
    "feature_weight": "feature weight",
    "unobserved_weight": "unobserved weight",
    "confidence": "confidence",
}


@dataclass(frozen=True)
class Metric:
    """The held-out figure by which trials are compared."""

    name: str
    of: Callable[[Trial], float | None]
    higher_is_better: bool


RMSE = Metric("RMSE", lambda trial: trial.validation_rmse, False)
NDCG = Metric("NDCG", lambda trial: trial.validation_ndcg, True)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """For a path, `model` is its point number `point`: the best one, or else the last.

    `test` is the model's evaluation on the test entries that the report was given, if any.
    """

    model: Any
    trials: tuple[Trial, ...]
    path: PathResult | None = None
    point: int | None = None
    test: Evaluation | None = None
    test_name: str = "the test entries"

    @classmethod
    def of(cls, fitted: Any) -> "Subject":
        if not isinstance(fitted, PathResult):
            return cls(model=fitted, trials=tuple(fitted.trials))
        if not len(fitted):
            raise InputError("this path has no points, so there is nothing to report")
        point = len(fitted) - 1 if fitted.best is None else fitted.best
        return cls(model=fitted.model(point), trials=tuple(fitted.trials), path=fitted, point=point)

    @property
    def completion(self) -> bool:
        """Whether the model has rows, columns and entries, as a regression does not."""
        return isinstance(self.model, Model)

    @property
    def measured(self) -> Evaluation | None:
        """The figures beside the baselines': the test's, or else those of an automatic fit."""
        return self.test or (self.model.validation if self.completion else None)

    @property
    def chosen(self) -> Trial | None:
        return next((trial for trial in reversed(self.trials) if trial.chosen), None)

    @property
    def metric(self) -> Metric:
        return NDCG if any(finite(trial.validation_ndcg) for trial in self.trials) else RMSE

    @property
    def validation_score(self) -> float | None:
        """The chosen trial's value of the metric."""
        score = self.metric.of(self.chosen) if self.chosen else None
        return score if finite(score) else None

    def varied_settings(self) -> list[str]:
        """The fields in which the trials differ. The others would only lengthen every label."""
        return [name for name in SETTINGS if len({getattr(t, name) for t in self.trials}) > 1]

    def setting(self, trial: Trial) -> str:
        """Words for what sets a trial's problem apart from the others'."""
        values = {SETTINGS[name]: getattr(trial, name) for name in self.varied_settings()}
        words = (name if v is True else f"{name} {v:g}" for name, v in values.items() if v)
        return ", ".join(words) or "plain"

    def curves(self) -> dict[str, list[Trial]]:
        """The trials of each setting, from the largest λ down."""
        curves: dict[str, list[Trial]] = {}
        # Trials of one setting share a label, which is costly to make for every point of a path.
        labels: dict[tuple[Any, ...], str] = {}
        for trial in self.trials:
            key = tuple(getattr(trial, name) for name in SETTINGS)
            labels[key] = labels.get(key) or self.setting(trial)
            curves.setdefault(labels[key], []).append(trial)
        return {name: sorted(curve, key=lambda t: -t.lam) for name, curve in curves.items()}


def finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
