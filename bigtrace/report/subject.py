"""One view of the things that can be reported on: a model, a regression or a path."""

import math
from dataclasses import dataclass
from typing import Any

from bigtrace.certificate import Trial
from bigtrace.errors import InputError
from bigtrace.model import Model, PathResult


@dataclass(frozen=True)
class Subject:
    """For a path, `model` is its point number `point`: the best one, or else the last."""

    model: Any
    trials: tuple[Trial, ...]
    path: PathResult | None = None
    point: int | None = None

    @classmethod
    def of(cls, fitted: Any) -> "Subject":
        if not isinstance(fitted, PathResult):
            return cls(fitted, tuple(fitted.trials))
        if not len(fitted):
            raise InputError("this path has no points, so there is nothing to report")
        point = len(fitted) - 1 if fitted.best is None else fitted.best
        return cls(fitted.model(point), tuple(fitted.trials), fitted, point)

    @property
    def completion(self) -> bool:
        """Whether the model has rows, columns and entries, as a regression does not."""
        return isinstance(self.model, Model)

    @property
    def chosen(self) -> Trial | None:
        return next((trial for trial in reversed(self.trials) if trial.chosen), None)

    @property
    def validation_rmse(self) -> float | None:
        error = self.chosen.validation_rmse if self.chosen else None
        return error if finite(error) else None

    def curves(self) -> dict[str, list[Trial]]:
        """The trials of each setting of biases and weighting, from the largest λ down."""
        curves: dict[str, list[Trial]] = {}
        for trial in self.trials:
            curves.setdefault(setting(trial), []).append(trial)
        return {name: sorted(curve, key=lambda t: -t.lam) for name, curve in curves.items()}


def setting(trial: Trial) -> str:
    parts = ["biases"] if trial.biases else []
    parts += [f"weighting {trial.weighting:g}"] if trial.weighting else []
    return ", ".join(parts) or "plain"


def finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
