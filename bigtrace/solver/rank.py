"""Adding and dropping components. Either happens only if the cost falls."""

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point
from bigtrace.shards.base import ShardHandle
from bigtrace.solver.decisions import useless_components, worthwhile_directions
from bigtrace.solver.factors import balance, select
from bigtrace.solver.optimality import SUM_ERROR, IterateState, cost
from bigtrace.solver.spectrum import Directions

# New components that a billionth of their best size cannot make useful are given up.
MAX_HALVINGS = 30


def left_vectors(loss: Objective, point: Point, directions: Directions) -> ShardHandle:
    """u = (I − UUᵀ) S v / σ for each direction, as a padded float32 block."""
    scaled = layout.pad(directions.vectors / directions.sigma, np.float32)
    overlap = loss.evaluate(point).right[:, point.columns].T @ scaled / point.s[:, None]
    block = loss.matmat(scaled)
    loss.shards.do(_subtract, block, point.left, point.columns, overlap)
    loss.passes["lanczos"] += 1
    return block


def grow(loss: Objective, iterate: IterateState, directions: Directions) -> Point | None:
    """Add a component −t u vᵀ for each direction, or return None if that cannot lower the cost.

    Each starts at the minimiser along that direction alone, t = (σ − λ) / f″(u vᵀ, u vᵀ).
    """
    point, count = iterate.point, len(directions.sigma)
    u, v = left_vectors(loss, point, directions), layout.pad(directions.vectors, np.float32)
    curvatures = loss.curvatures(u, v)[:count]
    loss.passes["lanczos"] += 1
    sizes = (directions.sigma - iterate.lam) / np.maximum(curvatures, np.finfo(np.float32).tiny)
    gains = sizes * (directions.sigma - iterate.lam)
    chosen = np.flatnonzero(worthwhile_directions(gains, curvatures))
    return extend(loss, iterate, u, v, chosen, sizes[chosen])


def extend(
    loss: Objective,
    iterate: IterateState,
    u: ShardHandle,
    v: np.ndarray,
    chosen: np.ndarray,
    sizes: np.ndarray,
) -> Point | None:
    """X − Σ size · u vᵀ over the chosen columns, with the sizes halved until the cost is lower."""
    point, used = iterate.point, iterate.point.columns.stop
    loss.release()
    loss.reserve(point.rank + len(sizes))
    for _ in range(MAX_HALVINGS):
        trial = balance(
            loss,
            loss.shards.map(_append, point.left, used, u, chosen, -np.sqrt(sizes)),
            _append(point.right, used, v, chosen, np.sqrt(sizes)),
            point.rank + len(sizes),
        )
        if _no_higher(cost(loss, trial, iterate.lam), iterate.cost):
            return trial if trial.rank > point.rank else None
        loss.release()
        del trial
        sizes = sizes / 2
    return None


def shrink(loss: Objective, iterate: IterateState) -> Point | None:
    """Drop the components whose one-dimensional minimiser is zero."""
    useless = useless_components(iterate.point.s, iterate.slopes, iterate.curvatures)
    if not useless.any():
        return None
    loss.release()
    trial = select(loss, iterate.point, ~useless)
    return trial if _no_higher(cost(loss, trial, iterate.lam), iterate.cost) else None


def _no_higher(new: float, old: float) -> bool:
    """A component can be too small for the cost to show, and still matter to the gap."""
    return new <= old + SUM_ERROR * abs(old)


def _subtract(block: np.ndarray, X: np.ndarray, columns: slice, overlap: np.ndarray) -> None:
    """block −= X[:, columns] · overlap."""
    for rows in layout.row_blocks(X):
        block[rows] -= X[rows, columns] @ overlap


def _append(
    X: np.ndarray, used: int, block: np.ndarray, chosen: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """[X[:, :used], block[:, chosen] · diag(lengths)], padded."""
    wider = layout.zeros(len(X), layout.padded(used + len(lengths)))
    wider[:, :used] = X[:, :used]
    np.multiply(block[:, chosen], lengths, out=wider[:, used : used + len(lengths)])
    return wider
