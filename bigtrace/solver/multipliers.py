"""The method of multipliers, for a λ so small that the model all but interpolates the entries.

There the loss acts as a stiff constraint, and steps crawl along a curved valley. Instead, the stage
stays at a λ that is well conditioned, and the loss's targets are moved against the residuals until
S / stage is the final S / λ. Nothing here is trusted: the true loss finishes and certifies.
"""

import math

from bigtrace.objectives.base import Objective
from bigtrace.solver.iterate import Iterate

# Each round settles to this share of the imbalance that moving the targets made, or to SETTLED.
INNER, SETTLED = 0.3, 0.05
# If this many rounds do not halve that imbalance, the stage is too high.
PATIENCE = 6
SEARCH = 6
# A λ further than this below the stage is as good as zero.
MIN_SHARE = 1e-12


def interpolate(at: Iterate, loss: Objective, lam: float, goal: float) -> bool:
    """Move towards the optimum of `lam`. Say whether the imbalance fell to `goal`."""
    least, idle = math.inf, 0
    try:
        while idle < PATIENCE:
            loss.evaluate(at.point)
            loss.update_multipliers(max(lam / at.stage, MIN_SHARE))
            at.move(at.point, at.stage)
            imbalance = at.standing.imbalance
            if imbalance <= goal:
                return True
            least, idle = (imbalance, 0) if imbalance < least / 2 else (least, idle + 1)
            at.settle(min(INNER * imbalance, SETTLED))
            at.grow(at.search(SEARCH))
        return False
    finally:
        loss.update_multipliers(1.0)
