"""The ridge penalty κ(‖a‖² + ‖b‖²) on the biases of an objective that has them.

Biases are two leading columns of the factors: (a / r, 1 / r) on the long side and (1 / c, b / c) on
the short side, where r and c are the weighting's scales. The columns of ones are held fixed. With
features, a = a₀ + G v, and the penalty is on a₀ and v.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigtrace.objectives.base import Derivatives, Objective, Point, StepSide, StepVariables, Wrapper
from bigtrace.objectives.maps import SideMap
from bigtrace.shards.base import ShardHandle

LONG_COLUMN, SHORT_COLUMN = 0, 1


class WithBiasPenalty(Wrapper):
    """`kappa` is in the solver's units, and `long` and `short` are the maps of the two sides."""

    def __init__(self, inner: Objective, kappa: float, long: SideMap, short: SideMap) -> None:
        super().__init__(inner)
        self._true_kappa = self._kappa = kappa
        self._long, self._short = self.shards.scatter(_scales(long)), _scales(short)
        self._dual = 0.0

    def update_multipliers(self, share: float) -> None:
        # The whole objective is in effect divided by `share`, and so is this penalty.
        self._kappa = self._true_kappa / share
        super().update_multipliers(share)

    def differentiate(self, point: Point) -> Derivatives:
        found = self.inner.differentiate(point)
        long = point.left, found.left, found.left_diagonal, LONG_COLUMN, self._long
        short = point.right, found.right, found.right_diagonal, SHORT_COLUMN, self._short
        penalty, self._dual = np.add(
            self.shards.sum(_add_penalty, *long, self._kappa), _add_penalty(*short, self._kappa)
        )
        return replace(found, value=float(found.value + penalty))

    def hessian(
        self, left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        return self._with_penalty(self.inner.hessian, left, right, out)

    def step_variables(self, ridge: np.ndarray, long: StepSide, short: StepSide) -> StepVariables:
        long_ridge = self.shards.map(_curvatures, self._long, self._kappa)
        variables = self.inner.step_variables(
            ridge,
            replace(long, row_ridge=long_ridge, column=LONG_COLUMN),
            replace(short, row_ridge=_curvatures(self._short, self._kappa), column=SHORT_COLUMN),
        )
        return _Steps(partial(self._with_penalty, variables.hessian), variables)

    def conjugate(self, shrink: float) -> float:
        return float(self.inner.conjugate(shrink) + shrink**2 * self._dual)

    def _with_penalty(
        self, hessian: Callable[..., Any], left: ShardHandle, right: np.ndarray, out: ShardHandle
    ) -> Callable[[], np.ndarray]:
        reply = hessian(left, right, out)
        self.shards.do(_add_hessian, left, out, LONG_COLUMN, self._long, self._kappa)

        def result() -> np.ndarray:
            product = reply()
            _add_hessian(right, product, SHORT_COLUMN, self._short, self._kappa)
            return product

        return result


class _Steps(StepVariables):
    """The inner objective's variables, with another Hessian."""

    def __init__(self, hessian: Callable[..., Any], inner: StepVariables) -> None:
        super().__init__(hessian)
        self._inner = inner

    def to_step(self, left: ShardHandle, right: np.ndarray) -> None:
        self._inner.to_step(left, right)


def _curvatures(scale: np.ndarray, kappa: float) -> np.ndarray:
    return 2 * kappa * scale**2


def _scales(side: SideMap) -> np.ndarray:
    """What turns each element of a bias column into one of a₀ or v. A 0 marks a fixed element."""
    used = side.bias_scales > 0
    return np.concatenate(
        [side.scale, np.divide(1, side.bias_scales, np.zeros(len(used)), where=used)]
    )


def _add_penalty(
    X: np.ndarray, G: np.ndarray, D: np.ndarray, column: int, scale: np.ndarray, kappa: float
) -> tuple[float, float]:
    """Add κ‖a‖² to the derivatives G and D. Return it, and its conjugate ‖S1‖² / 4κ."""
    free = scale > 0
    bias, sums = scale * X[:, column], G[free, column] / scale[free]
    G[:, column] = np.where(free, G[:, column] + 2 * kappa * scale * bias, 0)
    D[:, column] = np.where(free, D[:, column] + _curvatures(scale, kappa), np.inf)
    G[:, 1 - column], D[:, 1 - column] = 0, np.inf
    return kappa * float(bias @ bias), float(sums @ sums) / (4 * kappa)


def _add_hessian(
    direction: np.ndarray, out: np.ndarray, column: int, scale: np.ndarray, kappa: float
) -> None:
    out[:, column] += _curvatures(scale, kappa) * direction[:, column]
