"""A point in the user's terms, which outlives the shards, the variant and the process."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Estimate:
    """mean + row_bias + col_bias + U diag(s) Vᵀ, near the optimum of `lam`.

    `learned` holds the columns' learned features, if the point is of a second stage.
    """

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray
    lam: float
    mean: float = 0.0
    row_bias: np.ndarray | None = None
    col_bias: np.ndarray | None = None
    learned: np.ndarray | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def without_biases(self) -> "Estimate":
        """The same predictions, with the mean and the biases as two more components."""
        if self.row_bias is None or self.col_bias is None:
            return self
        U = np.column_stack([self.U, self.row_bias + self.mean, np.ones(len(self.U))])
        V = np.column_stack([self.V, np.ones(len(self.V)), self.col_bias])
        lengths = np.linalg.norm(U, axis=0), np.linalg.norm(V, axis=0)
        live = (lengths[0] > 0) & (lengths[1] > 0)
        s = np.append(self.s, [1.0, 1.0]) * lengths[0] * lengths[1]
        U, V = (X[:, live] / length[live] for X, length in zip((U, V), lengths, strict=True))
        return Estimate(U, s[live], V, self.lam)

    def moved(self, rows: np.ndarray, cols: np.ndarray) -> "Estimate":
        """The rows and columns at these positions. Position −1 is new, and starts at zero."""

        def take(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
            taken = array[positions]
            taken[positions < 0] = 0
            return taken

        row_bias = None if self.row_bias is None else take(self.row_bias, rows)
        col_bias = None if self.col_bias is None else take(self.col_bias, cols)
        U, V = take(self.U, rows), take(self.V, cols)
        return Estimate(U, self.s, V, self.lam, self.mean, row_bias, col_bias)
