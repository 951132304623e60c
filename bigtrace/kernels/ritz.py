"""What the coefficients of a Lanczos run say about the operator's largest eigenvalue."""

import numpy as np

from bigtrace.kernels.jit import kernel

# Enough halvings to take any bracket here down to the last bit.
BISECTIONS = 100


@kernel
def top_bounds(alpha: np.ndarray, beta: np.ndarray, level: float) -> tuple[float, float]:
    """Return the top Ritz value θ, and the least t ≥ θ at which some p_j(t) reaches `level`.

    The Lanczos polynomials are p_0 = 1 and β_j p_{j+1}(t) = (t − α_j) p_j(t) − β_{j−1} p_{j−1}(t),
    with every β above 0. The point t is above θ just when all of them are positive there (Sturm),
    and from θ on they all rise. So both numbers are found by bisection.
    """
    steps, reach = len(alpha), 0.0
    for j in range(steps):
        reach = max(reach, alpha[j] + beta[j] + (beta[j - 1] if j else 0.0))
    low = ritz = high = 0.0
    for needed in (0.0, level):
        # Gershgorin's discs end at `reach`. Beyond that, each step gains at least t / reach − 1.
        high = reach * (2 + needed ** (1 / steps))
        for _ in range(BISECTIONS):
            t = (low + high) / 2
            if not low < t < high:
                break
            # `pivot` is β_j p_{j+1} / p_j, which cannot overflow as p itself would.
            pivot, size, largest = 1.0, 1.0, 1.0
            for j in range(steps):
                pivot = t - alpha[j] - (beta[j - 1] * (beta[j - 1] / pivot) if j else 0.0)
                if not pivot > 0:
                    break
                if largest < needed:
                    size *= pivot / beta[j]
                    largest = max(largest, size)
            if pivot > 0 and largest >= needed:
                high = t
            else:
                low = t
        if needed == 0:
            ritz = low
    return ritz, high
