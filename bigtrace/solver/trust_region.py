"""One Riemannian trust-region step, by truncated conjugate gradients (Steihaug and Toint)."""

import math
from collections.abc import Callable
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
) -> Outcome:
    """Solve the model until its gradient has fallen to `forcing` times what it was, and move.

    A `radius` of None starts afresh. `stop` is asked after each Hessian product.
    """
    if iterate.gradient_norm == 0:
        return Outcome(iterate, radius, False, True)
    loss, model = geometry.loss, geometry.subproblem(iterate, outside)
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


def _truncated_cg(
    model: Subproblem,
    radius: float | None,
    forcing: float,
    stop: Callable[[], object],
    passes: dict[str, int],
) -> ModelStep:
    """Run preconditioned conjugate gradients up to the boundary, or until the model is solved.

    A name such as `x_d` is an inner product of the step x, the direction d and the residual r,
    under the preconditioner. Lengths follow from recurrences. So does the next residual, which
    saves a second round trip; it is measured again one iteration later.
    """
    slope = decrease = x_x = x_d = d_d = goal = 0.0
    on_boundary, scale = False, model.scale
    for count in range(MAX_CG_ITERATIONS):
        d_Hd, r_r, r_Hd, Hd_Hd = model.apply_hessian()
        passes["hessian"] += 1
        if not (r_r > 0 and math.isfinite(d_Hd + r_r + Hd_Hd)):
            break
        if count == 0:
            d_d, goal = r_r, forcing**2 * r_r
        if radius is None:
            radius = FIRST_RADIUS * math.sqrt(r_r) / scale
        reach = (math.sqrt(x_d**2 + d_d * max((radius * scale) ** 2 - x_x, 0.0)) - x_d) / d_d
        on_boundary = d_Hd * reach <= r_r
        alpha = reach if on_boundary else r_r / d_Hd
        slope += alpha * r_r
        decrease += alpha * (r_r - alpha * d_Hd / 2)
        x_x += alpha * (2 * x_d + alpha * d_d)
        following = max(r_r + alpha * (2 * r_Hd + alpha * Hd_Hd), 0.0)
        beta = 0.0 if on_boundary else following / r_r
        model.cg_update(alpha, beta)
        if on_boundary or following <= goal or stop():
            break
        x_d, d_d = beta * (x_d + alpha * d_d), following + beta**2 * d_d
    length = math.sqrt(x_x) / scale
    return ModelStep(slope / scale**2, decrease / scale**2, length, radius, on_boundary)
