"""One Riemannian trust-region step, by truncated conjugate gradients (Steihaug and Toint)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bigtrace.objectives.base import Point
from bigtrace.solver.geometry import Geometry, Subproblem
from bigtrace.solver.optimality import SUM_ERROR, IterateState, cost, evaluate_iterate

# The first radius at a new rank or λ, in lengths of the preconditioned gradient.
FIRST_RADIUS = 3.0
# Shares of the predicted decrease: below POOR the radius shrinks, and above GOOD it may grow.
ACCEPTABLE, POOR, GOOD = 0.05, 0.25, 0.75
# float32 vectors have drifted by then, and a new gradient is cheap beside so many products.
MAX_PRODUCTS = 100
# Shorter steps tried along one that was refused.
MAX_RETREATS = 2


class Outcome(NamedTuple):
    """`standing` is the new point, or the old one if the step was refused.

    `noise` says that the predicted decrease was too small for the cost to show.
    """

    standing: IterateState
    accepted: bool
    noise: bool


class TrustRegion:
    def __init__(self, geometry: Geometry, stopping: Callable[[], object]) -> None:
        self._geometry, self._loss, self._stopping = geometry, geometry.loss, stopping
        self._radius = 0.0
        self._fresh = True

    def reset(self) -> None:
        """The problem has changed, so the radius starts again."""
        self._fresh = True

    def step(self, standing: IterateState, forcing: float) -> Outcome:
        """Solve the model until its gradient has fallen to `forcing` times what it was."""
        if standing.gradient_norm == 0:
            return Outcome(standing, False, True)
        model = self._geometry.subproblem(standing)
        slope, whole, length, boundary = self._truncated_cg(model, forcing)
        noise, share = 4 * SUM_ERROR * abs(standing.cost), 1.0
        trial: Point | None = model.retract()
        for retreats in range(MAX_RETREATS, -1, -1):
            assert trial is not None
            predicted = share * (slope - share * (slope - whole))
            decrease = standing.cost - cost(self._loss, trial, standing.lam)
            ratio = (decrease + noise) / (predicted + noise) if predicted + noise > 0 else 0.0
            if ratio >= ACCEPTABLE or not retreats or not predicted > noise:
                break
            # Going back along the step costs one pass, and a new step costs many.
            shorter = share * _best_share(share * slope, predicted, decrease)
            self._loss.release()
            del trial
            if (trial := model.shorten(shorter)) is None:
                break
            share = shorter
        if not ratio >= POOR:
            self._radius = share * length / 4
        elif share < 1:
            self._radius = share * length
        elif ratio > GOOD and boundary:
            self._radius *= 2
        if accepted := ratio >= ACCEPTABLE:
            assert trial is not None
            standing = evaluate_iterate(self._loss, trial, standing.lam)
        return Outcome(standing, accepted, predicted <= noise)

    def _truncated_cg(self, model: Subproblem, forcing: float) -> tuple[float, float, float, bool]:
        """Return the model's slope and decrease, the step's length, and whether that is the radius.

        Lengths are in the preconditioner's norm, and follow from recurrences. So does the next
        residual, which saves a second round trip; it is measured again one iteration later.
        """
        slope = decrease = x_x = x_d = d_d = goal = radius = 0.0
        boundary = False
        for count in range(MAX_PRODUCTS):
            d_Hd, r_r, r_Hd, Hd_Hd = model.probe()
            self._loss.passes["hessian"] += 1
            if not (r_r > 0 and math.isfinite(d_Hd + r_r + Hd_Hd)):
                break
            if count == 0:
                d_d, goal = r_r, forcing**2 * r_r
                if self._fresh:
                    self._radius = FIRST_RADIUS * math.sqrt(r_r) / model.scale
                    self._fresh = False
                radius = self._radius * model.scale
            reach = (math.sqrt(x_d**2 + d_d * max(radius**2 - x_x, 0.0)) - x_d) / d_d
            boundary = d_Hd * reach <= r_r
            alpha = reach if boundary else r_r / d_Hd
            slope += alpha * r_r
            decrease += alpha * (r_r - alpha * d_Hd / 2)
            x_x += alpha * (2 * x_d + alpha * d_d)
            following = max(r_r + alpha * (2 * r_Hd + alpha * Hd_Hd), 0.0)
            beta = 0.0 if boundary else following / r_r
            model.advance(alpha, beta)
            if boundary or following <= goal or self._stopping():
                break
            x_d, d_d = beta * (x_d + alpha * d_d), following + beta**2 * d_d
        return (
            slope / model.scale**2,
            decrease / model.scale**2,
            math.sqrt(x_x) / model.scale,
            boundary,
        )


def _best_share(slope: float, predicted: float, decrease: float) -> float:
    """The share of a step that is best if the model's whole error is a quartic term."""
    t = np.linspace(0.05, 0.7, 27)
    error = predicted - decrease if math.isfinite(decrease) else math.inf
    return float(t[np.argmax(t * (slope - t * (slope - predicted)) - error * t**4)])
