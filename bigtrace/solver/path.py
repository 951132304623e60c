"""The predictor of the regularisation path. The solver is its corrector."""

from dataclasses import replace

from bigtrace.objectives.base import Point
from bigtrace.shards.scratch import drop_pages, set_aside
from bigtrace.solver.optimality import cost
from bigtrace.solver.solver import Solver

# A prediction that a step this many times halved cannot make useful is not worth more passes.
MAX_HALVINGS = 3


class PathExtrapolator:
    """Extrapolates the last two optima to the next λ. Where the rank changed, it stays put.

    The earlier optimum waits on disk, if it is large. `store` is as for `set_aside`.
    """

    def __init__(self, solver: Solver, store: str | None = None) -> None:
        self._solver, self._store = solver, store
        self._earlier: tuple[Point, float] | None = None

    def advance(self, lam: float) -> None:
        """Move the solver from the optimum of its last λ towards that of this one."""
        solver, loss = self._solver, self._solver.loss
        point, current = solver.point, solver.current_lam
        kept = replace(point, left=loss.shards.map(set_aside, point.left, self._store))
        earlier, self._earlier = self._earlier, (kept, current)
        if earlier is None or not 0 < earlier[0].rank == point.rank or earlier[1] == current:
            return
        step, scaled = (lam - current) / (current - earlier[1]), lam / loss.units.lam
        warm = cost(loss, point, scaled)
        for _ in range(MAX_HALVINGS + 1):
            loss.release()
            guess = solver.geometry.extrapolate(earlier[0], point, step)
            loss.shards.do(drop_pages, earlier[0].left)
            if cost(loss, guess, scaled) < warm:
                solver.start_from(guess, lam)
                return
            del guess
            step /= 2
