"""The outer loop's decisions: when to grow, shrink, lower λ and stop.

Each is a pure function of numbers that the solver has measured. None of them affects whether a
certificate is true; they only decide how soon it is reached.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from bigtrace.objectives.base import Units
from bigtrace.solver.optimality import Gap
from bigtrace.solver.settings import Settings
from bigtrace.solver.spectrum import Directions

# An inexact point raises S's singular values. So σ/λ − 1 must exceed this fraction of the
# stationarity, or else the cap, for a direction to count.
GROWTH_MARGIN, MAX_GROWTH_MARGIN = 0.1, 0.02
# The rank is nearly final once it would rise by no more than this fraction.
SMALL_GROWTH = 0.25
# A new direction sits on a few rows if its curvature is this many times the best one's.
LOCAL_CURVATURE = 30.0
# Such a direction is left out if it gains less than this fraction of what the best one gains.
NEGLIGIBLE_GAIN = 2e-3
# One row's error is hidden if it is this many times the stationarity.
HIDDEN_ERROR = 3.0
# A row's error below this fraction of λ does not matter.
MIN_ROW_ERROR = 0.01
# A row's error can raise the top singular value by this many times itself.
ROW_ERROR_REACH = 3.0

# The next stage's λ, as a fraction of the top singular value that this stage left unexplained.
LAM_DECAY = 0.5
# The factor by which λ falls in its first jump. Each later jump squares it.
FIRST_JUMP = 100.0
# A quantity falls along with λ if its ratio to λ grows by at most this factor from stage to stage.
TRACKING_SLACK = 1.15
# The same where all of S agrees. What does not fall at all grows by a factor of 2 or more.
WIDE_TRACKING_SLACK = 1.4
# A jump that would end less than this factor above the target goes all the way.
JUMP_REACH = 10.0
# The model nearly interpolates only if the loss is below this fraction of the cost.
INTERPOLATING_LOSS = 0.03
# Multipliers pay if the unexplained σ₁ is above this fraction of λ, so that steps would crawl,
# and if the target is at least this factor below the current λ.
CROWDED_SPECTRUM, MULTIPLIER_DISTANCE = 0.9, 4.0

# The forcing term is the fraction of the gradient that conjugate gradients may leave in the model.
# It is in [FORCING, MAX_FORCING] on the way, and in [MIN_FORCING, FORCING] in the final steps.
FORCING, MAX_FORCING, MIN_FORCING = 0.1, 0.3, 0.02
# Steps aim at this fraction of their goal, so that a near miss does not cost another step.
AIM = 0.5
# Fraction of the last step's model error that becomes the least forcing term of the next.
FORCING_GAIN = 0.5
# Model error alone never asks conjugate gradients for less than a fivefold drop.
MAX_FORCING_FLOOR = 0.2

# Below this stationarity, the spectrum is sharp enough for any decision about the rank.
FINEST_STATIONARITY = 0.003

# A step on the core is tried from a stationarity of √tol on, but never above this.
MAX_CORE_STATIONARITY = 0.01
# It needs a tolerance well above the round-off of its test, and factors with this many elements.
MIN_CORE_TOL, MIN_CORE_ELEMENTS = 1e-7, 50_000
# The norms of S's blocks do not prove the gap after such a step, so whoever checks the result needs
# the exact σ₁. A dense eigensolver gives that in seconds if one side is at most this long.
MAX_CORE_SIDE = 4000


def count_violations(found: Directions, lam: float, stationarity: float) -> int:
    """Count the directions whose σ is clearly above λ. Adding any of them lowers the cost."""
    margin = found.error + min(GROWTH_MARGIN * stationarity, MAX_GROWTH_MARGIN)
    return int(np.count_nonzero(found.sigma > lam * (1 + margin)))


def rank_still_growing(violations: int, rank: int, max_growth: int) -> bool:
    """Decide whether the rank is still far from what the current λ needs."""
    return violations > min(SMALL_GROWTH * rank, max_growth)


def useless_components(s: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Mark the singular values s whose own Newton step, s − slope / curvature, is not above 0."""
    return slopes >= curvatures * s


def worthwhile_directions(gains: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Mark the directions to add, but none that sits on a few rows and gains next to nothing.

    Such a direction is a heavy row's share of what the others will explain. If it is real, it
    comes back once they have been added.
    """
    best = int(np.argmax(gains))
    local = curvatures > LOCAL_CURVATURE * curvatures[best]
    return ~(local & (gains < NEGLIGIBLE_GAIN * gains[best]))


def spectrum_is_blurred(top: float, lam: float, stationarity: float) -> bool:
    """Decide whether the point's own error could have put the top value on either side of λ."""
    return stationarity > max(abs(1 - top / lam), FINEST_STATIONARITY)


def rows_hide_error(top: float, row_error: float, stationarity: float) -> bool:
    """Decide whether a top value near or above λ may be only the error of a few rows.

    All three are fractions of λ. Conjugate gradients leave their error in the few rows that they
    suit worst, and a component that is added for such a row takes many steps to go again.
    """
    return (
        row_error > max(HIDDEN_ERROR * stationarity, MIN_ROW_ERROR)
        and CROWDED_SPECTRUM < top < 1 + ROW_ERROR_REACH * row_error
    )


def clearly_above(top: float, lam: float, stationarity: float) -> bool:
    """Decide whether the top singular value exceeds λ by more than the point's own error."""
    return top > lam * (1 + min(stationarity, 1.0))


@dataclass(frozen=True, kw_only=True)
class Stage:
    """What was measured at one λ, once the rank had stopped growing.

    Attributes
    ----------
    lam : float
        The stage's λ.
    unexplained : float
        min(σ / λ, 1), for the top singular value σ of S outside the model.
    gradient_size : float
        The Frobenius norm of S over λ.
    loss_fraction : float
        The loss over the cost.
    stiffness : float
        As in `IterateState`.
    """

    lam: float
    unexplained: float = 1.0
    gradient_size: float = 0.0
    loss_fraction: float = 1.0
    stiffness: float = 0.0


class Move(Enum):
    """The ways to lower λ."""

    HALVE = auto()
    JUMP = auto()
    MULTIPLIERS = auto()


def choose_move(now: Stage, previous: Stage, target: float, has_multipliers: bool) -> Move:
    """Decide how to lower λ once the rank has stopped growing."""
    if now.lam > target and rank_is_exact(now, previous):
        return Move.JUMP
    if has_multipliers and nearly_interpolates(now, previous, target):
        return Move.MULTIPLIERS
    if now.lam > target and spectrum_falls_with_lam(now, previous):
        return Move.JUMP
    return Move.HALVE


def rank_is_exact(now: Stage, previous: Stage) -> bool:
    """Decide whether the components are all firm, and all that is left falls along with λ.

    As a rule of thumb, σ / λ outside the model grows by at most the factor 1 + loss / cost as λ
    falls to 0. It must stay below 1 even so. On a huge matrix the heaviest row sets σ, and the last
    stage's search may have missed it. So once the loss is tiny, the two stages' σ are not compared.
    """
    steady = now.unexplained <= WIDE_TRACKING_SLACK * previous.unexplained
    near_limit = now.loss_fraction < INTERPOLATING_LOSS and now.unexplained > CROWDED_SPECTRUM
    return (
        now.stiffness > 1
        and now.gradient_size <= WIDE_TRACKING_SLACK * previous.gradient_size
        and (steady or near_limit)
        and now.unexplained * (1 + now.loss_fraction) < 1
    )


def nearly_interpolates(now: Stage, previous: Stage, target: float) -> bool:
    """Decide whether all of S falls along with λ, with a crowded spectrum and far to go."""
    return (
        now.loss_fraction < INTERPOLATING_LOSS
        and now.gradient_size <= TRACKING_SLACK * previous.gradient_size
        and now.unexplained > CROWDED_SPECTRUM
        and now.lam > MULTIPLIER_DISTANCE * target
    )


def spectrum_falls_with_lam(now: Stage, previous: Stage) -> bool:
    """Decide whether what is unexplained is only the penalty's own bias, as on noiseless data."""
    earlier = previous.unexplained if previous.unexplained < 1 else 0.0
    return now.unexplained < 1 and now.unexplained <= TRACKING_SLACK * earlier


def halved_lam(now: Stage) -> float:
    """The λ of the next ordinary stage: half of what is unexplained, but no lower than a jump."""
    return LAM_DECAY * max(now.unexplained, 1 / FIRST_JUMP) * now.lam


def jumped_lam(lam: float, factor: float, target: float) -> float:
    """The λ after a jump by this factor. A long jump does not stop just short of the target."""
    close = factor >= FIRST_JUMP and lam / factor < JUMP_REACH * target
    return target if close else lam / factor


def jump_overshot(top: float, lam: float) -> bool:
    """Decide whether a jump went more than two stages past a direction that was left to find."""
    return LAM_DECAY**2 * top > lam


def forcing_towards(goal: float, stationarity: float) -> float:
    """The forcing term of a step that should bring the stationarity down to `goal`."""
    return max(FORCING, min(MAX_FORCING, AIM * goal / stationarity))


def final_forcing(tol: float, relative_gap: float) -> float:
    """The forcing term of a step that should bring the relative gap down to `tol`."""
    return min(FORCING, max(MIN_FORCING, AIM * tol / relative_gap))


def core_step_goal(tol: float, shape: tuple[int, int], rank: int, stiffness: float) -> float:
    """The stationarity from which a step on the core can close the gap, or 0 if it would not pay.

    The errors that it leaves count with their squares. On a small problem, or one without soft
    components, ordinary steps are cheap, and end closer to the optimum.
    """
    if min(shape) > MAX_CORE_SIDE:
        return 0.0
    pays = tol >= MIN_CORE_TOL and sum(shape) * rank >= MIN_CORE_ELEMENTS and stiffness < 1
    return min(math.sqrt(tol), MAX_CORE_STATIONARITY) if pays else 0.0


def forcing_floor(forcing: float, norm_before: float, norm_after: float) -> float:
    """The least forcing term for the next step, given the gradient's norms around this one.

    A model that missed the new gradient by much is not worth solving closely next time.
    """
    missed = norm_after / norm_before - forcing if norm_before else 0.0
    return min(FORCING_GAIN * missed, MAX_FORCING_FLOOR)


def stopping_rule_met(gap: Gap, settings: Settings, units: Units) -> bool:
    """Decide whether the gap meets the tolerance or either of the paper's other two rules."""
    return (
        gap.relative <= settings.tol
        or gap.absolute * units.objective <= (settings.gap_tol or -1)
        or gap.excess * units.lam <= (settings.sigma_tol or -1)
    )
