"""The method of multipliers, for a λ so small that the model all but interpolates the entries.

There the loss acts as a stiff constraint, and steps crawl along a curved valley. Instead, the stage
stays at a λ that is well conditioned, and the loss's targets are moved against the residuals until
S over that λ is the final S / λ. Nothing here is trusted: the true loss finishes and certifies.
"""

import math

from bigtrace.solver.iterate import InnerSolver

# Each round removes all but this fraction of the stationarity that moving the targets caused, and
# ends no higher than the second.
ROUND_REDUCTION, MAX_ROUND_STATIONARITY = 0.3, 0.05
# If this many rounds do not halve that stationarity, the stage's λ is too high.
MAX_IDLE_ROUNDS = 6
# Block Lanczos steps in each round. The spectrum is crowded, so a rough search would miss some.
ROUND_SEARCH_STEPS = 6
# A target below this fraction of the stage's λ is as good as zero.
MIN_LAM_FRACTION = 1e-12


def augmented_lagrangian(inner: InnerSolver, goal: float) -> bool:
    """Move towards the optimum of the target λ. Say whether the stationarity fell to `goal`."""
    state, loss = inner.state, inner.loss
    least, idle = math.inf, 0
    try:
        while idle < MAX_IDLE_ROUNDS:
            loss.evaluate(state.point)
            loss.update_multipliers(max(state.target_lam / state.current_lam, MIN_LAM_FRACTION))
            inner.set_lam(state.current_lam)
            stationarity = state.stationarity
            if stationarity <= goal:
                return True
            least, idle = (stationarity, 0) if stationarity < least / 2 else (least, idle + 1)
            inner.minimize_to(min(ROUND_REDUCTION * stationarity, MAX_ROUND_STATIONARITY))
            inner.grow(inner.search(ROUND_SEARCH_STEPS))
        return False
    finally:
        loss.update_multipliers(1.0)
