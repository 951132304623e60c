"""A regression in the singular basis of X, where the loss treats each row of W by itself."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bigtrace.errors import InputError
from bigtrace.objectives.summary import EPSILON, Summary

# Where the columns' lengths differ by more than this, the usual SVD blurs the short ones.
GRADED = 1e4


@dataclass(frozen=True, eq=False)
class Diagonal:
    """‖Y − XW‖² = ‖B − diag(d) Z‖² + rest for W = left Z rightᵀ, and ‖W‖_* = ‖Z‖_*.

    Any part of W outside these bases only adds to the objective, so the optimum has this form.
    Z has min(n, q) rows, and no more columns than rows. `right` is None for the identity.

    The other fields bound round-off. X times column i of `left` may be off by `errors[i]`, Y by
    `y_error`, and X on the rest of the space by `outside`. `mean_errors` and `y_mean_error` are
    the like for the intercept, as a column of n equal numbers.
    """

    d: np.ndarray
    B: np.ndarray
    rest: float
    left: np.ndarray
    right: np.ndarray | None
    errors: np.ndarray
    y_error: float
    outside: float
    mean_errors: np.ndarray
    y_mean_error: float


def diagonalise(summary: Summary) -> Diagonal:
    rows, q, lengths = summary.rows(), summary.predictors, summary.lengths
    A = rows[:, :q]
    outer, d, left = _svd(A, lengths[:q])
    B, right = outer.T @ rows[:, q:], None
    if B.shape[1] > len(B):
        right, triangle = scipy.linalg.qr(B.T, mode="economic", check_finite=False)
        B = triangle.T
    # The SVD's own error is measured, since no simple bound on it holds column by column.
    outer *= d
    outer -= A @ left
    sizes = np.abs(left)
    errors = np.linalg.norm(outer, axis=0) + summary.error * (lengths[:q] @ sizes)
    means = np.abs(summary.means) * (2 * EPSILON * math.sqrt(summary.count) * summary.centred)
    y_length = float(np.linalg.norm(lengths[q:]))
    return Diagonal(
        d=d,
        B=np.ascontiguousarray(B),
        rest=summary.rest,
        left=left,
        right=right,
        errors=errors,
        y_error=summary.error * y_length,
        outside=summary.error * float(np.linalg.norm(lengths[:q])) if len(d) < q else 0.0,
        mean_errors=means[:q] @ sizes,
        y_mean_error=min(float(np.linalg.norm(means[q:])), y_length),
    )


def _svd(A: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, d and V with A = U diag(d) Vᵀ, for a matrix that is square or wide."""
    if lengths.max() <= GRADED * lengths[lengths > 0].min(initial=np.inf):
        try:
            V, d, Ut = scipy.linalg.svd(A.T, full_matrices=False, check_finite=False)
            return Ut.T, d, V
        except np.linalg.LinAlgError:
            pass
    # Jacobi's method with full pivoting (Drmač and Veselić, 2008) is slower, and blind to scale.
    wide = len(A) < A.shape[1]
    d, U, V, scales, _, failed = scipy.linalg.lapack.dgejsv(A.T if wide else A, joba=2, jobp=0)
    U, V = (V, U) if wide else (U, V)
    if failed:
        raise InputError("the singular values of X could not be found; rescale its columns")
    return U, d * (scales[0] / scales[1]), V
