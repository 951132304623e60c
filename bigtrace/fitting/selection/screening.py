"""A test of whether the pattern is worth a trial, which costs far less than one."""

from functools import reduce

import numpy as np

from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.kernels.dense import runs

# Features with a mean squared length below this are round-off, as when every cell is observed.
MIN_CHANCE = 1e-6


def pattern_evidence(fitter: CompletionFitter) -> float:
    """How much more the pattern explains of the fitted biases and factors than chance would.

    For a side's features F and a fitted column u, this is ‖Fᵀu‖² over its mean under random signs
    of u, Σ ‖f_i‖² u_i². It is the score test of the pattern's weight at 0, and is near 1 where the
    pattern says nothing. The result is the mean over the columns, on the side where that is larger.
    """
    estimate, features = fitter.estimate(), fitter.features
    sides = (estimate.U, estimate.row_bias), (estimate.V, estimate.col_bias)
    evidence = 0.0
    for side, (vectors, bias) in enumerate(sides):
        F = features.patterns(fitter.data_term)[side].features
        own = [vectors] if bias is None else [vectors, bias[:, None]]
        blocks = [features.orientation.side_to_kernels(side, block) for block in own]
        sums = (_sums(F[rows], np.hstack([b[rows] for b in blocks])) for rows in runs(F, vectors))
        overlaps, chance, squares = reduce(lambda a, b: tuple(map(np.add, a, b)), sums)
        if (usable := chance > MIN_CHANCE * squares).any():
            explained = np.square(overlaps).sum(axis=0)
            evidence = max(evidence, float(np.mean(explained[usable] / chance[usable])))
    features.drop_pages()
    return evidence


def _sums(F: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, ...]:
    """Some rows' shares of Fᵀu, of Σ ‖f_i‖² u_i² and of ‖u‖², for each fitted column u."""
    squares = np.square(fitted)
    return F.T @ fitted, np.einsum("ik,ik->i", F, F) @ squares, squares.sum(axis=0)
