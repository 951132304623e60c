"""Judging a model on a stream of held-out entries: its errors, and its lists."""

import math
import numbers
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError, warn
from bigtrace.ids import IdEncoder
from bigtrace.metrics import ErrorSums, RankingSums, most_popular
from bigtrace.model.evaluation import Evaluation, LossEvaluation, ranking_figures
from bigtrace.model.lookup import FALLBACK, PairLookup, check_top
from bigtrace.model.pair_sort import PairSorter, distinct
from bigtrace.model.recommender import Recommender
from bigtrace.model.scoring import Columns, bias_sum, chosen, expected
from bigtrace.objectives.custom import Logistic, Loss, call
from bigtrace.progress import Progress, Update
from bigtrace.spelling import option

# An implicit model has no errors to measure, so its lists are judged at this length by default.
IMPLICIT_TOP = 20
_LOW_BITS = 2**32 - 1


@dataclass(frozen=True, kw_only=True)
class EvaluationSettings:
    """`Predictor.evaluate` says what each one means."""

    top: int | None = None
    relevant: float | None = None
    clip: bool | None = None

    def resolved(self, columns: Columns) -> "EvaluationSettings":
        """The settings after checks, with the defaults that suit this model."""
        top, relevant = self.top, self.relevant
        if top is None and columns.implicit:
            top = IMPLICIT_TOP
        if relevant is not None:
            if not isinstance(relevant, numbers.Real) or not math.isfinite(relevant):
                raise InputError(f"{option('relevant')} must be a number, not {relevant!r}")
            if top is None:
                raise InputError(f"{option('relevant')} judges lists, so it needs {option('top')}")
            relevant = float(relevant)
        elif top is not None and columns.loss == Logistic.name:
            relevant = 1.0
        if self.clip is not None and columns.implicit:
            warn(f"{option('clip')} has no effect: an implicit model is judged by its order alone")
        return replace(self, top=None if top is None else check_top(top), relevant=relevant)


def evaluate(
    predictor: Recommender, stream: Any, settings: EvaluationSettings, report: Progress
) -> Evaluation:
    """Read the stream once. Entries that carry weights count in proportion to them in errors."""
    implicit, top = predictor._scorer.columns.implicit, settings.top
    ids = PairLookup(predictor.row_map, predictor.col_map)
    errors = None if implicit else _Errors(predictor, settings.clip)
    with ExitStack() as cleanup:
        pairs = _Pairs(predictor, settings, cleanup)
        for batch in stream:
            rows, cols = ids.find(batch.rows, batch.cols)
            if errors is not None:
                errors.add(rows, cols, batch.values, batch.weights)
            pairs.add(rows, cols, batch)
            report(f"evaluating: {ids.count:,} entries")
        if stream.valueless:
            _check_bare_pairs(settings, predictor._scorer.columns)
            errors = None
        ids.finish(FALLBACK if errors else "the list for everyone, or count as misses")
        figures = pairs.judge(report)
    if figures["trained_on"]:
        effects = ["their errors are too low"] * bool(errors)
        effects += ["they count as misses, since lists leave them out"] * bool(top)
        warn(
            f"the model was trained on {figures['trained_on']:,} of these {ids.count:,} pairs, so "
            f"{' and '.join(effects)}; hold entries out with split before the fit"
        )
    if errors is None:
        return Evaluation(None, None, ids.count, ids.unknown, None, None, **figures)
    return errors.result(ids.count, ids.unknown, figures)


def _check_bare_pairs(settings: EvaluationSettings, columns: Columns) -> None:
    if settings.top is None:
        raise InputError(
            "these pairs have no values, so there is no error to measure; "
            f"{option('top', 10)} judges the model's lists on them"
        )
    if settings.relevant is not None and columns.loss != Logistic.name:
        raise InputError(f"these pairs have no values for {option('relevant')} to compare")


class _Errors:
    """The sums behind the errors of a model and of its baselines."""

    def __init__(self, predictor: Recommender, clip: bool | None) -> None:
        self._scorer, self._biases, self._clip = predictor._scorer, predictor._baseline(), clip
        self._model, self._mean, self._bias = ErrorSums(), ErrorSums(), ErrorSums()
        self._loss: Loss | None = None
        self._loss_sum = self._right = 0.0

    def add(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, weights: Any) -> None:
        training = self._scorer.columns.training
        values = self._scorer.columns.targets(values)
        weights = np.ones(len(rows)) if weights is None else weights
        scores = self._scorer.pairs(rows, cols, self._clip)
        self._loss = loss = self._scorer.columns.loss_for(values, "evaluate")
        if loss is not None:
            self._loss_sum += weights @ call(loss, "value", scores, values)
            self._right += weights @ (1 + np.sign(scores * values)) / 2
        self._model.add(expected(scores, loss), values, weights)
        self._mean.add(training.mean, values, weights)
        if self._biases:
            guesses = training.mean + bias_sum(*self._biases, rows, cols)
            self._bias.add(guesses.clip(*training.value_range), values, weights)

    def result(self, count: int, unknown: int, figures: dict[str, Any]) -> Evaluation:
        parts = count, unknown, self._model, self._mean, self._bias if self._biases else None
        if self._loss is None:
            return Evaluation._of_errors(*parts, **figures)
        total = self._model.weight
        accuracy = float(self._right / total) if isinstance(self._loss, Logistic) else None
        loss = float(self._loss_sum / total)
        return LossEvaluation._of_errors(*parts, **figures, loss=loss, accuracy=accuracy)


class _Pairs:
    """The distinct held-out pairs by row, to compare with the training pairs and with lists.

    A pair's key is row × 2³² + 2 × column + whether it is relevant. Unknown ids are numbered on
    from the known ones.
    """

    def __init__(
        self, predictor: Recommender, settings: EvaluationSettings, cleanup: ExitStack
    ) -> None:
        self._scorer, self._seen, self._settings = predictor._scorer, predictor._seen(), settings
        self._shape = len(predictor.row_map), len(predictor.col_map)
        self._sorter = PairSorter(self._shape[0], cleanup)
        self._unknown = IdEncoder(), IdEncoder()

    def add(self, rows: np.ndarray, cols: np.ndarray, batch: Any) -> None:
        relevant = self._relevant(batch.values)
        kept = relevant | ((rows >= 0) & (cols >= 0))
        rows = self._numbered(0, rows, batch.rows, kept)
        cols = self._numbered(1, cols, batch.cols, kept)
        self._sorter.add(rows << 32 | cols << 1 | relevant[kept])

    def _relevant(self, values: np.ndarray) -> np.ndarray:
        if self._settings.top is None:
            return np.zeros(len(values), bool)
        if self._settings.relevant is not None:
            return values >= self._settings.relevant
        if self._scorer.columns.implicit:
            return chosen(values)
        return np.ones(len(values), bool)

    def _numbered(self, side: int, positions: np.ndarray, ids: pa.Array, kept: np.ndarray) -> Any:
        if (new := kept & (positions < 0)).any():
            # As text, so that 5 in one batch and "5" in another get one number.
            codes = self._unknown[side].encode(ids.filter(to_arrow(new)).cast(pa.string()))
            positions = positions.copy()
            positions[new] = self._shape[side] + codes.astype(np.int64)
        return positions[kept]

    def judge(self, report: Progress) -> dict[str, Any]:
        """The keywords of an Evaluation that need the pairs by row."""
        top, relevant, trained_on = self._settings.top, self._settings.relevant, 0
        sums = [RankingSums(top, self._shape[1]) for _ in range(2)] if top else []
        for keys in self._sorter.blocks():
            pairs = keys >> 32 << 32 | (keys & _LOW_BITS) >> 1
            if self._seen is not None:
                known = distinct(pairs[pairs >> 32 < self._shape[0]])
                trained_on += int(self._seen.among(known).sum())
            if sums:
                self._add_lists(pairs[keys & 1 == 1], sums[0], sums[1], report)
        figures = {"trained_on": None if self._seen is None else trained_on}
        if not sums:
            return figures
        if not sums[0].rows:
            least = "above 0" if relevant is None else f"of {relevant:g} or more"
            raise InputError(f"no entry has a value {least}, so no list can be judged")
        return {**figures, **ranking_figures(*sums), "relevant": relevant}

    def _add_lists(
        self, pairs: np.ndarray, model: RankingSums, popularity: RankingSums, report: Progress
    ) -> None:
        rows, starts = np.unique(pairs >> 32, return_index=True)
        indptr, cols = np.append(starts, len(pairs)), pairs & _LOW_BITS
        columns = self._scorer.columns
        step = columns.ranker.block_rows(model.top)
        for start in range(0, len(rows), step):
            done = min(rows[start] / self._shape[0], 1)
            report(Update(f"ranking: {model.rows:,} rows", float(done)))
            block, offsets = rows[start : start + step], indptr[start : start + step + 1]
            block = np.where(block < self._shape[0], block, -1)
            best, _, filled = self._scorer.top(block, model.top, self._seen, False)
            model.add(np.where(filled, best, -1), offsets, cols)
            seen = self._seen.rows(block) if self._seen else [block[:0]] * len(block)
            popularity.add(
                most_popular(columns.training.col_counts, model.top, seen), offsets, cols
            )
