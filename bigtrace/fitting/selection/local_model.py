"""A linear model of how the held-out predictions change with the settings.

One probe for each setting gives the change in every prediction. The settings whose predictions are
closest to the held-out values then follow by least squares: a Gauss-Newton step, which knows how
the settings trade against each other. A grid would need several trials for each setting.
"""

import math
from dataclasses import dataclass

import numpy as np

# The prior's standard deviation for a step, in probes. It matters only with few held-out entries.
PRIOR_STEP = 2.0
# Sweeps of coordinate descent. The problem has a handful of unknowns.
SWEEPS = 200
# The fractions of the prices at which a step is sought.
PRICE_SHARES = (1.0, 0.5, 0.25, 0.0)


@dataclass(frozen=True, kw_only=True)
class Coordinate:
    """A setting on a scale on which predictions change about linearly.

    A choice is a multiple of `spacing` from `low` to `high`, so that round-off does not alter it.
    One step may go `down` and `up` by at most so much. If `low` switches the setting off, it is
    left on only if that saves the fraction `min_gain` of the error. A normal prior with the mean
    `usual` and the standard deviation `spread` keeps a few held-out entries from moving it far.
    """

    low: float
    high: float
    spacing: float
    down: float
    up: float
    min_gain: float = 0.0
    usual: float = 0.0
    spread: float = math.inf


class LocalModel:
    """`moves` (probes × settings) changed the predictions by `changes` (probes × entries).

    There is one probe for each setting. Predictions are scaled by the roots of their weights.
    """

    def __init__(
        self, coordinates: list[Coordinate], moves: np.ndarray, changes: np.ndarray
    ) -> None:
        self._coordinates = coordinates
        self._slopes = np.linalg.solve(moves, changes)
        self._lengths = np.abs(moves.diagonal())

    def update(self, move: np.ndarray, change: np.ndarray) -> None:
        """Agree with one more observed move, by Broyden's update."""
        direction = move / self._lengths**2
        self._slopes += np.outer(direction / (direction @ move), change - move @ self._slopes)

    def propose(
        self, at: np.ndarray, residuals: np.ndarray, reach: float, prices: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The best settings near `at`, and the fraction of the RMSE that they should save.

        `residuals` are the values less the predictions at `at`. `reach` scales the longest step.
        A step costs the fraction `prices` · step of the error, if that is above 0.
        """
        squares = max(float(residuals @ residuals), np.finfo(float).tiny)
        variance, pairs = squares / len(residuals), list(zip(self._coordinates, at, strict=True))
        gram = self._slopes @ self._slopes.T + np.diag([variance / c.spread**2 for c, _ in pairs])
        slope = self._slopes @ residuals + [
            variance * (c.usual - x) / c.spread**2 for c, x in pairs
        ]
        hessian = gram + np.diag(variance / (PRIOR_STEP * self._lengths) ** 2)
        low = np.array([min(max(c.low - x, -reach * c.down), 0) for c, x in pairs])
        high = np.array([max(min(c.high - x, reach * c.up), 0) for c, x in pairs])

        def best(high: np.ndarray) -> tuple[np.ndarray, float]:
            # The cost has a kink at 0, where any fraction of the prices is a slope.
            steps = [
                self._rounded_step(hessian, slope - share * squares * prices, at, low, high)
                for share in PRICE_SHARES
            ]
            gains = [x @ (2 * slope - gram @ x) / (2 * squares) - max(prices @ x, 0) for x in steps]
            return steps[np.argmax(gains)], float(max(gains))

        step, gain = best(high)
        for k, (coordinate, x) in enumerate(pairs):
            if coordinate.min_gain and x <= coordinate.low < x + step[k]:
                without = best(np.where(np.arange(len(at)) == k, 0, high))
                step, gain = (step, gain) if gain > without[1] + coordinate.min_gain else without
        return at + step, gain

    def _rounded_step(
        self, hessian: np.ndarray, slope: np.ndarray, at: np.ndarray, *bounds: np.ndarray
    ) -> np.ndarray:
        """Each setting is rounded in turn, and the earlier ones make up for it."""
        step, (low, high) = np.zeros(len(at)), map(np.copy, bounds)
        for k in reversed(range(len(at))):
            _minimise_in_box(hessian, slope, low, high, step)
            spacing = self._coordinates[k].spacing
            rounded = round((at[k] + step[k]) / spacing) * spacing - at[k]
            low[k] = high[k] = step[k] = rounded if abs(step[k]) > spacing / 2 else 0.0
        return step


def _minimise_in_box(
    hessian: np.ndarray, slope: np.ndarray, low: np.ndarray, high: np.ndarray, x: np.ndarray
) -> None:
    """Move x to the minimiser of ½ xᵀ H x − slope · x between the bounds."""
    for _ in range(SWEEPS):
        moved = 0.0
        for k in range(len(x)):
            new = min(max(x[k] + (slope[k] - hessian[k] @ x) / hessian[k, k], low[k]), high[k])
            moved, x[k] = max(moved, abs(new - x[k])), new
        if moved < 1e-6:
            return
