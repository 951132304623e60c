"""What each plot shows."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bigtrace.certificate import Step
from bigtrace.report.figure import Axis, Figure, Rule, Series, above_floor, measured, spaced, wide
from bigtrace.report.search_plots import LAMBDA, over_lambda, path_error, path_rank, trials
from bigtrace.report.subject import Subject

ITERATION = Axis("iteration", whole=True, zero=True)


def _over_fit(subject: Subject, value: Callable[[Step], float | None]) -> list[Series]:
    return [Series(measured((step.iteration, value(step)) for step in subject.model.history))]


def _rank_changes(subject: Subject) -> list[Rule]:
    history = subject.model.history
    # The rank can change several times between two iterations, and the last change stands.
    ranks = {b.iteration: b.rank for a, b in pairwise(history) if a.rank != b.rank}
    rules = [Rule(iteration, str(rank)) for iteration, rank in ranks.items()]
    return spaced(rules, history[-1].iteration) if rules else []


def _stages(subject: Subject) -> str:
    several = len({step.lam for step in subject.model.history}) > 1
    return " Early steps solve for a larger λ." if several else ""


def _tolerance(subject: Subject) -> list[Rule]:
    tol = subject.model.certificate.tol
    return [Rule(tol, "tolerance")] if tol > 0 else []


def _gap_scale(subject: Subject) -> float:
    return subject.model.certificate.tol or float(np.finfo(float).eps)


def cost(subject: Subject) -> Figure:
    lines = _over_fit(subject, lambda step: step.cost)
    caption = "The objective after each step. Dotted lines mark changes of rank." + _stages(subject)
    axis = Axis("objective", log=wide(y for _, y in lines[0].points))
    return Figure("Cost", caption, ITERATION, axis, lines, _rank_changes(subject))


def gap(subject: Subject) -> Figure:
    return Figure(
        "Duality gap",
        "How far the objective may still be above the optimum, as a share of it. "
        "The last value is the certificate; the others are estimates." + _stages(subject),
        ITERATION,
        Axis("relative gap", log=True),
        above_floor(_over_fit(subject, lambda step: step.relative_gap), _gap_scale(subject)),
        _rank_changes(subject),
        _tolerance(subject),
    )


def sigma(subject: Subject) -> Figure:
    lines = _over_fit(subject, lambda s: None if s.sigma1 is None else s.sigma1 - s.lam)
    return Figure(
        "σ₁ − λ",
        "σ₁ is the largest singular value of the loss's gradient. "
        "While it is above λ, the fit can still be improved." + _stages(subject),
        ITERATION,
        Axis("σ₁ − λ", log=True),
        above_floor(lines, subject.model.lam or 1.0),
        _rank_changes(subject),
    )


def spectrum(subject: Subject) -> Figure:
    values = sorted(subject.model.s.tolist(), reverse=True)
    return Figure(
        "Singular values",
        "The strength of each component. The larger ones carry more of the structure.",
        Axis("component", whole=True),
        Axis("singular value", log=wide(values), zero=True),
        [Series(measured(enumerate(values, 1)))],
    )


def path_gap(subject: Subject) -> Figure:
    caption = "Points at or below the tolerance are certified."
    if subject.path is None:
        caption = "Trials serve only to choose λ, so they need not reach the final fit's tolerance."
    lines = above_floor(over_lambda(subject, lambda t: t.relative_gap), _gap_scale(subject))
    axis = Axis("relative gap", log=True)
    return Figure("Duality gap against λ", caption, LAMBDA, axis, lines, [], _tolerance(subject))


def _counts(subject: Subject, attribute: str, side: str) -> Figure:
    title, x = f"Entries per {side}", Axis("entries", log=True, whole=True)
    y = Axis(f"{side}s", whole=True, zero=True)
    counts = getattr(subject.model, attribute) if subject.completion else np.zeros(0, int)
    filled = counts[counts > 0]
    if not len(filled):
        return Figure(title, "", x, y, [])
    # Each bin is twice as wide as the last. Finer ones would hold uneven runs of whole numbers.
    heights = np.bincount(np.log2(filled).astype(int))
    first = int(np.flatnonzero(heights)[0])
    points = [(2.0**k, float(h)) for k, h in enumerate([*heights, 0]) if k >= first]
    caption = f"From {filled.min():,} to {filled.max():,}, with a median of "
    caption += f"{np.median(filled):,.0f}. {side.title()}s with few entries are harder to predict."
    if empty := len(counts) - len(filled):
        caption += f" Not shown: {empty:,} with none."
    return Figure(title, caption, x, y, [Series(points, "bars")])


PLOTS: dict[str, Callable[[Subject], Figure]] = {
    "cost": cost,
    "gap": gap,
    "sigma": sigma,
    "spectrum": spectrum,
    "path_error": path_error,
    "path_rank": path_rank,
    "path_gap": path_gap,
    "trials": trials,
    "row_counts": lambda subject: _counts(subject, "row_counts", "row"),
    "col_counts": lambda subject: _counts(subject, "col_counts", "column"),
}
