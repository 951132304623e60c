"""The judge of every solver's answer: numpy and scipy in float64, and nothing from bigtrace."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.peers.ratings import Ratings

# Entries at a time, so that the gathered rows of the factors stay in cache.
BLOCK = 2048
# With a side this short, σ₁ comes exactly from a dense eigensolver.
DENSE_SIDE = 4000


@dataclass(frozen=True)
class Factors:
    """The matrix mean + row_bias 1ᵀ + 1 col_biasᵀ + left rightᵀ."""

    left: np.ndarray
    right: np.ndarray
    mean: float = 0.0
    row_bias: np.ndarray | None = None
    col_bias: np.ndarray | None = None

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """Two factors of the whole matrix, with the mean and the biases as two more columns."""
        left, right = [self.left], [self.right]
        if self.row_bias is not None:
            left += [self.row_bias.astype(float) + self.mean, np.ones(len(self.left))]
            right += [np.ones(len(self.right)), self.col_bias]
        return np.column_stack(left).astype(float), np.column_stack(right).astype(float)


def entries(factors: Factors, at: Ratings) -> np.ndarray:
    (left, right), found = factors.whole(), np.empty(len(at.values))
    for start in range(0, len(found), BLOCK):
        span = slice(start, start + BLOCK)
        found[span] = np.vecdot(left[at.rows[span]], right[at.cols[span]])
    return found


def rmse(factors: Factors, train: Ratings, test: Ratings) -> float:
    """Clipped to the training range. An unknown id gets the mean and whichever bias is known."""
    fallback = np.full(len(test.values), train.values.mean())
    for bias, positions in ((factors.row_bias, test.rows), (factors.col_bias, test.cols)):
        if bias is not None:
            fallback += np.where(positions < 0, 0, bias[positions])
    guesses = np.where((test.rows < 0) | (test.cols < 0), fallback, entries(factors, test))
    return clipped_rmse(guesses, train, test)


def clipped_rmse(guesses: np.ndarray, train: Ratings, test: Ratings) -> float:
    errors = guesses.clip(train.values.min(), train.values.max()) - test.values
    return float(np.sqrt(np.mean(errors**2)))


def objective(factors: Factors, train: Ratings, lam: float) -> float:
    """Σ (X_ij − y_ij)² + λ‖X‖_*."""
    left, right = (np.linalg.qr(side, "r") for side in factors.whole())
    residuals = entries(factors, train) - train.values
    return float(residuals @ residuals + lam * np.linalg.svdvals(left @ right.T).sum())


def relative_gap(factors: Factors, train: Ratings, lam: float) -> float:
    """Against the dual point min(1, λ/σ₁) S, where S is the gradient of the loss."""
    slopes = 2 * (entries(factors, train) - train.values)
    gradient = csr_array((slopes / lam, (train.rows, train.cols)), train.shape)
    left, right = factors.whole()
    S, short = (gradient, right) if len(right) <= len(left) else (gradient.T, left)
    slopes /= max(_norm(S, np.linalg.qr(short)[0]), 1)
    dual = -float(slopes @ (slopes / 4 + train.values))
    return (objective(factors, train, lam) - dual) / abs(dual)


def _norm(S: csr_array, V: np.ndarray) -> float:
    """A bound on ‖S‖ from the blocks of SᵀS inside and outside the orthonormal columns V.

    Near an optimum the values inside are all but equal, and Lanczos cannot tell them apart.
    """
    size = S.shape[1]
    if size <= DENSE_SIDE:
        return float(np.sqrt(np.linalg.eigvalsh((S.T @ S).toarray())[-1]))

    def outside(x: np.ndarray) -> np.ndarray:
        return x - V @ (V.T @ x)

    rest = LinearOperator((size, size), lambda x: outside(S.T @ (S @ outside(x))), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    (top,) = eigsh(rest, 1, which="LA", v0=start, ncv=50, tol=1e-8, return_eigenvectors=False)
    image = S.T @ (S @ V)
    inside, across = (np.linalg.svdvals(b).max(initial=0) for b in (V.T @ image, outside(image)))
    return float(np.sqrt(np.linalg.eigvalsh([[inside, across], [across, top]])[-1]))
