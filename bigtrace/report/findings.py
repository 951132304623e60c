"""What a report says first, in plain words."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, Context
from typing import TYPE_CHECKING

import numpy as np

from bigtrace.report.subject import Subject, finite, setting

if TYPE_CHECKING:
    from bigtrace.model.evaluation import Evaluation

# Above this share of test entries with an unknown id, the fallback shows in the error.
MANY_UNKNOWN = 0.05
# A row with fewer entries than this is placed mostly by the penalty.
FEW_ENTRIES = 3

_STOPS = {
    "rank_limit": "the fit reached its rank limit",
    "precision_limit": "round-off stopped the fit",
    "iteration_limit": "the fit ran out of iterations",
    "time_limit": "the fit ran out of time",
    "interrupted": "the fit was interrupted",
}


def headline(subject: Subject) -> str:
    proof = subject.model.certificate
    if proof.optimal:
        return f"Certified optimal at rank {proof.rank}"
    return f"Not certified at rank {proof.rank}: {_STOPS.get(proof.status, proof.status)}"


def guarantee(subject: Subject) -> str:
    proof = subject.model.certificate
    gap, tol = _percent(proof.relative_gap), _percent(proof.tol)
    if proof.optimal:
        text = (
            f"At λ = {proof.lam:.4g}, no matrix of any rank improves on this objective by more "
            f"than {gap}. The tolerance was {tol}."
        )
    else:
        bound = f"up to {gap}" if finite(proof.relative_gap) else "any distance"
        text = (
            f"At λ = {proof.lam:.4g}, the objective may lie {bound} above the best possible. "
            f"A certificate needs {tol} or less."
        )
    if (path := subject.path) is None:
        return text
    which = "last" if path.best is None else "best"
    certified = sum(point.optimal for point in path.points)
    return (
        f"This is point {subject.point}, the {which} of a path with {certified} of its "
        f"{len(path)} points certified. {text}"
    )


def _percent(share: float) -> str:
    """Rounded up, because it is a bound."""
    if not finite(share):
        return str(share)
    return f"{Context(2, ROUND_CEILING).create_decimal(str(max(share, 0))).scaleb(2):,f}%"


def accuracy(subject: Subject, test: "Evaluation | None") -> str:
    if test is not None:
        text = f"On {test.count:,} test entries its error (RMSE) is {test.rmse:#.4g}: "
        text += f"{_versus(test.rmse, test.mean_rmse)} predicting the training mean"
        if test.bias_rmse is not None:
            text += f", and {_versus(test.rmse, test.bias_rmse)} row and column biases alone"
        return f"{text}."
    if subject.validation_rmse is not None:
        return (
            f"On the data that was held out to choose λ, its error (RMSE) was "
            f"{subject.validation_rmse:#.4g}."
        )
    return "How well it predicts has not been measured: a certificate does not show that."


def _versus(error: float, baseline: float) -> str:
    if baseline == 0:
        return "worse than" if error else "the same as"
    change = error / baseline - 1
    if abs(change) < 0.0005:
        return "the same as"
    return f"{abs(change):.1%} {'better' if change < 0 else 'worse'} than"


def advice(subject: Subject, test: "Evaluation | None") -> Iterator[str]:
    """What to try, most urgent first."""
    model, path = subject.model, subject.path
    if not model.certificate.optimal:
        yield model.certificate.explain()
    if path is not None and path.stop_reason is None:
        yield "The path did not finish. Run it again with --resume."
    if model.rank == 0 and subject.chosen is not None:
        yield "No component lowered the held-out error. The data may be too sparse or too noisy."
    elif model.rank == 0 and model.certificate.optimal:
        yield "λ is so large that the fit has no components. Try a smaller --lam, or leave it out."
    elif _chosen_is_smallest(subject):
        yield "The best λ was the smallest one tried, so a smaller one may predict better."
    if not subject.completion:
        return
    if test is not None:
        yield from _test_advice(subject, test)
    elif subject.validation_rmse is None:
        yield "To measure its error, run bigtrace report with --test and held-out entries."
    if (thin := np.mean(model.row_counts < FEW_ENTRIES)) > 0.5:
        yield (
            f"{thin:.0%} of the rows have fewer than {FEW_ENTRIES} entries, "
            "so their predictions say little about the row itself."
        )


def _chosen_is_smallest(subject: Subject) -> bool:
    if (chosen := subject.chosen) is None:
        return False
    curve = subject.curves()[setting(chosen)]
    return len(curve) > 1 and curve[-1].lam == chosen.lam


def _test_advice(subject: Subject, test: "Evaluation") -> Iterator[str]:
    name, baseline, _ = min(test.comparison()[1:], key=lambda line: line[1])
    if test.rmse > baseline:
        ideas = ["add --biases"] if subject.model.bias_penalty is None else []
        if subject.chosen is None:
            ideas.append("leave --lam out to have it chosen on held-out data")
        ideas.append("check that the test entries are like the training entries")
        yield f"A simple baseline ({name}) predicts better. To do better, {', or '.join(ideas)}."
    if test.unknown > MANY_UNKNOWN * test.count:
        yield (
            f"{test.unknown / test.count:.0%} of the test entries have an id that the model does "
            "not know, and got a fallback. Check that both files write their ids alike."
        )
