"""What a report says of the certificate, and what it advises, in plain words."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, Context

import numpy as np

from bigtrace.certificate import Trial
from bigtrace.model.evaluation import Evaluation
from bigtrace.report.subject import NDCG, Subject

# Above this share of test entries with an unknown id, the fallback shows in the error.
MANY_UNKNOWN = 0.05
# A row with fewer entries than this is placed mostly by the penalty.
FEW_ENTRIES = 3
# A wider relative gap than this says nothing as a percentage.
WIDEST_GAP = 10.0

_STOPS = {
    "rank_limit": "the fit reached its rank limit",
    "precision_limit": "round-off stopped the fit",
    "iteration_limit": "the fit ran out of iterations",
    "stopping_rule": "the fit met another stopping rule first",
    "spectrum_limit": "the gradient's top singular values could not be told apart",
    "time_limit": "the fit ran out of time",
    "interrupted": "the fit was interrupted",
}


def headline(subject: Subject) -> str:
    proof = subject.model.certificate
    if proof.optimal:
        return f"Certified optimal at rank {proof.rank}"
    return f"Not certified at rank {proof.rank}: {_STOPS[proof.status]}"


def guarantee(subject: Subject) -> str:
    proof = subject.model.certificate
    gap, tol = _percent(min(WIDEST_GAP, proof.relative_gap)), _percent(proof.tol)
    if proof.optimal:
        text = (
            f"At λ = {proof.lam:.4g}, no matrix of any rank improves on this objective by more "
            f"than {gap}. The tolerance was {tol}."
        )
    elif proof.relative_gap <= proof.tol:
        text = f"The fit at λ = {proof.lam:.4g} converged, but the search for λ did not finish."
    else:
        # The gap is a share of the dual value, which bounds nothing unless it is positive.
        bounded = proof.relative_gap <= WIDEST_GAP and proof.duality_gap < proof.objective
        text = (
            f"At λ = {proof.lam:.4g}, the objective may lie {f'up to {gap}' if bounded else 'far'} "
            f"above the best possible. A certificate needs it within {tol}."
        )
    if subject.completion and (subject.model.row_features or subject.model.col_features):
        text += " This covers the last problem that was solved, given its features."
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
    return f"{Context(2, ROUND_CEILING).create_decimal(str(max(share, 0))).scaleb(2):,f}%"


def advice(subject: Subject) -> Iterator[str]:
    """What to try, most urgent first."""
    model, path = subject.model, subject.path
    # One point of a path counts as chosen even if nothing was held out.
    chosen = None if subject.validation_score is None else subject.chosen
    # Held-out data speaks for this λ, so the certificate's warning of overfitting is out of place.
    if model.certificate.status == "rank_limit" and chosen and subject.metric is NDCG:
        yield (
            f"The settings that rank best need a rank above {model.rank}, so this model is not "
            "certified. Its held-out figures hold all the same. A larger --rank-max may help."
        )
    elif model.certificate.status == "rank_limit" and chosen:
        yield (
            f"The chosen λ needs a rank above {model.rank}. Raise --rank-max to "
            "certify it, and to let smaller ones be tried."
        )
    elif not model.certificate.optimal:
        yield model._explanation()
    elif chosen and chosen.lam < model.lam:
        yield (
            f"The best λ on held-out data, {chosen.lam:.4g}, could not be certified on the "
            "whole data, so a larger one was fitted. Raise --rank-max if the rank is near it."
        )
    if path is not None and path.stop_reason is None:
        yield "The path did not finish. Run it again with --resume."
    if model.rank == 0 and chosen:
        yield "No component helped on the held-out data. The data may be too sparse or too noisy."
    elif model.rank == 0 and model.certificate.optimal:
        yield "λ is so large that the fit has no components. Try a smaller --lam, or leave it out."
    elif chosen and model.certificate.optimal and _ends_a_path(chosen, subject):
        yield "The best λ was the smallest one tried, so a smaller one may predict better."
    if not subject.completion:
        return
    if subject.measured is not None:
        yield from _test_advice(subject, subject.measured)
    elif subject.validation_score is None:
        yield "To measure its accuracy, run bigtrace report with --test and held-out entries."
    if (thin := np.mean(model.row_counts < FEW_ENTRIES)) > 0.5:
        yield (
            f"{thin:.0%} of the rows have fewer than {FEW_ENTRIES} entries, "
            "so their predictions say little about the row itself."
        )


def _ends_a_path(chosen: Trial, subject: Subject) -> bool:
    # An automatic fit often ends at its smallest λ, once it has judged that lower ones gain little.
    if subject.path is None:
        return False
    curve = subject.curves()[subject.setting(chosen)]
    return len(curve) > 1 and curve[-1].lam == chosen.lam


def _test_advice(subject: Subject, test: Evaluation) -> Iterator[str]:
    model, errors, lists = subject.model, test.comparison(), test.ranking_comparison()
    ideas = ["leave --lam out to have it chosen on held-out data"] * (subject.chosen is None)
    if subject.test is not None:
        ideas.append("check that the test entries are like the training entries")
    ideas = ideas or ["give it more entries for each row and column, or their features"]
    if errors and (best := min(errors, key=lambda line: line[1])) != errors[0]:
        remedies = ", or ".join(["add --biases"] * (model.bias_penalty is None) + ideas)
        yield f"A simple baseline ({best[0]}) predicts better. To do better, {remedies}."
    if lists and lists[0][1] <= lists[1][1]:
        if model.implicit:
            yield f"Popularity makes as good a list. To do better, {', or '.join(ideas)}."
        else:
            yield "This model ranks by predicted rating. To predict choices, fit with --implicit."
    if test.trained_on:
        yield "Test on entries that the model has not seen. bigtrace split holds some out."
    if test.unknown > MANY_UNKNOWN * test.count:
        yield (
            f"{test.unknown / test.count:.0%} of the test entries have an id that the model does "
            "not know, and got a fallback. Check that both files write their ids alike."
        )
