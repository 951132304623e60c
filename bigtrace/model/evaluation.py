"""Held-out error, streamed."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bigtrace.model.lookup import PairLookup
from bigtrace.model.scoring import bias_sum, expected
from bigtrace.objectives.custom import Logistic, call
from bigtrace.progress import Progress

if TYPE_CHECKING:
    from bigtrace.model.predictor import Predictor


@dataclass(frozen=True)
class Evaluation:
    """Errors over `count` entries, of which `unknown` had an id that the model does not know.

    `mean_*` are the errors of predicting the training mean, and `bias_*` those of the mean plus
    a bias for each row and column, which are None if the model has no record of its entries.
    """

    rmse: float
    mae: float
    count: int
    unknown: int
    mean_rmse: float
    mean_mae: float
    bias_rmse: float | None = None
    bias_mae: float | None = None

    def comparison(self) -> list[tuple[str, float, float]]:
        """The name, RMSE and MAE of the model and of each baseline."""
        lines = [("model", self.rmse, self.mae)]
        if self.bias_rmse is not None and self.bias_mae is not None:
            lines.append(("biases only", self.bias_rmse, self.bias_mae))
        return [*lines, ("training mean", self.mean_rmse, self.mean_mae)]

    def describe(self) -> str:
        lines = [f"{'':14}{'RMSE':>11}{'MAE':>11}"]
        lines += [f"{name:14}{rmse:>#11.4g}{mae:>#11.4g}" for name, rmse, mae in self.comparison()]
        return "\n".join([*lines, f"{self.count:,} entries, {self.unknown:,} with an unknown id"])


@dataclass(frozen=True, kw_only=True)
class LossEvaluation(Evaluation):
    """Under another loss than the squared one, the errors are those of the expected values.

    `loss` is the loss's mean. `accuracy`, for the logistic loss, is the share of signs that are
    right, where a score of 0 counts as half.
    """

    loss: float
    accuracy: float | None

    def describe(self) -> str:
        signs = "" if self.accuracy is None else f", accuracy {self.accuracy:.2%}"
        return f"{super().describe()}\nMean loss {self.loss:#.4g}{signs}"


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
    return LossEvaluation(*astuple(result), loss=float(loss_sum / total), accuracy=accuracy)
