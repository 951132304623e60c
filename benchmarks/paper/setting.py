"""What the sections share: planted problems, and the folder of plots."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import bigtrace
from bigtrace.fitting.options import GEOMETRIES
from data_tools import synthetic
from data_tools.sampling import products

__all__ = ["GEOMETRIES", "Instance", "LowRank", "Setting"]


class LowRank(NamedTuple):
    """left @ right.T."""

    left: np.ndarray
    right: np.ndarray

    def plus(self, weight: float, other: "LowRank") -> "LowRank":
        return LowRank(
            np.hstack([self.left, weight * other.left]), np.hstack([self.right, other.right])
        )

    def spectrum(self) -> np.ndarray:
        """The singular values. QR keeps their digits where two nearly equal terms cancel."""
        left, right = (np.linalg.qr(X, mode="r") for X in self)
        return np.linalg.svd(left @ right.T, compute_uv=False)

    def norm(self) -> float:
        return float(np.linalg.norm(self.spectrum()))


class Instance:
    """A planted matrix's observed entries, as a store for us and in CSR form for the rivals."""

    def __init__(self, problem: synthetic.Problem, folder: Path) -> None:
        table, self.shape = problem.tables()[0], problem.shape
        self.truth = LowRank(*problem.factors())
        self.rank = self.truth.left.shape[1]
        rows, cols, values = (column.to_numpy() for column in table.columns)
        self.observed = sparse.csr_array((values, (rows, cols)), shape=self.shape)
        self.share = len(values) / (self.shape[0] * self.shape[1])
        self._rows = self.observed.tocoo().row
        self.store = bigtrace.ingest(table, folder)

    def sample(self, X: LowRank) -> np.ndarray:
        """X at the observed places."""
        return products(*map(np.ascontiguousarray, X), self._rows, self.observed.indices)

    def residuals(self, X: LowRank) -> np.ndarray:
        return self.sample(X) - self.observed.data

    def spread(self, values: np.ndarray) -> sparse.csr_array:
        """The sparse matrix with these values at the observed places."""
        return sparse.csr_array((values, self.observed.indices, self.observed.indptr), self.shape)

    def error(self, X: LowRank) -> float:
        """The paper's relative error of reconstruction, over all entries."""
        return X.plus(-1, self.truth).norm() / self.truth.norm()

    def fit(self, lam: float, geometry: str) -> bigtrace.Model:
        return bigtrace.fit(self.store, lam=lam, geometry=geometry, threads=1)

    def factors_of(self, model: bigtrace.Model) -> LowRank:
        left, right = (np.zeros((size, model.rank)) for size in self.shape)
        left[np.array(model.row_ids, int)] = model.U * model.s
        right[np.array(model.col_ids, int)] = model.V
        return LowRank(left, right)


@dataclass
class Setting:
    quick: bool
    out: Path
    scratch: Path
    yeast: Path | None
    movielens: Path | None
    _stores: int = 0

    @property
    def seeds(self) -> range:
        """The paper averages over five runs."""
        return range(1 if self.quick else 5)

    def instance(self, rows: int, cols: int, rank: int, **sampling: Any) -> Instance:
        self._stores += 1
        problem = synthetic.paper(rows, cols, rank, test_entries=0, **sampling)
        return Instance(problem, self.scratch / f"{self._stores}.zarr")

    @contextmanager
    def plot(self, name: str, panels: int, text: list[str]) -> Iterator[Any]:
        """Yield a row of axes. Then save them, and add the picture to `text`."""
        figure = Figure(figsize=(4.8 * panels, 4), layout="constrained")
        yield figure.subplots(1, panels, squeeze=False)[0]
        for axes in figure.axes:
            axes.grid(alpha=0.3)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"paper-{name}.png", dpi=110)
        text.append(f"![{name}](paper-{name}.png)")
