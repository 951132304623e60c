"""One Riemannian trust-region step, by truncated conjugate gradients (Steihaug and Toint)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigtrace.objectives.base import Point
from bigtrace.solver.geometry import Geometry, Subproblem
from bigtrace.solver.optimality import SUM_ERROR, IterateState, cost, evaluate_iterate
from bigtrace.solver.spectrum import Directions

# The first radius at a new rank or λ, in lengths of the preconditioned gradient.
FIRST_RADIUS = 3.0
# Ratios of the actual to the predicted decrease. A step is taken from ACCEPTABLE_RATIO on. The
# radius shrinks below POOR_RATIO, and may grow above GOOD_RATIO.
ACCEPTABLE_RATIO, POOR_RATIO, GOOD_RATIO = 0.05, 0.25, 0.75
# float32 vectors have drifted by then, and a new gradient is cheap beside so many products.
MAX_CG_ITERATIONS = 100
# Shorter steps tried along one that was refused.
MAX_BACKTRACKS = 2


class Outcome(NamedTuple):
    """`iterate` is the new point, or the old one if the step was refused.

    `round_off` says that the predicted decrease was too small for the cost to show.
    """

    iterate: IterateState
    radius: float | None
    accepted: bool
    round_off: bool


class ModelStep(NamedTuple):
    """A step x in the model m(x) = gᵀx + ½ xᵀHx, with `slope` = −gᵀx and `decrease` = −m(x).

    `length` and `radius` are in the preconditioner's norm.
    """

    slope: float
    decrease: float
    length: float
    radius: float | None
    on_boundary: bool


def trust_region_step(
    geometry: Geometry,
    iterate: IterateState,
    radius: float | None,
    forcing: float,
    outside: Directions | None = None,
    stop: Callable[[], object] = lambda: None,
    smooth: bool = False,
) -> Outcome:
    """Solve the model until its gradient has fallen to `forcing` times what it was, and move.

    A `radius` of None starts afresh. `stop` is asked after each Hessian product. `smooth` allows
    the step of least residual, which takes fewer products but goes less far along soft directions.
    """
    if iterate.gradient_norm == 0:
        return Outcome(iterate, radius, False, True)
    loss, model = geometry.loss, geometry.subproblem(iterate, outside, smooth)
    step = _truncated_cg(model, radius, forcing, stop, loss.passes)
    noise, share = 4 * SUM_ERROR * abs(iterate.cost), 1.0
    trial: Point | None = model.retract()
    for backtracks in range(MAX_BACKTRACKS, -1, -1):
        assert trial is not None
        predicted = share * (step.slope - share * (step.slope - step.decrease))
        decrease = iterate.cost - cost(loss, trial, iterate.lam)
        ratio = (decrease + noise) / (predicted + noise) if predicted + noise > 0 else 0.0
        if ratio >= ACCEPTABLE_RATIO or not backtracks or not predicted > noise:
            break
        # Going back along the step costs one pass, and a new step costs many.
        shorter = share * best_share(share * step.slope, predicted, decrease)
        loss.release()
        del trial
        if (trial := model.shorten(shorter)) is None:
            break
        share = shorter
    if accepted := ratio >= ACCEPTABLE_RATIO:
        assert trial is not None
        iterate = evaluate_iterate(loss, trial, iterate.lam)
    return Outcome(iterate, next_radius(step, share, ratio), accepted, predicted <= noise)


def next_radius(step: ModelStep, share: float, ratio: float) -> float | None:
    """The radius after this `share` of the step gave `ratio` times the predicted decrease."""
    if step.radius is None:
        return None
    if not ratio >= POOR_RATIO:
        return share * step.length / 4
    if share < 1:
        return share * step.length
    return 2 * step.radius if ratio > GOOD_RATIO and step.on_boundary else step.radius


def best_share(slope: float, predicted: float, decrease: float) -> float:
    """The share t of a step that is best if the model's whole error is a term in t⁴."""
    t = np.linspace(0.05, 0.7, 27)
    error = predicted - decrease if math.isfinite(decrease) else math.inf
    return float(t[np.argmax(t * (slope - t * (slope - predicted)) - error * t**4)])


@dataclass
class _Iterates:
    """What is known of the iterate x of conjugate gradients, and of y, a running mean of the x.

    A name such as `x_d` is an inner product under the preconditioner, here with the direction d.
    `slope` and `decrease` are as in `ModelStep`, and `lag` is (x − y)ᵀH(x − y).
    """

    d_d: float = 0.0
    x_x: float = 0.0
    x_d: float = 0.0
    x_y: float = 0.0
    y_y: float = 0.0
    y_d: float = 0.0
    x_slope: float = 0.0
    y_slope: float = 0.0
    x_decrease: float = 0.0
    lag: float = 0.0

    def reach(self, radius: float) -> float:
        """The α at which x + α d meets the boundary."""
        room = self.d_d * max(radius**2 - self.x_x, 0.0)
        return (math.sqrt(self.x_d**2 + room) - self.x_d) / self.d_d

    def move(self, alpha: float, weight: float, r_r: float, d_Hd: float) -> None:
        """x += α d, and then y += weight (x − y)."""
        rest = 1 - weight
        self.x_slope += alpha * r_r
        self.x_decrease += alpha * (r_r - alpha * d_Hd / 2)
        self.x_x += alpha * (2 * self.x_d + alpha * self.d_d)
        self.x_d += alpha * self.d_d
        self.x_y += alpha * self.y_d
        self.y_y = rest**2 * self.y_y + weight * (2 * rest * self.x_y + weight * self.x_x)
        self.x_y = rest * self.x_y + weight * self.x_x
        self.y_d = rest * self.y_d + weight * self.x_d
        self.y_slope = rest * self.y_slope + weight * self.x_slope
        self.lag = rest**2 * (self.lag + alpha**2 * d_Hd)

    def turn(self, beta: float, r_r: float) -> None:
        """d = β d − M⁻¹r, where the new residual r is orthogonal to all earlier directions."""
        self.x_d, self.y_d, self.d_d = beta * self.x_d, beta * self.y_d, r_r + beta**2 * self.d_d


def _truncated_cg(
    model: Subproblem,
    radius: float | None,
    forcing: float,
    stop: Callable[[], object],
    passes: dict[str, int],
) -> ModelStep:
    """Run preconditioned conjugate gradients up to the boundary, or until the model is solved.

    Among soft directions their residual r rises and falls for many iterations. The mean y of the
    iterates, with the weights 1 / rᵀM⁻¹r, has the least residual in the same space, as MINRES's
    iterate does. In a model that smooths it is the step, unless the iterate itself meets the goal
    or the boundary.

    Lengths follow from recurrences. So does the next residual, which saves a second round trip; it
    is measured again one iteration later.
    """
    known, scale = _Iterates(), model.scale
    on_boundary, goal, least = False, 0.0, 0.0
    for count in range(MAX_CG_ITERATIONS):
        d_Hd, r_r, r_Hd, Hd_Hd = model.apply_hessian()
        passes["hessian"] += 1
        if not (r_r > 0 and math.isfinite(d_Hd + r_r + Hd_Hd)):
            break
        if count == 0:
            known.d_d, least, goal = r_r, r_r, forcing**2 * r_r
        if radius is None:
            radius = FIRST_RADIUS * math.sqrt(r_r) / scale
        reach = known.reach(radius * scale)
        on_boundary = d_Hd * reach <= r_r
        alpha = reach if on_boundary else r_r / d_Hd
        following = max(r_r + alpha * (2 * r_Hd + alpha * Hd_Hd), 0.0)
        beta = 0.0 if on_boundary else following / r_r
        smoothed = model.smooths and not on_boundary and following > goal
        weight = least / (least + following) if smoothed else 1.0
        least = weight * following
        model.cg_update(alpha, beta, weight)
        known.move(alpha, weight, r_r, d_Hd)
        if on_boundary or least <= goal or stop():
            break
        known.turn(beta, following)
    slope, decrease = known.y_slope / scale**2, (known.x_decrease - known.lag / 2) / scale**2
    return ModelStep(slope, decrease, math.sqrt(known.y_y) / scale, radius, on_boundary)
