"""A test of whether the pattern is worth a trial, which costs far less than one."""

import numpy as np

from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.kernels.dense import transposed_product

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
        fitted = vectors if bias is None else np.column_stack([vectors, bias])
        fitted = features.orientation.side_to_kernels(side, fitted)
        chance = np.einsum("ik,ik->i", F, F) @ fitted**2
        if (usable := chance > MIN_CHANCE * np.square(fitted).sum(axis=0)).any():
            explained = np.square(transposed_product(F, fitted)).sum(axis=0)
            evidence = max(evidence, float(np.mean(explained[usable] / chance[usable])))
    return evidence
