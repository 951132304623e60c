"""The plots of a path or of an automatic choice of settings."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from bigtrace.certificate import Trial
from bigtrace.report.figure import Axis, Figure, Series, measured, wide
from bigtrace.report.subject import Subject

LAMBDA = Axis("λ", log=True)
# More curves than this cannot be told apart, so the other settings' trials are grey dots.
MAX_CURVES = 5
GREY = 5
# A trial is off the scale if it is this many times further from the best than the median one is,
OUTLIER_FACTOR = 5
# and also worse than the best by this share.
MIN_OUTLIER_SHARE = 0.1
# Trials that are off the scale are drawn this share of the others' range beyond the worst of them.
OUTLIER_OFFSET = 0.15


def over_lambda(subject: Subject, value: Callable[[Trial], float | None]) -> list[Series]:
    """A curve for the chosen setting and for those with the most trials, with the choice ringed."""
    if len(subject.trials) < 2:
        return []
    curves, chosen = subject.curves(), subject.chosen
    leading = sorted(curves, key=lambda name: (chosen not in curves[name], -len(curves[name])))
    lines: list[Series] = []
    others, ring = [], []
    for name, curve in curves.items():
        points = measured((trial.lam, value(trial)) for trial in curve if trial.lam > 0)
        lone = len(curve) == 1 and chosen not in curve
        if lone or name not in leading[:MAX_CURVES]:
            others += points
            continue
        if chosen in curve and chosen.lam > 0:
            point = measured([(chosen.lam, value(chosen))])
            ring = [Series(point, "choice", f"chosen: λ = {chosen.lam:.4g}", len(lines))]
        lines.append(Series(points, "line", name if len(curves) > 1 else "", len(lines)))
    return [*lines, *([Series(others, "dots", "other settings", GREY)] if others else []), *ring]


def without_outliers(lines: list[Series], higher_is_better: bool) -> list[Series]:
    """Move the trials that would flatten the plot to its edge, as hollow markers."""
    sign = -1 if higher_is_better else 1
    losses = [sign * y for line in lines if line.style != "choice" for _, y in line.points]
    best = min(losses, default=0.0)
    # Leaving the worst out lets one bad trial be found even among three.
    excesses = sorted(loss - best for loss in losses if loss > best)[:-1]
    if not excesses:
        return lines
    fence = best + max(OUTLIER_FACTOR * median(excesses), MIN_OUTLIER_SHARE * abs(best))
    worst = max(loss for loss in losses if loss <= fence)
    edge = sign * (worst + OUTLIER_OFFSET * (worst - best))
    beyond = [(x, edge) for line in lines for x, y in line.points if sign * y > fence]
    kept = [replace(s, points=[p for p in s.points if sign * p[1] <= fence]) for s in lines]
    return [*kept, Series(beyond, "floor", "off the scale", GREY)] if beyond else lines


def path_error(subject: Subject) -> Figure:
    advice = "Too large a λ underfits, and too small a λ overfits."
    return _validation(
        subject, over_lambda(subject, subject.metric.of), LAMBDA, "against λ", advice
    )


def trials(subject: Subject) -> Figure:
    """The course of a search. λ alone says little where other settings changed with it."""
    numbered = list(enumerate(subject.trials, 1)) if len(subject.trials) > 1 else []
    lines = [
        Series(measured((k, subject.metric.of(trial)) for k, trial in numbered)),
        Series(
            measured((k, subject.metric.of(t)) for k, t in numbered if t.chosen), "choice", "chosen"
        ),
    ]
    advice = "The table of trials has the settings of each."
    return _validation(subject, lines, Axis("trial", whole=True), "by trial", advice)


def _validation(subject: Subject, lines: list[Series], x: Axis, across: str, advice: str) -> Figure:
    metric = subject.metric
    values = sorted(y for line in lines if line.style != "choice" for _, y in line.points)
    # Errors that fall through decades, as on noiseless data, are a trend and not outliers.
    log = not metric.higher_is_better and wide(values[: _most(len(values))])
    name, caption = "error", "The error on held-out data."
    if metric.higher_is_better:
        name, caption = metric.name, "How well held-out entries are ranked. Higher is better."
    return Figure(
        f"Validation {name} {across}",
        f"{caption} {advice}",
        x,
        Axis(f"validation {metric.name}", log=log),
        lines if log else without_outliers(lines, metric.higher_is_better),
    )


def _most(count: int) -> int:
    """Three quarters of the trials, and never all of them."""
    return min(math.ceil(0.75 * count), count - 1)


def path_rank(subject: Subject) -> Figure:
    return Figure(
        "Rank against λ",
        "A smaller λ lets more components in.",
        LAMBDA,
        Axis("rank", whole=True, zero=True),
        over_lambda(subject, lambda trial: trial.rank),
    )
