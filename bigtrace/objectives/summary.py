"""Any number of observations, reduced as they stream to at most one row for each predictor."""

import math

import numpy as np
from scipy.linalg import lapack

EPSILON = float(np.finfo(float).eps)
# Householder reflections that LAPACK applies at a time.
PANEL = 32
# Units in the last place by which a factorisation may move a column, and those of each update,
# which add like a random walk. Measured errors are under a quarter of the allowance.
BASE_ERROR, UPDATE_ERROR = 16, 4


class Summary:
    """Rows [A C] and a number `rest`, with ‖Y − XW‖² = ‖C − AW‖² + rest for every W.

    With `centred`, that holds for X and Y less their means. The rows are the observations until
    there are as many as predictors, and from then on the triangle of a QR factorisation, which
    keeps the digits that XᵀX would lose. Vectors have X's columns and then Y's.
    """

    def __init__(self, predictors: int, responses: int, centred: bool) -> None:
        self.predictors, self.responses, self.centred = predictors, responses, centred
        self.count, self.rest = 0, 0.0
        self._waiting: list[np.ndarray] = []
        self._triangle: np.ndarray | None = None
        self._updates = 0
        # The first observation is taken from all, so that a large common offset costs no digits.
        self._first, self._drift, self._squares = np.zeros((3, predictors + responses))

    @property
    def means(self) -> np.ndarray:
        return self._first + self._drift

    @property
    def lengths(self) -> np.ndarray:
        """The norm of each column as it was factorised."""
        return np.sqrt(self._squares)

    @property
    def error(self) -> float:
        """The summary is exact for data whose columns differ by this share of their `lengths`."""
        growth = math.sqrt(self.predictors) + UPDATE_ERROR * math.sqrt(self._updates)
        return EPSILON * (BASE_ERROR + growth)

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        if not len(x):
            return
        block = np.empty((len(x), len(self._first)), order="F")
        block[:, : self.predictors], block[:, self.predictors :] = x, y
        if self.centred:
            self._first = self._first if self.count else block[0].copy()
            block -= self._first
        self._squares += np.einsum("ij,ij->j", block, block)
        mean, total = block.mean(axis=0), self.count + len(block)
        step = mean - self._drift
        if self.centred:
            # About this point, the block's scatter is just what it adds to the whole's.
            block -= mean - math.sqrt(self.count / total) * step
        self._drift += step * (len(block) / total)
        self.count = total
        self._push(block)

    def absorb(self, other: "Summary") -> None:
        """Take in another summary's observations, which uses it up."""
        total = self.count + other.count
        step = (other._first - self._first) + (other._drift - self._drift)
        self._push(other.rows())
        if self.centred:
            between = math.sqrt(self.count * other.count / total) * step
            self._push(np.asfortranarray(between[None]))
            self._squares += between**2
        self._drift += step * (other.count / total)
        self._squares += other._squares
        self._updates += other._updates
        self.count, self.rest = total, self.rest + other.rest

    def rows(self) -> np.ndarray:
        """[A C]."""
        if self._triangle is not None:
            return self._triangle
        if len(self._waiting) > 1:
            whole = np.empty((sum(map(len, self._waiting)), len(self._first)), order="F")
            self._waiting = [np.concatenate(self._waiting, out=whole)]
        return self._waiting[0]

    def rmse(self, left: np.ndarray, right: np.ndarray, intercept: np.ndarray) -> float:
        """The error of predicting X left rightᵀ + intercept. Without `centred`, that must be 0."""
        rows, means, q = self.rows(), self.means, self.predictors
        squares = self.rest + np.linalg.norm(rows[:, :q] @ left @ right.T - rows[:, q:]) ** 2
        if self.centred:
            miss = means[:q] @ left @ right.T + intercept - means[q:]
            squares += self.count * (miss @ miss)
        return math.sqrt(squares / (self.count * self.responses))

    def _push(self, block: np.ndarray) -> None:
        q = self.predictors
        self._waiting.append(block)
        if self._triangle is None:
            if sum(map(len, self._waiting)) <= q:
                return
            self._triangle = np.zeros((q, block.shape[1]), order="F")
        A, C = self._triangle[:, :q], self._triangle[:, q:]
        while self._waiting:
            block = self._waiting.pop(0)
            # Both calls work in place, as all four arrays are whole columns in Fortran's order.
            _, reflectors, T, _ = lapack.dtpqrt(0, min(PANEL, q), A, block[:, :q], 1, 1)
            _, left_over, _ = lapack.dtpmqrt(0, reflectors, T, C, block[:, q:], "L", "T", 1, 1)
            self.rest += float(np.einsum("ij,ij->j", left_over, left_over).sum())
            self._updates += 1
