"""A correction of one column's fills, for what a linear model of the other columns misses.

It is a kernel ridge regression of the column's held-out residuals on the rest of the row, and then
a shrunken mean of what is left for each level of each category. Either part is kept only if it
lowers the leave-one-out error. No certificate covers it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

# The kernel is exp(−KERNEL_DECAY × distance), between rows whose typical distance is about 1.
KERNEL_DECAY = 0.5
# A column's weight in the distance is its absolute correlation with the target, plus this.
BASE_RELEVANCE = 0.2
# Only the most relevant columns count, since distances in many dimensions are all alike.
MAX_INPUTS = 16
# The penalties tried for the kernel's coefficients, and for a level's effect, in rows.
KERNEL_RIDGES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
LEVEL_RIDGES = (0.3, 1.0, 3.0, 10.0, 30.0)
# A part must remove this share of the squared error, or its gain may be luck.
MIN_GAIN = 0.01
# Leave-one-out errors on fewer rows than this cannot choose among the penalties.
MIN_ROWS = 20
# Added to the kernel's diagonal, since landmarks may coincide.
JITTER = 1e-4


@dataclass(eq=False)
class Correction:
    """Σ_l coefficients[l] k(row[inputs] × weights, landmarks[l]) + Σ_c effects[c][level of c]."""

    inputs: np.ndarray | None = None
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    landmarks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(0))
    effects: dict[int, np.ndarray] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.inputs is not None or bool(self.effects)

    def __call__(self, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """What to add to the fills of these rows, which are filled and in standard units."""
        total = np.zeros(len(rows))
        if self.inputs is not None:
            kernel = _kernel(rows[:, self.inputs] * self.weights, self.landmarks)
            total += kernel @ self.coefficients
        for category, effects in self.effects.items():
            levels = codes[:, category]
            total += effects[np.where(levels < len(effects), levels, -1)]
        return total


def fit_correction(
    rows: np.ndarray, col: int, codes: np.ndarray, residuals: np.ndarray, landmarks: int
) -> tuple[Correction, np.ndarray]:
    """Return the correction of column `col`, and the leave-one-out residuals that it leaves.

    `rows` (n × columns) are in a random order, and were filled with that column hidden. The first
    `landmarks` of them span the kernel's functions (the Nyström method).
    """
    correction, unit = Correction(), np.abs(residuals).max(initial=0)
    if len(rows) < MIN_ROWS or not unit:
        return correction, residuals
    left = _fit_kernel(correction, rows, col, residuals / unit, landmarks)
    for category, levels in enumerate(codes.T):
        effects, left = _fit_effects(levels, left)
        if effects is not None:
            correction.effects[category] = effects * unit
    correction.coefficients *= unit
    return correction, left * unit


def _kernel(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    squares = points @ (-2 * landmarks.T)
    squares += np.square(points).sum(axis=1)[:, None]
    squares += np.square(landmarks).sum(axis=1)
    return np.exp(-KERNEL_DECAY * np.sqrt(squares.clip(0, out=squares), out=squares))


def _fit_kernel(
    correction: Correction, rows: np.ndarray, col: int, residuals: np.ndarray, count: int
) -> np.ndarray:
    """Ridge regression on features F with FᵀF = diag(e), which makes every penalty ρ cheap.

    The fit is F (Fᵀr / (e + ρ)). Row i's leave-one-out residual is its own over 1 − h_i, where
    h_i = Σ_k F_ik² / (e_k + ρ).
    """
    centred = rows - rows.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0) + np.finfo(float).eps
    relevance = np.abs(centred[:, col] @ centred) / (lengths[col] * lengths) + BASE_RELEVANCE
    inputs = np.argsort(-relevance, kind="stable")[:MAX_INPUTS]
    weights = relevance[inputs] / np.linalg.norm(relevance[inputs])
    points = rows[:, inputs] * weights
    landmarks = points[:count].copy()
    kernel, identity = _kernel(points, landmarks), np.eye(len(landmarks))
    root = np.linalg.cholesky(kernel[:count] + JITTER * identity)
    basis = solve_triangular(root, identity, lower=True).T
    energies, rotation = np.linalg.eigh(basis.T @ (kernel.T @ kernel) @ basis)
    basis = basis @ rotation
    features = kernel @ basis
    shrinkage = 1 / (energies.clip(0)[:, None] + KERNEL_RIDGES)
    solutions = (residuals @ features)[:, None] * shrinkage
    left = (residuals[:, None] - features @ solutions) / (1 - np.square(features) @ shrinkage)
    if (best := _best(left, residuals)) is None:
        return residuals
    correction.inputs, correction.weights, correction.landmarks = inputs, weights, landmarks
    correction.coefficients = basis @ solutions[:, best]
    return left[:, best]


def _fit_effects(levels: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """A level's effect is its residuals' sum over (their count + ρ). Level −1 has none."""
    known = levels >= 0
    # One slot more than any level, which stays at zero for the level −1.
    size = levels.max() + 2
    sums = np.bincount(levels[known], residuals[known], size)
    counts = np.bincount(levels[known], minlength=size)
    others = np.where(known, sums[levels] - residuals, 0)[:, None]
    left = residuals[:, None] - others / ((counts[levels] - known)[:, None] + LEVEL_RIDGES)
    if (best := _best(left, residuals)) is None:
        return None, residuals
    return sums / (counts + LEVEL_RIDGES[best]), left[:, best]


def _best(candidates: np.ndarray, residuals: np.ndarray) -> int | None:
    """The column of `candidates` with the least squares, if that clearly beats `residuals`."""
    errors = np.square(candidates).sum(axis=0)
    return int(errors.argmin()) if errors.min() < (1 - MIN_GAIN) * (residuals @ residuals) else None
