"""Lowering λ in stages, so that the rank grows only as far as the optimum's."""

import math
from dataclasses import replace

from bigtrace.solver import decisions
from bigtrace.solver.decisions import FIRST_JUMP, LAM_DECAY, MULTIPLIER_DISTANCE, Move, Stage
from bigtrace.solver.iterate import (
    CLOSE_SEARCH_STEPS,
    GROWTH_STATIONARITY,
    ROUGH_SEARCH_STEPS,
    InnerSolver,
)
from bigtrace.solver.multipliers import augmented_lagrangian
from bigtrace.solver.spectrum import Directions

# Error in the rows with fewest entries can pass for a new direction down to this stationarity.
CLOSE_STATIONARITY = 0.02
# A random start has only 1/n of its weight on a top vector. So the first search, which has no other
# start, takes one step for each such factor in n.
FIRST_SEARCH_GROWTH = 6.0


def initialize(inner: InnerSolver, rank: int) -> None:
    """Go from rank 0 to half of λ_max, or to a λ low enough for the starting `rank`."""
    target = inner.state.target_lam
    if inner.loss.offsets:
        # The offsets do not depend on λ, and need only be right on the scale of λ_max.
        inner.set_lam(max(inner.search(2, 1).top * LAM_DECAY**2, target))
        inner.minimize_to(GROWTH_STATIONARITY)
    steps = round(math.log(inner.loss.shape[1], FIRST_SEARCH_GROWTH))
    found = inner.search(max(steps, CLOSE_SEARCH_STEPS if rank else ROUGH_SEARCH_STEPS), rank)
    inner.set_lam(max(target, LAM_DECAY * min(found.sigma[: rank or 1], default=0.0)))
    inner.grow(found, rank)


def run_continuation(inner: InnerSolver, goal: float) -> None:
    """Bring the current λ down to the target. `goal` is the stationarity needed in the end.

    Each round solves loosely at the current λ, and searches outside the model. A jump that passed
    a missing direction is undone. While the rank grows fast, λ stays. Otherwise this stage is
    compared with the previous one, to choose how far λ falls. After an undone jump or a growth,
    the previous stage counts as wholly unexplained, since its spectrum was that of another rank.

    If a larger λ already needs more than the rank limit, go straight to the target, and set
    `rank_limit_active` in the state.
    """
    state, target = inner.state, inner.state.target_lam
    previous, jump, jumped = Stage(lam=state.current_lam), FIRST_JUMP, False
    while state.current_lam > target or jumped:
        goal_now = CLOSE_STATIONARITY if jumped else GROWTH_STATIONARITY
        found = inner.minimize_and_search(goal_now, ROUGH_SEARCH_STEPS)
        if jumped and decisions.jump_overshot(found.top, state.current_lam):
            inner.set_lam(LAM_DECAY * min(found.top, previous.lam))
            previous, jump, jumped = replace(previous, unexplained=1.0), 1 / LAM_DECAY, False
            continue
        jumped, growing = False, inner.rank_still_growing(found)
        if inner.rank_limited and inner.count_violations(found):
            if _needs_higher_rank(inner):
                inner.set_lam(target)
                state.rank_limit_active = True
                return
        elif inner.grow(found) and growing:
            previous = replace(previous, unexplained=1.0)
            continue
        now = _measure_stage(inner, found)
        match decisions.choose_move(now, previous, target, inner.loss.has_multipliers):
            case Move.MULTIPLIERS:
                converged = augmented_lagrangian(inner, goal)
                following = target if converged else now.lam / MULTIPLIER_DISTANCE
            case Move.JUMP:
                following, jump, jumped = decisions.jumped_lam(now.lam, jump, target), jump**2, True
            case Move.HALVE:
                following = decisions.halved_lam(now)
        previous = now
        inner.set_lam(max(following, target))


def _needs_higher_rank(inner: InnerSolver) -> bool:
    """At the rank limit, look more closely at whether a direction with σ > λ is real."""
    inner.minimize_to(CLOSE_STATIONARITY)
    return inner.count_violations(inner.search(CLOSE_SEARCH_STEPS)) > 0 and inner.at_rank_limit


def _measure_stage(inner: InnerSolver, found: Directions) -> Stage:
    state, loss, lam = inner.state, inner.loss, inner.state.current_lam
    value, cost = loss.evaluate(state.point).value, state.iterate.cost
    return Stage(
        lam=lam,
        unexplained=min(found.top / lam, 1.0) if len(found.sigma) else 1.0,
        gradient_size=loss.frobenius_norm() / lam,
        loss_fraction=value / cost if cost > 0 else 1.0,
        stiffness=state.iterate.stiffness,
    )
