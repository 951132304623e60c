"""The small ridge problems of fold-in."""

import numpy as np

from bigtrace.objectives.custom import Loss, call

# Past this size of a Gram matrix, the ridge of 1 starts to drown in round-off.
NORMAL_EQUATIONS_LIMIT = 1e8
MAX_STEPS, MAX_HALVINGS = 200, 80
# Newton's method ends once a step would gain no more than this share of the cost.
MIN_GAIN = 1e-14


def solve_ridge(
    loss: Loss | None, design: np.ndarray, offsets: np.ndarray, y: np.ndarray, w: np.ndarray | None
) -> np.ndarray:
    """Minimise Σ w ℓ(offsets + design x, y) + ‖x‖². With no `loss`, ℓ is the squared error."""
    if loss is not None:
        return newton(loss, design, offsets, y, np.ones(len(y)) if w is None else w)
    if w is None:
        return ridge(design, y - offsets)
    root = np.sqrt(w)
    return ridge(design * root[:, None], (y - offsets) * root)


def ridge(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Minimise ‖design x − target‖² + ‖x‖²."""
    gram = design.T @ design
    if gram.trace() < NORMAL_EQUATIONS_LIMIT:
        return np.linalg.solve(gram + np.eye(len(gram)), target @ design)
    left, sigma, right = np.linalg.svd(design, full_matrices=False)
    return (target @ left * sigma / (sigma**2 + 1)) @ right


def newton(
    loss: Loss, design: np.ndarray, offsets: np.ndarray, y: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """Minimise Σ w ℓ(offsets + design x, y) + ‖x‖², by Newton steps with backtracking."""

    def cost(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(w @ call(loss, "value", offsets + design @ x, y) + x @ x)

    x = np.zeros(design.shape[1])
    now = cost(x)
    for _ in range(MAX_STEPS):
        slopes, curvatures = call(loss, "derivatives", offsets + design @ x, y)
        gradient = (w * slopes) @ design + 2 * x
        values, vectors = np.linalg.eigh(design.T * (w * curvatures) @ design)
        step = -vectors @ (gradient @ vectors / (values.clip(0) + 2))
        gain = -float(gradient @ step)
        if gain <= MIN_GAIN * abs(now):
            return x + step
        for _ in range(MAX_HALVINGS):
            if (trial := cost(x + step)) < now - gain / 4:
                break
            step, gain = step / 2, gain / 2
        else:
            break
        x, now = x + step, trial
    return x
