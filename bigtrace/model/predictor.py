"""What fitted rows and folded-in rows can both do: predict, recommend and be evaluated."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError, warn
from bigtrace.ids import IdMap, as_ids
from bigtrace.model import lookup
from bigtrace.model.scoring import Scorer, expected
from bigtrace.model.seen import Seen
from bigtrace.objectives.custom import Loss, as_loss
from bigtrace.progress import Progress, reporting
from bigtrace.store.tables import table_of

if TYPE_CHECKING:
    from bigtrace.model.evaluation import Evaluation


class Predictor(ABC):
    row_map: IdMap
    col_map: IdMap

    @property
    @abstractmethod
    def _scorer(self) -> Scorer: ...

    @abstractmethod
    def _seen(self) -> Seen | None: ...

    @abstractmethod
    def _baseline(self) -> tuple[np.ndarray, np.ndarray] | None: ...

    @property
    def row_ids(self) -> np.ndarray:
        return self.row_map.to_numpy()

    @property
    def col_ids(self) -> np.ndarray:
        return self.col_map.to_numpy()

    def use_loss(self, loss: Loss) -> Self:
        """Give a loaded model the code of its own loss, which `evaluate` and fold-in need."""
        columns, loss = self._scorer.columns, as_loss(loss)
        if loss.name != columns.loss:
            raise InputError(f"this model was fitted with the {columns.loss} loss, not {loss.name}")
        columns.custom_loss = loss
        return self

    def predict(self, row_ids: Any, col_ids: Any, *, clip: bool | None = None) -> Any:
        """Predict pairs of ids: a float for one pair, else an array.

        A pair with an unknown id gets the training mean plus whichever bias is known, and a
        warning. By default, only a model with biases clips to the observed range. Any loss but the
        squared one gives its own score, such as log odds, which is never clipped.
        """
        rows, cols = lookup.find_pairs(self.row_map, self.col_map, row_ids, col_ids)
        if unknown := np.count_nonzero((rows < 0) | (cols < 0)):
            warn(
                f"{unknown:,} of {len(rows):,} pairs have an id that the model does not know and "
                f"got {lookup.FALLBACK}; known(row_ids, col_ids) says which"
            )
        scores = self._scorer.pairs(rows, cols, clip)
        return float(scores[0]) if lookup.is_one(row_ids) and lookup.is_one(col_ids) else scores

    def known(self, row_ids: Any, col_ids: Any) -> Any:
        """Whether the model knows both ids of each pair: a bool for one pair, else an array."""
        rows, cols = lookup.find_pairs(self.row_map, self.col_map, row_ids, col_ids)
        known = (rows >= 0) & (cols >= 0)
        return bool(known[0]) if lookup.is_one(row_ids) and lookup.is_one(col_ids) else known

    def _rmse(self, batches: Iterator[Any]) -> float:
        """`evaluate`'s RMSE alone, without its baselines or its warning of unknown ids."""
        squares = total = 0.0
        for batch in batches:
            rows, cols = self.row_map.find(batch.rows), self.col_map.find(batch.cols)
            weights = np.ones(len(rows)) if batch.weights is None else batch.weights
            loss = self._scorer.columns.loss_for(batch.values, "validation")
            guesses = expected(self._scorer.pairs(rows, cols, None), loss)
            squares += weights @ (guesses - batch.values) ** 2
            total += weights.sum()
        return float(np.sqrt(squares / total))

    def evaluate(
        self,
        source: Any,
        *,
        clip: bool | None = None,
        memory: str | int | None = None,
        progress: bool | Progress = False,
        **options: Any,
    ) -> "Evaluation":
        """Measure the error on held-out entries, beside the mean and bias-only baselines.

        `options` say how to read the source, as for `ingest`: row, col, value, weight and so on.
        """
        from bigtrace.io.readers import ReadOptions
        from bigtrace.model.evaluate import evaluate
        from bigtrace.store.budget import Budget
        from bigtrace.store.sources import open_entries

        stream = open_entries(source, ReadOptions(**options), Budget(memory).total)
        with reporting(progress) as report:
            return evaluate(self, stream, clip, report)

    def recommend(
        self, row_ids: Any, top: int = 10, *, include_seen: bool = False, clip: bool | None = None
    ) -> pa.Table:
        """The best columns for one row or many, as a table of row, rank, col, score, unknown."""
        blocks = self.recommend_blocks(row_ids, top, include_seen=include_seen, clip=clip)
        return pa.concat_tables(blocks)

    def recommend_blocks(
        self,
        row_ids: Any = None,
        top: int = 10,
        *,
        include_seen: bool = False,
        clip: bool | None = None,
        progress: bool | Progress = False,
    ) -> Iterator[pa.Table]:
        """Like `recommend`, in tables of bounded size. With no ids, it covers every row."""
        top = lookup.check_top(top)
        rows, labels = self._find_rows(row_ids)
        seen = None if include_seen else self._seen()
        step = self._scorer.columns.ranker.block_rows(top)
        with reporting(progress) as report:
            for start in range(0, len(rows), step):
                report(f"recommending: {start:,} of {len(rows):,} rows")
                block = rows[start : start + step]
                best, scores, filled = self._scorer.top(block, top, seen, clip)
                owner, place = np.nonzero(filled)
                yield table_of(
                    row=labels.take(to_arrow(start + owner)),
                    rank=place + 1,
                    col=self.col_map.take(best[filled]),
                    score=scores[filled],
                    unknown=block[owner] < 0,
                )

    def _find_rows(self, row_ids: Any) -> tuple[np.ndarray, pa.Array]:
        """Return positions, and the ids as they are to be shown."""
        if row_ids is None:
            return np.arange(len(self.row_map)), self.row_map.arrow
        given = as_ids(row_ids.as_py() if isinstance(row_ids, pa.Scalar) else row_ids)
        rows = self.row_map.find(given)
        if not len(rows):
            raise InputError("no row ids were given")
        unknown = np.flatnonzero(rows < 0)
        if not len(unknown):
            return rows, self.row_map.take(rows)
        example = given[int(unknown[0])].as_py()
        if len(unknown) == len(rows):
            others = f" or the other {len(rows) - 1:,}" if len(rows) > 1 else ""
            raise InputError(
                f"the model does not know the row id {example!r}{others}; its row ids look like "
                f"{lookup.first_id(self.row_map)!r}, and a new row can be folded in"
            )
        warn(
            f"{len(unknown):,} of {len(rows):,} row ids, such as {example!r}, are "
            "unknown; they are flagged and got the columns that are best for everyone"
        )
        return rows, given
