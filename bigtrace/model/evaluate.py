"""Held-out error, streamed."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from bigtrace.model.evaluation import Evaluation, LossEvaluation
from bigtrace.model.lookup import PairLookup
from bigtrace.model.scoring import bias_sum, expected
from bigtrace.objectives.custom import Logistic, call
from bigtrace.progress import Progress

if TYPE_CHECKING:
    from bigtrace.model.predictor import Predictor


def evaluate(
    predictor: "Predictor", batches: Iterable[Any], clip: bool | None, report: Progress
) -> Evaluation:
    """Entries that carry weights count in proportion to them."""
    scorer, baseline = predictor._scorer, predictor._baseline()
    training = scorer.columns.training
    ids = PairLookup(predictor.row_map, predictor.col_map)
    sums, total, loss, loss_sum, right = np.zeros((3, 2)), 0.0, None, 0.0, 0.0
    for batch in batches:
        rows, cols = ids.find(batch.rows, batch.cols)
        weights = np.ones(len(rows)) if batch.weights is None else batch.weights
        scores = scorer.pairs(rows, cols, clip)
        if (loss := scorer.columns.loss_for(batch.values, "evaluate")) is not None:
            loss_sum += weights @ call(loss, "value", scores, batch.values)
            right += weights @ (1 + np.sign(scores * batch.values)) / 2
        guesses = [expected(scores, loss), training.mean]
        if baseline:
            guess = training.mean + bias_sum(*baseline, rows, cols)
            guesses.append(guess.clip(*training.value_range))
        for line, guess in zip(sums, guesses, strict=False):
            errors = np.abs(guess - batch.values)
            line += weights @ errors**2, weights @ errors
        total += weights.sum()
        report(f"evaluating: {ids.count:,} entries")
    ids.finish()
    model, mean, bias = ((float(np.sqrt(a / total)), float(b / total)) for a, b in sums)
    result = Evaluation(*model, ids.count, ids.unknown, *mean, *(bias if baseline else ()))
    if loss is None:
        return result
    accuracy = float(right / total) if isinstance(loss, Logistic) else None
    return LossEvaluation(**result.info(), loss=float(loss_sum / total), accuracy=accuracy)
