"""A point in the user's terms, which outlives the shards, the variant and the process."""

from dataclasses import dataclass, replace

import numpy as np

from bigtrace.shards.scratch import drop_pages, set_aside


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

    def set_aside(self, store: str | None) -> "Estimate":
        """The same point, with large factors on disk until they are read."""
        return replace(self, U=set_aside(self.U, store), V=set_aside(self.V, store))

    def drop_pages(self) -> None:
        """After a reading, free the memory of any factors that are on disk."""
        drop_pages(self.U)
        drop_pages(self.V)

    def without_biases(self) -> "Estimate":
        """The same predictions, with the mean and the biases as two more components."""
        if self.row_bias is None or self.col_bias is None:
            return self
        U = np.column_stack([self.U, self.row_bias + self.mean, np.ones(len(self.U))])
        V = np.column_stack([self.V, np.ones(len(self.V)), self.col_bias])
        self.drop_pages()
        lengths = [np.sqrt(np.einsum("ik,ik->k", X, X)) for X in (U, V)]
        live = (lengths[0] > 0) & (lengths[1] > 0)
        s = np.append(self.s, [1.0, 1.0]) * lengths[0] * lengths[1]
        U, V = (U, V) if live.all() else (U[:, live], V[:, live])
        U /= lengths[0][live]
        V /= lengths[1][live]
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
