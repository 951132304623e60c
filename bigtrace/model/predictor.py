"""What fitted rows and folded-in rows can both do: predict, and be evaluated."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.metrics import ErrorSums
from bigtrace.model import lookup
from bigtrace.model.display import shown
from bigtrace.model.evaluate import EvaluationSettings, evaluate
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.held_out import why_uncalibrated
from bigtrace.model.predictions import prediction_table, read_pairs
from bigtrace.model.recommender import Recommender
from bigtrace.model.scoring import expected
from bigtrace.objectives.custom import Loss, as_loss
from bigtrace.progress import Progress, reporting

# None is no default for `col_ids`, because it is an id that no model knows.
_OMITTED: Any = ...


class Predictor(Recommender):
    """Rows with factors, against the columns of a model."""

    def use_loss(self, loss: Loss) -> Self:
        """Give a loaded model the code of its own loss, which `evaluate` and fold-in need.

        Parameters
        ----------
        loss : Loss
            It must have the name of the loss that the model was fitted with.

        Returns
        -------
        The same model.

        Examples
        --------
        >>> bigtrace.load("huber.zarr").use_loss(Huber())  # doctest: +SKIP
        """
        columns, loss = self._scorer.columns, as_loss(loss)
        if loss.name != columns.loss:
            raise InputError(f"this model was fitted with the {columns.loss} loss, not {loss.name}")
        columns.custom_loss = loss
        return self

    def predict(
        self,
        row_ids: Any,
        col_ids: Any = _OMITTED,
        *,
        clip: bool | None = None,
        interval: float | None = None,
        **reading: Any,
    ) -> Any:
        """Predict pairs of ids.

        A pair with an unknown id gets the training mean plus whichever bias is known, and a
        warning. An implicit model gives a score for ranking, which is near 1 for a likely choice
        and 0 for an unknown id. Any loss but the squared one gives its own score, such as log odds.

        Parameters
        ----------
        row_ids, col_ids : id or sequence of ids
            They pair one to one, and a single id goes with every id on the other side. Without
            `col_ids`, the first argument is a data frame, table or file that holds the pairs.
        clip : bool, optional
            Keep predictions within the range of the training values. By default a model with
            biases does. Scores under another loss than the squared one are never clipped.
        interval : float, optional
            Add the ends of an interval that holds this share of new values, such as 0.9. It needs
            a model from an automatic fit, or one that `calibrate` was called on.
        **reading
            How to read a table of pairs. As in `ingest`: row, col, value, weight, layout, header,
            row_names, missing, delimiter, decimal, encoding, skip_lines, sheet, skip_bad_rows and
            bad_rows.

        Returns
        -------
        float, array or pyarrow.Table
            A float for one pair, and otherwise an array in the order of the pairs. With `interval`,
            a table of row, col, prediction, unknown, low and high.

        Examples
        --------
        >>> model.predict([1, 2], [3, 4]).shape
        (2,)
        >>> model.predict("pairs.csv", interval=0.9).column_names
        ['row', 'col', 'prediction', 'unknown', 'low', 'high']
        """
        self._check_interval(interval)
        if col_ids is _OMITTED:
            row_ids, col_ids = read_pairs(self, row_ids, reading)
        elif reading:
            raise TypeError(f"predict() got an unexpected keyword argument {next(iter(reading))!r}")
        one = lookup.is_one(row_ids) and lookup.is_one(col_ids)
        row_ids, col_ids = lookup.paired(row_ids, col_ids)
        rows, cols = self.row_map.find(row_ids), self.col_map.find(col_ids)
        if unknown := np.count_nonzero((rows < 0) | (cols < 0)):
            warn(
                f"{unknown:,} of {len(rows):,} pairs have an id that the model does not know and "
                f"got {self._fallback_text}; known(row_ids, col_ids) says which"
            )
        if interval is not None:
            table = prediction_table(self, (row_ids, col_ids), (rows, cols), clip, interval)
            return shown(table, self.column_names)
        scores = self._scorer.pairs(rows, cols, clip)
        return float(scores[0]) if one else scores

    def known(self, row_ids: Any, col_ids: Any) -> Any:
        """Whether the model knows both ids of each pair.

        Parameters
        ----------
        row_ids, col_ids : id or sequence of ids
            They pair as in `predict`.

        Returns
        -------
        bool, or an array of them for many pairs

        Examples
        --------
        >>> model.known([1, "guest"], 2).tolist()
        [True, False]
        """
        rows, cols = lookup.paired(row_ids, col_ids)
        known = (self.row_map.find(rows) >= 0) & (self.col_map.find(cols) >= 0)
        return bool(known[0]) if lookup.is_one(row_ids) and lookup.is_one(col_ids) else known

    def evaluate(
        self,
        source: Any,
        *,
        top: int | None = None,
        relevant: float | None = None,
        clip: bool | None = None,
        memory: str | int | None = None,
        progress: bool | Progress = False,
        **options: Any,
    ) -> Evaluation:
        """Measure errors, and the quality of lists, on held-out entries and beside baselines.

        Pairs that the model was trained on are counted and warned of.

        Parameters
        ----------
        source : path, table, matrix or Store
            The held-out entries. Bare pairs will do for judging lists.
        top : int, optional
            Also judge each row's list of this length, by recall, NDCG and coverage, beside the
            list of the most popular columns. An implicit model has only these figures, at 20 by
            default.
        relevant : float, optional
            Count only entries with at least this value as hits. By default all count, but for
            zeros under an implicit model and −1 under the logistic loss.
        clip : bool, optional
            As in `predict`.
        memory : str or int, optional
            The memory budget, such as "2GB".
        progress : bool or callable
            Show progress, or pass each line of it to this function.
        **options
            How to read the source. As in `ingest`: row, col, value, weight, layout, header,
            row_names, missing, delimiter, decimal, encoding, skip_lines, sheet, skip_bad_rows and
            bad_rows.

        Returns
        -------
        Evaluation

        Examples
        --------
        >>> result = model.evaluate("test.csv", top=5, relevant=4)
        >>> result.rmse < result.mean_rmse
        True
        """
        settings = EvaluationSettings(top=top, relevant=relevant, clip=clip)
        settings = settings.resolved(self._scorer.columns)
        ranking = self._ranking_bytes() if settings.top else 0
        stream = lookup.open_stream(source, options, memory, ranking, "evaluate this model")
        with reporting(progress) as report:
            return evaluate(self, stream, settings, report)

    @property
    def _fallback_text(self) -> str:
        return lookup.IMPLICIT_FALLBACK if self._scorer.columns.implicit else lookup.FALLBACK

    def _check_interval(self, level: float | None) -> None:
        """Refuse an interval that cannot be given, before any input is read."""
        if level is None:
            return
        if self.calibration is None:
            raise InputError(why_uncalibrated(self._scorer.columns))
        self.calibration.factor(level)

    def _rmse(self, batches: Iterator[Any]) -> float:
        """`evaluate`'s RMSE alone, without its baselines or its warnings."""
        sums = ErrorSums()
        for batch in batches:
            rows, cols = self.row_map.find(batch.rows), self.col_map.find(batch.cols)
            values = self._scorer.columns.targets(batch.values)
            loss = self._scorer.columns.loss_for(values, "validation")
            guesses = expected(self._scorer.pairs(rows, cols, None), loss)
            sums.add(guesses, values, batch.weights)
        return sums.rmse
