"""The features of one side of a fitted model, and what the fit learned of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True, eq=False)
class SideFeatures:
    """The k feature columns F of the model's rows, or of its columns.

    The model's own factors and biases already include the features' part: U √s = R^-½ P + F P₂,
    and the bias is a₀ + F u. These arrays serve new rows and columns, and the export. F's columns
    are the pattern features, then the user's, then the learned ones, which only columns have.

    Attributes
    ----------
    matrix : (n, k) array
        F, scaled as the fit used it, in the order of the model's ids.
    bias_scales : (k,) array
        The biases' features are G = F diag(bias_scales). A scale may be 0.
    coefficients : (k, rank) array
        P₂.
    bias_coefficients : (k,) array
        u, which is zero in a model without biases.
    pattern_width, table_width : int
        How many of F's columns come from the pattern, and from the user's table.
    pattern_basis : (columns, pattern_width) array, optional
        Only for rows. A row with entries in the columns J has the pattern features
        Σ_J pattern_basis[j] / √|J| − pattern_centre. An id without entries has zeros, or on a side
        with an encoder what `expected_pattern` guesses from its table features.
    pattern_centre : (pattern_width,) array, optional
    encoder : FeatureEncoder, optional
        Turns a row of the user's table into numbers, which times `table_scale` are its features.
        An id that the table lacks has zeros.
    table_scale : float
    """

    matrix: np.ndarray
    bias_scales: np.ndarray
    coefficients: np.ndarray
    bias_coefficients: np.ndarray
    pattern_width: int = 0
    table_width: int = 0
    pattern_basis: np.ndarray | None = None
    pattern_centre: np.ndarray | None = None
    encoder: Any = None
    table_scale: float = 0.0

    def info(self) -> dict[str, int]:
        """How many feature columns come from each source, ready for JSON."""
        learned = self.matrix.shape[1] - self.pattern_width - self.table_width
        widths = {"pattern": self.pattern_width, "table": self.table_width, "learned": learned}
        return {source: int(width) for source, width in widths.items()}
