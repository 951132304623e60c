"""The work at the target λ: finding the final rank, and closing the duality gap."""

from bigtrace.certificate import Status
from bigtrace.solver import decisions
from bigtrace.solver.decisions import FINEST_STATIONARITY
from bigtrace.solver.iterate import (
    CLOSE_SEARCH_STEPS,
    GROWTH_STATIONARITY,
    ROUGH_SEARCH_STEPS,
    InnerSolver,
)
from bigtrace.solver.optimality import Gap
from bigtrace.solver.settings import Settings
from bigtrace.solver.spectrum import Directions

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


def finish_approximately(inner: InnerSolver) -> float:
    """Grow until the rank is nearly final. Return the last estimate of σ₁ outside the model."""
    state, top = inner.state, 0.0
    while not state.rank_limit_active:
        inner.minimize_to(GROWTH_STATIONARITY)
        found = inner.search(ROUGH_SEARCH_STEPS)
        growing, top = inner.rank_still_growing(found), found.top
        if not (inner.grow(found) and growing):
            inner.minimize_to(APPROXIMATE_STATIONARITY)
            break
    if _limited(inner) and not state.rank_limit_active:
        top = inner.search(CLOSE_SEARCH_STEPS).top
        state.rank_limit_active = top > state.target_lam
    return top


def finish(inner: InnerSolver, settings: Settings) -> Status:
    """Find the rank and close the gap. Return the status for the case that it stays above `tol`."""
    state, goal, steps = inner.state, GROWTH_STATIONARITY, ROUGH_SEARCH_STEPS
    while True:
        if _limited(inner) and _iterate_at_rank_limit(inner):
            return "rank_limit"
        inner.minimize_to(goal)
        found, stationarity = inner.search(steps), state.stationarity
        growing = inner.rank_still_growing(found)
        if inner.grow(found):
            if not growing:
                goal, steps = max(goal / TIGHTENING, FINEST_STATIONARITY), CLOSE_SEARCH_STEPS
        elif decisions.spectrum_is_blurred(found.top, state.target_lam, stationarity):
            goal, steps = stationarity / BLURRED_TIGHTENING, CLOSE_SEARCH_STEPS
        elif status := _close_gap(inner, settings, found.top):
            return status


def bound_gap(inner: InnerSolver, estimate: float, hurry: bool = False) -> tuple[Gap, Directions]:
    """Bound the gap at the current point, given an estimate of σ₁ outside the model.

    Also return the direction that comes closest to that σ₁.
    """
    state = inner.state
    upper, best = inner.spectrum.bound(state.point, state.target_lam, estimate, hurry)
    state.certified = state.point, inner.gap(upper, best.top)
    return state.certified[1], best


def _close_gap(inner: InnerSolver, settings: Settings, estimate: float) -> Status | None:
    """The rank looks final. End the solve, or else make some move."""
    lam, units = inner.state.target_lam, inner.loss.units
    # Take steps until the gap would close if the estimate were right, and only then test it.
    while not decisions.stopping_rule_met(gap := inner.gap(min(estimate, lam)), settings, units):
        inner.step(decisions.final_forcing(settings.tol, gap.relative))
    gap, best = bound_gap(inner, estimate)
    if decisions.stopping_rule_met(gap, settings, units):
        return "stopping_rule"
    if best.top > lam and inner.at_rank_limit:
        return "rank_limit"
    if best.top <= lam or not (inner.grow(inner.search(CLOSE_SEARCH_STEPS)) or inner.grow(best)):
        inner.step()
    return None


def _limited(inner: InnerSolver) -> bool:
    """Whether the rank is at a limit that the matrix's shape alone would not set."""
    return inner.at_rank_limit and inner.rank_max < min(inner.loss.shape)


def _iterate_at_rank_limit(inner: InnerSolver) -> bool:
    """Take a bounded number of steps, which could gain for ever. Say if the limit binds."""
    state, passes = inner.state, inner.loss.passes
    top = inner.search(ROUGH_SEARCH_STEPS, 1).top
    binds = state.rank_limit_active or state.limit_visits > MAX_LIMIT_VISITS
    state.rank_limit_active = False
    state.limit_visits += 1

    def unfinished() -> bool:
        return (binds or inner.at_rank_limit) and state.stationarity > FINEST_STATIONARITY

    def work() -> int:
        return passes["hessian"] + GRADIENT_WORK * passes["gradient"]

    while unfinished():
        end, earlier = work() + WORK_BETWEEN_LOOKS, top
        while unfinished() and work() < end:
            inner.step()
        if (top := inner.search(CLOSE_SEARCH_STEPS, 1).top) > earlier / FAST_FALL:
            break
    violated = decisions.clearly_above(top, state.target_lam, state.stationarity)
    return (inner.at_rank_limit and violated) or (binds and unfinished())
