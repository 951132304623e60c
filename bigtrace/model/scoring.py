"""Scores by position, with no ids in sight: prediction = mean + a_i + b_j + p_i·q_j."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigtrace.errors import InputError
from bigtrace.model.newton import newton, ridge
from bigtrace.model.ranking import Ranker
from bigtrace.model.seen import Seen
from bigtrace.model.training import Training
from bigtrace.objectives.custom import Logistic, Loss, call, first_invalid, invalid_value
from bigtrace.progress import Progress, silent

# Factor elements gathered at a time, so that the two gathered blocks stay in cache.
GATHER = 2**16


@dataclass(eq=False)
class Columns:
    """The column side of a model, which is all that a new row needs. `factors` is Q = V √s."""

    training: Training
    factors: np.ndarray
    bias: np.ndarray
    mean: float
    lam: float
    bias_penalty: float | None
    weighting: float
    loss: str
    custom_loss: Loss | None = None

    @cached_property
    def ranker(self) -> Ranker:
        return Ranker(np.column_stack([self.factors, self.bias]), self.training.col_counts)

    @cached_property
    def directions(self) -> np.ndarray:
        lengths = np.linalg.norm(self.factors, axis=1, keepdims=True)
        return self.factors / np.where(lengths > 0, lengths, 1)

    @cached_property
    def neighbours(self) -> Ranker:
        return Ranker(self.directions, self.training.col_counts)

    @cached_property
    def _mean_row_count(self) -> float:
        counts = self.training.row_counts
        return float(counts.sum() / max(np.count_nonzero(counts), 1))

    @property
    def fallback(self) -> float:
        """The score of an unknown pair. Only the squared loss scores in the data's units."""
        return self.training.mean if self.loss == "squared" else self.mean

    @property
    def predicts_values(self) -> bool:
        """Whether scores are in the data's units, as log odds are not."""
        own = self.custom_loss
        return self.loss == "squared" or (own is not None and type(own).expected is Loss.expected)

    def loss_for(self, values: np.ndarray, purpose: str) -> Loss | None:
        """The loss's code, or None for the squared loss. It refuses values outside its domain."""
        if self.loss == "squared":
            return None
        loss = Logistic() if self.loss == Logistic.name else self.custom_loss
        if loss is None:
            raise InputError(
                f"{purpose} needs the code of the {self.loss} loss, which a saved model does not "
                "hold; in Python, call model.use_loss(...) first"
            )
        if (at := first_invalid(loss, values)) is not None:
            raise invalid_value(loss, values[at], f"one given to {purpose}")
        return loss

    def clipped(self, scores: np.ndarray, clip: bool | None) -> np.ndarray:
        if clip is None:
            clip = self.bias_penalty is not None
        if clip and self.loss == "squared":
            low, high = self.training.value_range
            return np.minimum(np.maximum(scores, low), high)
        return scores

    def solve_rows(
        self,
        indptr: np.ndarray,
        cols: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray | None,
        report: Progress = silent,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors p and biases a of new rows, given as compressed rows.

        Each minimises Σ w (mean + a + b_j + p·q_j − y)² + κ a² + (λ/2) R ‖p‖², which is the
        fit's own condition on a row, so a training row gives back its fitted factor. A model with
        another loss has that in place of the square.
        """
        loss, rank = self.loss_for(values, "fold-in"), self.factors.shape[1]
        solved = np.zeros((len(indptr) - 1, rank + 1))
        # Scaling each unknown by its ridge leaves a ridge of 1. A scale of 0 pins the bias.
        scale = np.full(rank + 1, 0.0 if self.bias_penalty is None else self.bias_penalty**-0.5)
        for row in np.flatnonzero(np.diff(indptr)):
            report(f"folding in: {row:,} of {len(solved):,} rows")
            span = slice(indptr[row], indptr[row + 1])
            own = cols[span]
            share = 1 - self.weighting + self.weighting * len(own) / self._mean_row_count
            scale[:rank] = (self.lam / 2 * share) ** -0.5
            design = np.ones((len(own), rank + 1))
            design[:, :rank] = self.factors[own]
            if loss is not None:
                w = np.ones(len(own)) if weights is None else weights[span]
                offsets = self.mean + self.bias[own]
                solved[row] = newton(loss, design * scale, offsets, values[span], w) * scale
                continue
            target = values[span] - self.mean - self.bias[own]
            if weights is not None:
                root = np.sqrt(weights[span])
                design, target = design * root[:, None], target * root
            solved[row] = ridge(design * scale, target) * scale
        return solved[:, :rank], solved[:, rank]


@dataclass(eq=False)
class Scorer:
    """Rows against `columns`. The row factors are `left * scale`, which saves a copy of U.

    A position of −1 stands for an unknown id.
    """

    columns: Columns
    left: np.ndarray
    scale: np.ndarray | float
    bias: np.ndarray
    counts: np.ndarray

    def pairs(self, rows: np.ndarray, cols: np.ndarray, clip: bool | None) -> np.ndarray:
        columns, scores = self.columns, np.empty(len(rows))
        step = GATHER // max(self.left.shape[1], 1) + 1
        for start in range(0, len(rows), step):
            span = slice(start, start + step)
            left, right = self.left[rows[span]] * self.scale, columns.factors[cols[span]]
            scores[span] = np.einsum("ip,ip->i", left, right)
        scores = np.where((rows < 0) | (cols < 0), columns.fallback, scores + columns.mean)
        return columns.clipped(scores + bias_sum(self.bias, columns.bias, rows, cols), clip)

    def top(
        self, rows: np.ndarray, top: int, seen: Seen | None, clip: bool | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's best columns, their scores, and which of those slots are filled.

        The order is that of the raw scores, so clipping makes no ties.
        """
        columns, unknown = self.columns, rows < 0
        queries = np.ones((len(rows), self.left.shape[1] + 1))
        queries[:, :-1] = self.left[rows] * self.scale
        queries[unknown, :-1] = 0
        nothing = rows[:0]
        excluded = [seen.row(k) if k >= 0 else nothing for k in rows.tolist()] if seen else []
        best, scores = columns.ranker.top(queries, top, excluded)
        scores += np.where(unknown, columns.fallback, columns.mean + self.bias[rows])[:, None]
        return best, columns.clipped(scores, clip), scores > -np.inf


def expected(scores: np.ndarray, loss: Loss | None) -> np.ndarray:
    """The values that scores predict."""
    return scores if loss is None else call(loss, "expected", scores)


def bias_sum(a: np.ndarray, b: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """a_i + b_j, without the bias of an unknown id."""
    return at_positions(a, rows) + at_positions(b, cols)


def at_positions(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """array[positions], with 0 for an unknown id."""
    return np.where(positions < 0, 0, array[positions])
