"""The work at the target λ: finding the final rank, or that the rank limit binds."""

from bigtrace.certificate import Status
from bigtrace.solver import decisions
from bigtrace.solver.certification import close_gap
from bigtrace.solver.decisions import FINEST_STATIONARITY
from bigtrace.solver.iterate import (
    CLOSE_SEARCH_STEPS,
    GROWTH_STATIONARITY,
    ROUGH_SEARCH_STEPS,
    InnerSolver,
)
from bigtrace.solver.settings import Settings

# The factors by which the stationarity goal falls: after a small rise in rank, and when the
# spectrum is too blurred to tell whether the rank should rise.
TIGHTENING, BLURRED_TIGHTENING = 4.0, 10.0
# The stationarity at which predictions no longer change enough to affect a choice of λ.
APPROXIMATE_STATIONARITY = 0.05
# The work, in Hessian products, between two looks at whether the rank limit binds.
WORK_BETWEEN_LOOKS = 200
# A gradient pass takes about as long as this many Hessian products.
GRADIENT_WORK = 3
# If σ₁ fell by this factor between two looks it is mostly error, and the rank may yet be enough.
FAST_FALL = 100.0
# The limit binds if the rank comes back to it more often than this.
MAX_LIMIT_VISITS = 10


def finish_approximately(inner: InnerSolver, goal: float) -> float:
    """Grow until the rank is nearly final. Return the last estimate of σ₁ outside the model."""
    state, top = inner.state, 0.0
    while not state.rank_limit_active:
        found = inner.minimize_and_search(GROWTH_STATIONARITY, ROUGH_SEARCH_STEPS)
        growing, top = inner.rank_still_growing(found), found.top
        if not (inner.grow(found) and growing):
            inner.minimize_to(max(goal, APPROXIMATE_STATIONARITY))
            break
    # A closer solve sees directions that the point's error hid.
    while goal < APPROXIMATE_STATIONARITY and not state.rank_limit_active:
        found = inner.search(ROUGH_SEARCH_STEPS)
        growing, top = inner.rank_still_growing(found), found.top
        grew = inner.grow(found)
        inner.minimize_to(goal)
        if not (grew and growing):
            break
    if inner.rank_limited and not state.rank_limit_active:
        top = inner.search(CLOSE_SEARCH_STEPS).top
        state.rank_limit_active = top > state.target_lam
    return top


def finish(inner: InnerSolver, settings: Settings) -> Status:
    """Find the rank and close the gap. Return the status for the case that it stays above `tol`."""
    state, goal, steps = inner.state, GROWTH_STATIONARITY, ROUGH_SEARCH_STEPS
    while True:
        if inner.rank_limited and _iterate_at_rank_limit(inner):
            return "rank_limit"
        found, stationarity = inner.minimize_and_search(goal, steps), state.stationarity
        growing = inner.rank_still_growing(found)
        if inner.grow(found):
            if growing:
                continue
            goal = max(goal / TIGHTENING, FINEST_STATIONARITY)
            # Components too small to call for a step leave the rest of a close search as it was.
            last = steps == CLOSE_SEARCH_STEPS and state.stationarity <= FINEST_STATIONARITY
            steps = CLOSE_SEARCH_STEPS
            if last and (status := close_gap(inner, settings, state.outside.top)):
                return status
        elif decisions.spectrum_is_blurred(found.top, state.target_lam, stationarity):
            goal, steps = stationarity / BLURRED_TIGHTENING, CLOSE_SEARCH_STEPS
        elif status := close_gap(inner, settings, found.top):
            return status


def _iterate_at_rank_limit(inner: InnerSolver) -> bool:
    """Step at the rank limit, and say whether the solve should end as "rank_limit".

    There the cost may fall indefinitely, so the steps come in batches. Another batch follows only
    if σ₁ outside the model fell so fast that it was mostly the point's own error.
    """
    state, passes = inner.state, inner.loss.passes
    top = inner.search(ROUGH_SEARCH_STEPS, 1).top
    known_to_bind = state.rank_limit_active or state.limit_visits > MAX_LIMIT_VISITS
    state.rank_limit_active = False
    state.limit_visits += 1

    def unfinished() -> bool:
        return (known_to_bind or inner.at_rank_limit) and state.stationarity > FINEST_STATIONARITY

    def work() -> int:
        return passes["hessian"] + GRADIENT_WORK * passes["gradient"]

    while unfinished():
        end, earlier = work() + WORK_BETWEEN_LOOKS, top
        while unfinished() and work() < end:
            inner.step()
        if (top := inner.search(CLOSE_SEARCH_STEPS, 1).top) > earlier / FAST_FALL:
            break
    violated = decisions.clearly_above(top, state.target_lam, state.stationarity)
    return (inner.at_rank_limit and violated) or (known_to_bind and unfinished())
