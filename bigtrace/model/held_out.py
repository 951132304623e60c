"""What a model learns from held-out entries: how large its errors are, and its intervals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.metrics import ErrorSums
from bigtrace.model.baseline import ridge_biases, without_entries
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.intervals import Calibration, Residuals
from bigtrace.model.lookup import PairLookup
from bigtrace.model.scoring import Columns, Scorer, at_positions, bias_sum
from bigtrace.model.seen import Seen
from bigtrace.model.training import Training
from bigtrace.objectives.custom import Logistic
from bigtrace.progress import Progress
from bigtrace.spelling import on_command_line, option

# A calibration rests on a random sample of at most this many entries. It fixes coverage to 0.1%.
MAX_CALIBRATION_ENTRIES = 500_000
_SAMPLED = ("rows", "cols", "values", "predictions")


@dataclass(frozen=True, kw_only=True, eq=False)
class HeldOut:
    """Entries, with the predictions of a model that did not see them.

    `rows` and `cols` are positions in the model's maps, with −1 for an unknown id. `predictions`
    are in the units of `values`: under the logistic loss, they are expected values.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    predictions: np.ndarray
    weights: np.ndarray | None = None


def validate(training: Training, held_out: HeldOut) -> Evaluation:
    """The errors on entries held out of `training`, beside baselines that did not see them."""
    rows, cols, values, weights = held_out.rows, held_out.cols, held_out.values, held_out.weights
    kept = training.row_counts.sum() - len(values)
    mean = training.mean
    if weights is None and kept > 0:
        mean += (mean - values.mean(dtype=float)) * len(values) / kept
    bias = None
    if training.entries is not None:
        biases = ridge_biases(without_entries(training.entries, rows, cols), mean)
        guesses = (mean + bias_sum(*biases, rows, cols)).clip(*training.value_range)
        bias = ErrorSums().add(guesses, values, weights)
    sums = (ErrorSums().add(guesses, values, weights) for guesses in (held_out.predictions, mean))
    return Evaluation._of_errors(len(values), 0, next(sums), next(sums), bias)


def calibrate(scorer: Scorer, held_out: HeldOut, *, refitted: bool) -> Calibration:
    """`refitted` says that the model behind `scorer` went on to train on the held-out entries."""
    row_counts, col_counts = scorer.counts, scorer.columns.training.col_counts
    if refitted:
        row_counts = row_counts - np.bincount(held_out.rows, minlength=len(row_counts))
        col_counts = col_counts - np.bincount(held_out.cols, minlength=len(col_counts))
    sample = sample_of([held_out])
    counts = at_positions(row_counts, sample.rows), at_positions(col_counts, sample.cols)
    imitated = _as_if_new(scorer, sample, *counts, refitted)
    return Calibration.fit(sample.values - sample.predictions, *counts, imitated)


def calibrate_on(scorer: Scorer, seen: Seen | None, stream: Any, report: Progress) -> Calibration:
    """Calibrate on a stream of entries, without those that the model was trained on."""
    columns = scorer.columns
    if not columns.implicit:
        columns.loss_for(np.empty(0), "calibrate")
    if not columns.predicts_values:
        raise InputError(why_uncalibrated(columns))
    ids = PairLookup(columns.training.row_map, columns.training.col_map)

    def parts() -> Iterator[HeldOut]:
        for batch in stream:
            rows, cols = ids.find(batch.rows, batch.cols)
            predictions = scorer.pairs(rows, cols, None)
            yield HeldOut(rows=rows, cols=cols, values=batch.values, predictions=predictions)
            report(f"calibrating: {ids.count:,} entries")

    sample = sample_of(parts())
    if stream.valueless:
        raise InputError("these pairs have no values, so there are no errors to calibrate on")
    ids.finish()
    return calibrate(scorer, sample if seen is None else _unseen(sample, seen), refitted=False)


def why_uncalibrated(columns: Columns) -> str:
    """Why a model has no intervals, and how to get them if it can."""
    if (
        columns.implicit
        or columns.loss == Logistic.name
        or (columns.custom_loss and not columns.predicts_values)
    ):
        kind = "an implicit model" if columns.implicit else f"the {columns.loss} loss"
        return f"{kind} gives scores that are not in the data's units, so it has no intervals"
    how = (
        "run 'bigtrace calibrate HELD_OUT_FILE'"
        if on_command_line()
        else "call calibrate(held_out)"
    )
    return (
        f"this model is not calibrated for intervals; {how} with entries that it was not trained "
        f"on, or fit without {option('lam')}, which calibrates by itself"
    )


def _unseen(held_out: HeldOut, seen: Seen) -> HeldOut:
    known = (held_out.rows >= 0) & (held_out.cols >= 0)
    keys, back = np.unique((held_out.rows << 32 | held_out.cols)[known], return_inverse=True)
    kept = ~known
    kept[known] = ~seen.among(keys)[back]
    if not kept.any():
        raise InputError(
            "the model was trained on all of these entries, so intervals from them would be too "
            "narrow; hold entries out with split before the fit"
        )
    if not kept.all():
        warn(f"left out {1 - kept.mean():.1%} of the entries, which the model was trained on")
    return HeldOut(**{name: getattr(held_out, name)[kept] for name in _SAMPLED})


def _as_if_new(
    scorer: Scorer, held_out: HeldOut, row_counts: Any, col_counts: Any, refitted: bool
) -> list[Residuals]:
    """The residuals that these entries would have if the row, the column or both were unknown.

    A random sample holds few new ids, or none, so it cannot show by itself how far they are off.
    """
    unknown, zeros = np.full(len(held_out.rows), -1), np.zeros(len(held_out.rows))
    penalty, groups = scorer.columns.bias_penalty, []
    for rows, cols, counts in (
        (unknown, held_out.cols, (zeros, col_counts)),
        (held_out.rows, unknown, (row_counts, zeros)),
        (unknown, unknown, (zeros, zeros)),
    ):
        residuals = held_out.values - scorer.pairs(rows, cols, None)
        if refitted and penalty is not None and rows is not cols:
            # The known id's bias has seen the entry. This is a ridge's leave-one-out correction.
            residuals *= 1 + 1 / np.maximum(counts[0] + counts[1] + penalty, 1)
        groups.append((residuals, *counts))
    return groups


def sample_of(parts: Iterable[HeldOut]) -> HeldOut:
    """A uniform sample of a stream, without weights. A short stream is kept whole."""
    rng = np.random.default_rng(0)
    kept = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0)]
    for part in parts:
        arrays = [*(getattr(part, name) for name in _SAMPLED), rng.random(len(part.rows))]
        kept = [np.concatenate(pair) for pair in zip(kept, arrays, strict=True)]
        if len(kept[-1]) > MAX_CALIBRATION_ENTRIES:
            drawn = kept[-1].argpartition(MAX_CALIBRATION_ENTRIES)[:MAX_CALIBRATION_ENTRIES]
            kept = [array[drawn] for array in kept]
    return HeldOut(**dict(zip(_SAMPLED, kept, strict=False)))
