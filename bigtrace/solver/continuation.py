"""Lowering λ in stages, so that the rank grows only as far as the optimum's."""

from bigtrace.objectives.base import Objective
from bigtrace.solver.iterate import CLOSE_SEARCH, ROUGH_SEARCH, SETTLED, Iterate
from bigtrace.solver.multipliers import interpolate

# Each stage's λ, as a share of the top singular value that the last stage left unexplained.
DESCENT = 0.5
# When that value falls along with λ, to within TRACKING, nothing is left to find, and λ leaps.
TRACKING, LEAP = 1.15, 100.0
# Error in the rows with fewest entries can pass for a new direction down to this imbalance.
CLOSELY = 0.02
# When all of S falls along with λ and the loss is this share of the cost, the model interpolates.
STIFF = 0.03
# That needs multipliers if σ₁ is this close to λ, and the target is this far below the stage.
CROWDED, FAR = 0.9, 4.0


def take_off(at: Iterate, loss: Objective, lam: float, rank: int) -> None:
    """From rank 0 to half of λ_max, or to a λ low enough for the starting `rank`."""
    if loss.offsets:
        # The offsets do not depend on λ, and need only be right on the scale of λ_max.
        at.move(at.point, max(at.search(2, 1).top * DESCENT**2, lam))
        at.settle(SETTLED)
    found = at.search(CLOSE_SEARCH if rank else ROUGH_SEARCH, rank)
    at.move(at.point, max(lam, DESCENT * min(found.sigma[: rank or 1], default=0.0)))
    at.grow(found, rank)


def descend(at: Iterate, loss: Objective, lam: float, goal: float) -> bool:
    """Bring the stage to `lam`. Return False if a larger λ already outgrew the rank limit.

    `goal` is the imbalance that the caller needs in the end.
    """
    leap, leapt_from = LEAP, 0.0
    # The last stage's unexplained σ₁ if it was under λ, and its ‖S‖, both as shares of its λ.
    quiet = size = 0.0
    while at.stage > lam or leapt_from:
        at.settle(CLOSELY if leapt_from else SETTLED)
        found, stage = at.search(ROUGH_SEARCH), at.stage
        if leapt_from and DESCENT**2 * found.top > stage:
            # The leap went past something that was left to find.
            at.move(at.point, DESCENT * min(found.top, leapt_from))
            leap, leapt_from, quiet = 1 / DESCENT, 0.0, 0.0
            continue
        leapt_from, many = 0.0, at.many(found)
        if at.full and at.promising(found):
            at.settle(CLOSELY)
            if at.promising(at.search(CLOSE_SEARCH)) and at.full:
                at.move(at.point, lam)
                return False
        elif at.grow(found) and many:
            quiet = 0.0
            continue
        share = min(found.top / stage, 1.0) if len(found.sigma) else 1.0
        following = DESCENT * max(share, 1 / LEAP) * stage
        stiff = loss.evaluate(at.point).value < STIFF * at.standing.cost and loss.has_multipliers
        earlier, size = size, loss.frobenius_norm() / stage
        if stiff and size <= TRACKING * earlier and share > CROWDED and stage > FAR * lam:
            following = lam if interpolate(at, loss, lam, goal) else stage / FAR
        elif share < 1 and share <= TRACKING * quiet and stage > lam:
            following, leapt_from, leap = stage / leap, stage, leap**2
        quiet = share if share < 1 else 0.0
        at.move(at.point, max(following, lam))
    return True
