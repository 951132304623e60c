"""Carrying an earlier model's settings over to a fit that starts from it."""

from dataclasses import replace
from typing import Any

from bigtrace.errors import DiagnosticWarning, InputError, warn
from bigtrace.fitting.goals import SingleFit
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.model import Model
from bigtrace.model.loading import load, load_one
from bigtrace.model.regression import RegressionModel
from bigtrace.spelling import option

_LOSS_NAMES = ("squared", "logistic")
# A setting is inherited only if the one that it refines has not been switched off.
_REFINES = {
    "bias_penalty": "biases",
    "reweight_lam": "reweight",
    "unobserved_weight": "implicit",
    "confidence": "implicit",
}


def resolve(problem: Problem, goal: SingleFit) -> tuple[Problem, SingleFit]:
    """Without λ, take it and the open settings from the warm start. With λ, compare them."""
    start = goal.warm_start
    model = start if hasattr(start, "certificate") else load(start)
    if not isinstance(model, Model):
        raise InputError("a warm start needs one completion model, or one point of a path")
    if goal.lam is None:
        return _inherit(problem, model), replace(goal, lam=model.lam)
    _warn_of_dropped(problem, model)
    return problem, goal


def resolve_regression(form: dict[str, bool], goal: SingleFit) -> tuple[dict[str, bool], SingleFit]:
    """The same for a regression, whose `form` is its `intercept` and `scaled`."""
    start = goal.warm_start
    model = start if hasattr(start, "certificate") else load_one(start)
    if not isinstance(model, RegressionModel):
        raise InputError("a warm start needs one regression model, or one point of its path")
    if goal.lam is not None:
        _warn([option("intercept", True)] if model.has_intercept and not form["intercept"] else [])
        return form, replace(goal, warm_start=model)
    if form["scaled"] and not model.scaled:
        raise InputError(
            f"{option('scaled', True)} changes the meaning of the warm start's λ; "
            f"give {option('lam')} too"
        )
    form = {"intercept": form["intercept"] or model.has_intercept, "scaled": model.scaled}
    return form, replace(goal, lam=model.lam, warm_start=model)


def _inherit(problem: Problem, model: Model) -> Problem:
    """The model's problem, but for the settings that `problem` gives."""
    settings = _left_open(problem, model)
    if isinstance(loss := settings.get("loss"), str) and loss not in _LOSS_NAMES:
        raise InputError(f"the warm start has the loss {loss!r}; pass it again as {option('loss')}")
    if missing := _missing_features(problem, model):
        raise InputError(
            f"the warm start was fitted with {' and '.join(map(option, missing))}; "
            "give the features again, since a model does not keep their table"
        )
    return replace(problem, **settings)


def _warn_of_dropped(problem: Problem, model: Model) -> None:
    """With λ given, what is left open is off. Name whatever the model had on."""
    settings = _left_open(problem, model)
    if settings.get("bias_penalty") == DEFAULT_BIAS_PENALTY:
        del settings["bias_penalty"]
    dropped = [option(k, getattr(v, "name", v)) for k, v in settings.items() if v]
    _warn([*dropped, *map(option, _missing_features(problem, model))])


def _warn(dropped: list[str]) -> None:
    if dropped:
        warn(
            f"the warm start was fitted with {', '.join(dropped)}, and this fit is not; give the "
            f"same settings, or leave out {option('lam')} to take all of the model's own",
            DiagnosticWarning,
        )


def _left_open(problem: Problem, model: Model) -> dict[str, Any]:
    def inherited(name: str) -> bool:
        refined = getattr(problem, _REFINES[name]) if name in _REFINES else None
        return getattr(problem, name) is None and (refined is None or bool(refined))

    return {name: value for name, value in model.problem_settings().items() if inherited(name)}


def _missing_features(problem: Problem, model: Model) -> list[str]:
    return [
        name
        for name in ("row_features", "col_features")
        if getattr(problem, name) is None and getattr(getattr(model, name), "encoder", None)
    ]
