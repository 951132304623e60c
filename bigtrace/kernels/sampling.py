"""Random draws that depend on a position, and not on how the positions are cut up."""

import numpy as np

from bigtrace.kernels.jit import kernel

# The increment and multipliers of the SplitMix64 generator (Steele, Lea and Flood; Vigna).
_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@kernel
def draw(seed: np.uint64, start: int, share: float, out: np.ndarray) -> None:
    """Set out[k], for position start + k, with probability `share`."""
    limit = np.uint64(share * 2.0**53)
    for k in range(len(out)):
        z = seed * _FIRST + np.uint64(start + k + 1) * _STEP
        z = (z ^ (z >> np.uint64(30))) * _FIRST
        z = (z ^ (z >> np.uint64(27))) * _SECOND
        out[k] = (z ^ (z >> np.uint64(31))) >> np.uint64(11) < limit
