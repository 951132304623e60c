"""Testing a loss's derivatives and conjugate against its values, since a certificate trusts them.

The tests of the first derivative and of the conjugate are inequalities that hold exactly for every
convex function, so only round-off needs a tolerance.
"""

import numpy as np

from bigtrace.errors import InputError
from bigtrace.objectives.custom import Loss, call

# The share of the terms that round-off in a plainly written formula may reach.
TOLERANCE = 1e-9
SECANT_TOLERANCE = 1e-12
# Where the terms are near zero, as in log(cosh(r)), it may reach this share of the usual loss.
FLOOR = 1e-7
# The step of a finite difference, as a share of the score.
STEP = 1e-4
# A second derivative may jump, so a few finite differences may miss it by more than this share.
CURVATURE_TOLERANCE, FEW_MISSES = 0.02, 0.1
# The scores that are tried before a fit, in units of 1 and of the data's spread.
PROBES = np.array([0.013, 0.11, 0.37, 0.93, 2.3, 6.1])


def probe(loss: Loss, values: np.ndarray, spread: float) -> float:
    """Test the loss over a range of scores, and return its usual size there."""
    scores = np.outer([1, -1, spread, -spread], PROBES).ravel()
    z, y = np.tile(scores, len(values)), np.repeat(values, len(scores))
    _refuse(loss, ~np.isfinite(call(loss, "value", 0 * y, y)), "value", "is not finite", 0 * y, y)
    value, (slope, _) = call(loss, "value", z, y), call(loss, "derivatives", z, y)
    _refuse(loss, np.isnan(slope) & np.isfinite(value), "derivatives", "is not a number", z, y)
    # What overflows so far out is no fault until a fit goes there.
    usable = np.isfinite(value) & np.isfinite(call(loss, "conjugate", slope, y))
    size = float(np.quantile(np.abs(value[usable]), 0.25)) if usable.any() else 0.0
    check_derivatives(loss, z[np.isfinite(value)], y[np.isfinite(value)], size)
    for shrink in (0.1, 0.5, 0.9):
        checked_conjugate(loss, z[usable], y[usable], shrink, size)
    return size


def check_derivatives(
    loss: Loss, z: np.ndarray, y: np.ndarray, size: float, *, bends: bool = True
) -> None:
    """A convex function's secant lies between its slopes at the two ends.

    `bends` tests the second derivative too. A wrong one slows a fit, but spoils no certificate.
    """
    ends = z - STEP * np.abs(z), z + STEP * np.abs(z)
    low, high = (call(loss, "value", end, y) for end in ends)
    (first, first_bend), (last, last_bend) = (call(loss, "derivatives", end, y) for end in ends)
    width, slopes = ends[1] - ends[0], np.abs(first) + np.abs(last)
    with np.errstate(all="ignore"):
        noise = SECANT_TOLERANCE * (np.abs(low) + slopes * (np.abs(z) + np.abs(y))) + FLOOR * size
        rise, bend = high - low, (last - first) * width
        concave = (bend < -noise) & (rise < first * width + noise) & (rise > last * width - noise)
        wrong = (rise < first * width - noise) | (rise > last * width + noise)
        least = (1 - CURVATURE_TOLERANCE) * np.minimum(first_bend, last_bend) * width**2
        most = (1 + CURVATURE_TOLERANCE) * np.maximum(first_bend, last_bend) * width**2
        off = (bend < least - STEP * noise) | (bend > most + STEP * noise) | np.isnan(first_bend)
    _refuse(loss, concave, "value", "is not convex", z, y)
    _refuse(loss, wrong, "derivatives", "gives a first derivative that is not the value's", z, y)
    if bends and off.sum() > FEW_MISSES * len(off):
        _refuse(loss, off, "derivatives", "gives a second derivative that is not the first's", z, y)


def checked_conjugate(
    loss: Loss, z: np.ndarray, y: np.ndarray, shrink: float, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return m = shrink · ℓ′(z), and ℓ*(m) raised by whatever doubt the tests leave.

    By Fenchel and Young, ℓ*(m) ≥ m z − ℓ(z) for all m and z, with equality where m = ℓ′(z).
    """
    value, (slope, curvature) = call(loss, "value", z, y), call(loss, "derivatives", z, y)
    m = shrink * slope
    whole, shrunk = call(loss, "conjugate", slope, y), call(loss, "conjugate", m, y)
    _refuse(loss, ~np.isfinite(whole + shrunk), "conjugate", "is not finite at the slope", z, y)
    terms = np.abs(value) + np.abs(slope * z)
    allowed, miss = TOLERANCE * terms + FLOOR * size, np.abs(whole + value - slope * z)
    _refuse(loss, miss > allowed, "conjugate", "breaks ℓ(z) + ℓ*(ℓ′(z)) = z ℓ′(z)", z, y)
    with np.errstate(all="ignore"):
        # A Newton step comes near the score whose slope is m, where the inequality is tight.
        near = z + (m - slope) / curvature
        other = call(loss, "value", near, y)
        bound = m * near - other - TOLERANCE * np.abs(m * (near - z))
        floor = np.fmax(m * z - value, np.where(np.isfinite(bound), bound, np.nan))
    _refuse(loss, shrunk < floor - allowed, "conjugate", "is below m z − ℓ(z) near the slope", z, y)
    return m, np.maximum(shrunk, floor) + miss + 4 * np.finfo(float).eps * terms


def _refuse(
    loss: Loss, failed: np.ndarray, method: str, fault: str, z: np.ndarray, y: np.ndarray
) -> None:
    if failed.any():
        at = int(failed.argmax())
        raise InputError(
            f"{type(loss).__name__}.{method} {fault}, at z = {z[at]:.6g} and y = {y[at]:.6g}, "
            f"so the {loss.name} loss cannot be certified"
        )
