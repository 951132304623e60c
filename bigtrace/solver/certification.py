"""Closing the duality gap, and bounding it when a solve ends for any other reason."""

import math
from collections.abc import Callable

import numpy as np

from bigtrace.certificate import Status
from bigtrace.solver import decisions, optimality
from bigtrace.solver.bounds import OutsideNorm
from bigtrace.solver.core import correct_core
from bigtrace.solver.coupling import CoupledOperator
from bigtrace.solver.iterate import CLOSE_SEARCH_STEPS, ROUGH_SEARCH_STEPS, InnerSolver
from bigtrace.solver.optimality import Gap
from bigtrace.solver.settings import Settings
from bigtrace.solver.spectrum import OutsideOperator, typical_singular_value

# A search's σ₁ is too low, and a bound on it is too high. So the last steps plan for a value that
# lies this fraction of the way from the search's up to λ.
ESTIMATE_MARGIN = 0.2
# This many Lanczos steps prove the default tolerance even if singular values crowd right up to λ.
MAX_PROOF_STEPS = 4000
# A run that has found σ₁ too high goes on by this factor and these steps, to see how high it is.
OVERRUN_FACTOR, OVERRUN_STEPS = 1.25, 5
# Steps spent on a σ₁ that is only reported. The smaller number applies once the caller has asked
# for the end, and leaves σ₁ about 6% too high at worst.
MAX_REPORT_STEPS, MAX_HURRIED_STEPS = 300, 40
# A reported σ₁ is sharp to this fraction of its distance from λ.
REPORT_RESOLUTION = 1e-3
# At rank 0, σ₁ is λ_max, and is sharp to this fraction of itself.
LAM_MAX_RESOLUTION = 1e-8
# The search for the highest σ₁ that closes the gap moves by this factor, at most this many times.
SLACK_FACTOR, MAX_SLACK_TRIALS = 3.0, 12
# After a step on the core, σ₁ may take up this fraction of the gap that is still allowed.
SLACK_USED = 0.8
# After a step on the core that failed, another is tried once the gap has fallen by this factor.
CORE_RETRY = 3.0


def close_gap(inner: InnerSolver, settings: Settings, estimate: float) -> Status | None:
    """The rank looks final. End the solve with a status, or else make some move.

    `estimate` is a search's value for σ₁ outside the model. Success is "stopping_rule", which
    `certify` turns into "optimal" if the rule that was met is the tolerance.
    """
    state, lam = inner.state, inner.state.target_lam

    def met(gap: Gap) -> bool:
        return decisions.stopping_rule_met(gap, settings, inner.loss.units)

    # Take steps until the gap would close if the estimate were right, and only then test it.
    planned = lam - (1 - ESTIMATE_MARGIN) * max(lam - estimate, 0.0)
    while not met(gap := inner.gap(planned)):
        rank, stiffness = state.point.rank, state.iterate.stiffness
        reach = decisions.core_step_goal(settings.tol, inner.loss.shape, rank, stiffness)
        if not reach:
            inner.step(decisions.final_forcing(settings.tol, gap.relative))
        elif state.stationarity > reach or gap.relative > state.core_gap:
            inner.step(decisions.forcing_towards(reach, state.stationarity))
        else:
            state.core_gap = gap.relative / CORE_RETRY
            return _close_by_core(inner, settings.tol, gap, met)
    goal = _highest_sufficient(inner, planned, settings.tol, met)
    norm = _bracket(inner, estimate)
    _refine_to(inner, norm, goal, OVERRUN_FACTOR, OVERRUN_STEPS)
    stopped = inner.stop()
    if stopped or (state.point.rank == 0 and norm.upper <= goal):
        _sharpen(inner, norm)
    if met(_record_bound(inner, norm)):
        return "stopping_rule"
    if stopped or (norm.least_upper <= goal and norm.steps >= MAX_PROOF_STEPS):
        return stopped or "spectrum_limit"
    # That bound may be loose, so a solve that ends here makes another.
    state.certified = None
    if norm.lower > lam and inner.rank_limited:
        return "rank_limit"
    if norm.lower <= lam or not _grow(inner, norm):
        inner.step()
    return None


def bound_gap(inner: InnerSolver) -> None:
    """Bound the gap at the target λ, for a solve that ends at a point that has no bound yet."""
    inner.set_lam(inner.state.target_lam)
    norm = _bracket(inner, typical_singular_value(inner.loss))
    _sharpen(inner, norm)
    _record_bound(inner, norm)


def measure_lam_max(inner: InnerSolver) -> float:
    """σ₁ at a point of rank 0. Lanczos goes on from a search's vector until its value stands."""
    found = inner.spectrum.search(inner.state.point, 1, ROUGH_SEARCH_STEPS)
    if found.top == 0:
        return 0.0
    norm, earlier = _bracket(inner, found.top, found.vectors[:, 0].astype(float)), 0.0
    while not norm.exact and norm.steps < MAX_REPORT_STEPS and not inner.stop():
        # The steps to come add up to many times the last one, so that must be far smaller.
        if norm.lower - earlier <= REPORT_RESOLUTION * LAM_MAX_RESOLUTION * norm.lower:
            break
        earlier = norm.lower
        norm.refine()
    return norm.lower * (1 + LAM_MAX_RESOLUTION) + inner.loss.round_off()[1]


def _close_by_core(
    inner: InnerSolver, tol: float, before: Gap, met: Callable[[Gap], bool]
) -> Status | None:
    """Take a step on the core, and prove that the gap is closed. Failing that, make some move."""
    state, loss, lam = inner.state, inner.loss, inner.state.target_lam
    allowed = tol * abs(before.dual)
    if point := correct_core(loss, state.point, lam, allowed, inner.raise_if_stopped):
        state.iterate = optimality.evaluate_iterate(loss, point, lam)
        # σ₁ = λ + ε adds about ε ‖X‖_* to the gap.
        left = allowed - optimality.gap_from_sigma1(loss, point, lam, lam).absolute
        sigma = lam + SLACK_USED * left / point.s.sum()
        norms = optimality.blocks(loss, point, lam)
        gap = optimality.gap_from_bracket(loss, point, lam, norms, sigma, 0.0)
        if met(gap) and (operator := CoupledOperator(loss, point, lam, sigma)).definite:
            start = inner.spectrum.random.standard_normal(loss.shape[1])
            norm = OutsideNorm(operator if point.rank < loss.shape[1] else None, start)
            _refine_to(inner, norm, sigma)
            if norm.upper <= sigma:
                state.certified = point, gap
                inner.record(gap)
                return "stopping_rule"
    inner.step(decisions.MAX_FORCING)
    return None


def _bracket(inner: InnerSolver, estimate: float, start: np.ndarray | None = None) -> OutsideNorm:
    """Begin to bracket σ₁ outside the model, by default from a new random vector."""
    loss, point, lam = inner.loss, inner.state.point, inner.state.target_lam
    # Without a rank there is nothing at λ, and the answer is λ_max, which may be far below it.
    unit = max(estimate, lam if point.rank else 0.0) or lam
    operator = OutsideOperator(loss, point, unit, float) if point.rank < min(loss.shape) else None
    if start is None:
        start = inner.spectrum.random.standard_normal(loss.shape[1])
    return OutsideNorm(operator, start)


def _refine_to(
    inner: InnerSolver, norm: OutsideNorm, goal: float, factor: float = 1.0, more: int = 0
) -> None:
    """Refine until the upper end is at most `goal`, or the steps or the time run out.

    Once the goal is out of reach, go on to `factor` times the steps so far, and `more`.
    """
    limit = MAX_PROOF_STEPS
    while norm.upper > goal and not norm.exact and norm.steps < limit and not inner.stop():
        norm.refine()
        if norm.least_upper > goal:
            limit = min(limit, int(factor * norm.steps) + more)


def _highest_sufficient(
    inner: InnerSolver, planned: float, tol: float, met: Callable[[Gap], bool]
) -> float:
    """A high σ₁ outside the model at which the gap still closes, given that `planned` does."""
    loss, point, lam = inner.loss, inner.state.point, inner.state.target_lam
    blocks = optimality.blocks(loss, point, lam)
    sufficient = least = max(blocks.sigma1(planned), lam)
    slack, too_much = min(tol, 1.0) * lam, math.inf
    for _ in range(MAX_SLACK_TRIALS):
        if met(optimality.gap_from_sigma1(loss, point, lam, least + slack)):
            sufficient, slack = least + slack, slack * SLACK_FACTOR
        else:
            too_much, slack = slack, slack / SLACK_FACTOR
        if sufficient > least and too_much < math.inf:
            break
    return max(planned, blocks.highest_outside(sufficient))


def _sharpen(inner: InnerSolver, norm: OutsideNorm) -> None:
    """Narrow the bracket as far as a reader of the certificate could care, or time allows."""
    state = inner.state
    while norm.steps < (MAX_HURRIED_STEPS if inner.stop() else MAX_REPORT_STEPS):
        width = REPORT_RESOLUTION * abs(norm.lower - state.target_lam)
        if norm.within(width if state.point.rank else LAM_MAX_RESOLUTION * norm.lower):
            return
        norm.refine()


def _record_bound(inner: InnerSolver, norm: OutsideNorm) -> Gap:
    round_off = norm.least_upper - norm.lower
    gap = inner.gap(norm.upper, norm.lower - round_off)
    inner.state.certified = inner.state.point, gap
    return gap


def _grow(inner: InnerSolver, norm: OutsideNorm) -> bool:
    """Add a direction with σ > λ, which the bracket shows to exist. Say whether the rank rose."""
    if inner.at_rank_limit:
        return False
    found = inner.search(CLOSE_SEARCH_STEPS)
    return bool(inner.grow(found) or inner.grow(norm.direction(inner.raise_if_stopped)))
