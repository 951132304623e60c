"""Which completion problem the user asked for."""

from dataclasses import dataclass, fields
from typing import Any

from bigtrace.errors import InputError, warn
from bigtrace.fitting.options import check_number
from bigtrace.objectives.completion import Variant
from bigtrace.spelling import option

DEFAULT_BIAS_PENALTY = 5.0
# A record always has these. It has any other only if given, so older checkpoints still match.
_ALWAYS_RECORDED = ("biases", "weighting", "bias_penalty", "loss")


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The terms of the objective. `bigtrace.fit` says what each one means.

    A setting that is None was left open. Without λ it is chosen on held-out entries. With λ it is
    off, or takes its default if another setting needs it.
    """

    biases: bool | None = None
    weighting: float | None = None
    bias_penalty: float | None = None
    loss: Any = None
    pattern: float | None = None
    reweight: float | None = None
    reweight_lam: float | None = None
    row_features: Any = None
    col_features: Any = None
    feature_weight: float | None = None
    implicit: bool | None = None
    unobserved_weight: float | None = None
    confidence: float | None = None

    def __post_init__(self) -> None:
        for name in ("biases", "implicit"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} must be True, False or None, not {value!r}")
        check_number("weighting", self.weighting, 1, zero=True)
        for name in ("bias_penalty", "reweight_lam", "feature_weight", "unobserved_weight"):
            check_number(name, getattr(self, name))
        for name in ("pattern", "reweight", "confidence"):
            check_number(name, getattr(self, name), zero=True)
        if self.loss == "squared":
            object.__setattr__(self, "loss", None)
        elif self.loss is not None:
            from bigtrace.objectives.entrywise import as_loss

            object.__setattr__(self, "loss", as_loss(self.loss))

    @property
    def loss_name(self) -> str:
        return "squared" if self.loss is None else self.loss.name

    def variant(self, biases: bool = False, weighting: float = 0.0) -> Variant:
        """The problem, with these in place of what was left open."""
        biases = biases if self.biases is None else self.biases
        weighting = weighting if self.weighting is None else self.weighting
        penalty = float(self.bias_penalty or DEFAULT_BIAS_PENALTY)
        return Variant(penalty if biases else None, float(weighting))

    def warn_if_idle(self) -> None:
        if not self.biases and self.bias_penalty not in (None, DEFAULT_BIAS_PENALTY):
            warn(f"{option('bias_penalty')} has no effect without {option('biases', True)}")

    def record(self) -> dict[str, Any]:
        """The settings as JSON, which a resumed fit must share."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given |= {"loss": self.loss_name, "bias_penalty": self.bias_penalty or DEFAULT_BIAS_PENALTY}
        return {k: v for k, v in given.items() if v is not None or k in _ALWAYS_RECORDED}
