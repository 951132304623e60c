"""Scores by position, with no ids in sight: prediction = mean + a_i + b_j + p_i·q_j."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigtrace.errors import InputError
from bigtrace.model.newton import solve_ridge
from bigtrace.model.ranking import Ranker
from bigtrace.model.seen import Seen
from bigtrace.model.training import Training
from bigtrace.objectives.custom import Logistic, Loss, call, first_invalid, invalid_value
from bigtrace.objectives.maps import weighting_scale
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
    # Pickled imputers hold this class, so a new field needs a default.
    custom_loss: Loss | None = None
    unobserved_weight: float = 0.0

    @cached_property
    def ranker(self) -> Ranker:
        return Ranker(np.column_stack([self.factors, self.bias]), self.training.col_counts)

    @cached_property
    def _gram_eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of QᵀQ."""
        values, vectors = np.linalg.eigh(self.factors.T @ self.factors)
        return values.clip(0), vectors

    @cached_property
    def _mean_row_count(self) -> float:
        counts = self.training.row_counts
        return float(counts.sum() / max(np.count_nonzero(counts), 1))

    @property
    def implicit(self) -> bool:
        return self.unobserved_weight > 0

    @property
    def fallback(self) -> float:
        """The score of an unknown pair. It is the data's mean if scores are in the data's units."""
        return self.training.mean if self.loss == "squared" and not self.implicit else self.mean

    @property
    def predicts_values(self) -> bool:
        """Whether scores are in the data's units, as log odds are not."""
        if self.loss == "squared":
            return not self.implicit
        return self.custom_loss is not None and type(self.custom_loss).expected is Loss.expected

    def targets(self, values: np.ndarray) -> np.ndarray:
        """Values as the fit reads them: under the logistic loss, 0 and 1 stand for −1 and 1."""
        if self.loss == Logistic.name and not (values < 0).any():
            return np.where(values == 0, -1.0, values)
        return values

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
        """Scores within the range of the fitted values. By default, only with biases."""
        if clip is None:
            clip = self.bias_penalty is not None
        if clip and self.loss == "squared":
            low, high = (0, 1) if self.implicit else self.training.value_range
            return np.minimum(np.maximum(scores, low), high)
        return scores

    def solve_rows(
        self,
        indptr: np.ndarray,
        cols: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray | None,
        report: Progress = silent,
        centres: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors p (rows × rank) and biases a of new rows, given as compressed rows.

        Each minimises

            Σ w (mean + a + b_j + p·q_j − y)² + α₀ ‖Q p‖² + κ (a − a₀)² + (λ/2) R ‖p − p₀‖²

        which is the fit's own condition on a row, so a training row gives back its fitted factor.
        A model with another loss has that in place of the first square. `centres` holds what each
        row's features predict, as [p₀, a₀], and a row with no entries gets just that.
        """
        values = self.targets(values)
        loss, rank = self.loss_for(values, "fold-in"), self.factors.shape[1]
        solved = np.zeros((len(indptr) - 1, rank + 1)) if centres is None else centres.copy()
        # In the eigenvectors of QᵀQ, the α₀ term is a second diagonal ridge.
        pull, basis = self._gram_eigen if self.implicit else (np.zeros(rank), None)
        pull = self.unobserved_weight * pull
        # Scaling each unknown by its ridge leaves a ridge of 1. A scale of 0 pins the bias.
        scale = np.full(rank + 1, 0.0 if self.bias_penalty is None else self.bias_penalty**-0.5)
        counts = np.diff(indptr)
        penalties = (
            self.lam / 2 / weighting_scale(counts, self.weighting, self._mean_row_count) ** 2
        )
        for row in np.flatnonzero(counts):
            report(f"folding in: {row:,} of {len(solved):,} rows")
            span, x = slice(indptr[row], indptr[row + 1]), solved[row]
            own, w = cols[span], None if weights is None else weights[span]
            penalty = penalties[row]
            scale[:rank] = (penalty + pull) ** -0.5
            design = np.ones((len(own), rank + 1))
            design[:, :rank] = self.factors[own]
            if basis is not None:
                design[:, :rank] = design[:, :rank] @ basis
                x[:rank] = x[:rank] @ basis * (penalty / (penalty + pull))
            offsets = self.mean + self.bias[own] + design @ x
            x += scale * solve_ridge(loss, design * scale, offsets, values[span], w)
            if basis is not None:
                x[:rank] = basis @ x[:rank]
        return solved[:, :rank], solved[:, rank]


@dataclass(eq=False)
class Scorer:
    """Rows against `columns`. The row factors are `left * scale`, which saves a copy of U.

    `counts` holds each row's number of entries. A position of −1 stands for an unknown id.
    """

    columns: Columns
    left: np.ndarray
    scale: np.ndarray | float
    bias: np.ndarray
    counts: np.ndarray

    def pairs(self, rows: np.ndarray, cols: np.ndarray, clip: bool | None) -> np.ndarray:
        """The score of each pair of positions."""
        columns, scores = self.columns, np.empty(len(rows))
        step = GATHER // max(self.left.shape[1], 1) + 1
        for start in range(0, len(rows), step):
            span = slice(start, start + step)
            left, right = self.left[rows[span]] * self.scale, columns.factors[cols[span]]
            scores[span] = np.einsum("ip,ip->i", left, right)
        scores = np.where((rows < 0) | (cols < 0), columns.fallback, scores + columns.mean)
        return columns.clipped(scores + bias_sum(self.bias, columns.bias, rows, cols), clip)

    def top(
        self,
        rows: np.ndarray,
        top: int,
        seen: Seen | None,
        clip: bool | None,
        allowed: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's best columns, their scores, and which of those slots are filled.

        The order is that of the raw scores, so clipping makes no ties. `allowed` is a mask of
        the columns that may be listed.
        """
        columns, unknown = self.columns, rows < 0
        queries = np.ones((len(rows), self.left.shape[1] + 1))
        queries[:, :-1] = self.left[rows] * self.scale
        queries[unknown, :-1] = 0
        excluded = seen.rows(rows) if seen else []
        best, scores = columns.ranker.top(queries, top, excluded, allowed)
        scores += np.where(unknown, columns.fallback, columns.mean + self.bias[rows])[:, None]
        return best, columns.clipped(scores, clip), scores > -np.inf


def expected(scores: np.ndarray, loss: Loss | None) -> np.ndarray:
    """The values that scores predict."""
    return scores if loss is None else call(loss, "expected", scores)


def chosen(counts: np.ndarray) -> np.ndarray:
    """Which entries an implicit model takes as choices: all but the zeros."""
    if (counts < 0).any():
        raise InputError(f"an implicit model takes counts, and {counts.min():g} is negative")
    return counts > 0


def bias_sum(a: np.ndarray, b: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """a_i + b_j, without the bias of an unknown id."""
    return at_positions(a, rows) + at_positions(b, cols)


def at_positions(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """array[positions], with 0 for an unknown id."""
    return np.where(positions < 0, 0, array[positions])
