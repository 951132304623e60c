"""Which completion problem the user asked for."""

from dataclasses import dataclass, fields, replace
from typing import Any

from bigtrace.errors import InputError, warn
from bigtrace.fitting.options import check_number
from bigtrace.objectives.completion import Variant
from bigtrace.spelling import option

DEFAULT_BIAS_PENALTY = 5.0
# The scale of the user's features, whose rows have a mean squared length of 1.
DEFAULT_FEATURE_WEIGHT = 0.3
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

    def variant(self, *, biases: bool = False, **open_settings: float) -> Variant:
        """The problem, with these in place of what was left open. The rest take their defaults."""
        tables = self.row_features is not None or self.col_features is not None
        numbers = {"bias_penalty": DEFAULT_BIAS_PENALTY, "feature_weight": DEFAULT_FEATURE_WEIGHT}
        numbers |= open_settings
        for field in fields(Variant):
            if (given := getattr(self, field.name)) is not None:
                numbers[field.name] = given
        numbers = {name: float(number) for name, number in numbers.items()}
        variant = Variant(**numbers | ({} if tables else {"feature_weight": 0.0}))
        biases = biases if self.biases is None else self.biases
        return variant if biases else replace(variant, bias_penalty=None)

    def further_keywords(self, variant: Variant, first_lam: float | None) -> dict[str, Any]:
        """The keywords of a variant, apart from the biases and the weighting, that are in use."""
        keywords = {**vars(variant), "reweight_lam": first_lam if variant.reweight else None}
        return {k: v for k, v in keywords.items() if v and k not in _ALWAYS_RECORDED}

    def chosen_keywords(
        self, variant: Variant, lam: float, first_lam: float | None
    ) -> dict[str, Any]:
        """The keywords that, added to the given ones, name this variant and λ without a search."""
        chosen: dict[str, Any] = {"lam": lam}
        if variant.bias_penalty is not None:
            chosen["biases"] = True
        if variant.bias_penalty not in (None, DEFAULT_BIAS_PENALTY):
            chosen["bias_penalty"] = variant.bias_penalty
        if variant.weighting:
            chosen["weighting"] = variant.weighting
        chosen |= self.further_keywords(variant, first_lam)
        return {name: value for name, value in chosen.items() if getattr(self, name, None) is None}

    def warn_if_idle(self, chosen: Variant | None = None) -> None:
        """Warn of each given setting that the chosen variant, or a fit at a given λ, ignores."""
        variant = chosen or self.variant()
        tables = self.row_features is not None or self.col_features is not None
        penalised = self.bias_penalty not in (None, DEFAULT_BIAS_PENALTY)
        for name, given, used, needed in (
            ("bias_penalty", penalised, variant.bias_penalty, option("biases", True)),
            ("reweight_lam", self.reweight_lam, variant.reweight, option("reweight")),
            ("feature_weight", self.feature_weight, tables, "a table of features"),
        ):
            if given and not used:
                warn(f"{option(name)} has no effect without {needed}")

    def record(self) -> dict[str, Any]:
        """The settings as JSON, which a resumed fit must share. Any tables must have been read."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given |= {"loss": self.loss_name, "bias_penalty": self.bias_penalty or DEFAULT_BIAS_PENALTY}
        for name in ("row_features", "col_features"):
            given[name] = given[name] and given[name].fingerprint
        return {k: v for k, v in given.items() if v is not None or k in _ALWAYS_RECORDED}
