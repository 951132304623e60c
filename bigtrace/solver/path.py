"""The predictor of the regularisation path. The solver is its corrector."""

from bigtrace.objectives.base import Point
from bigtrace.solver.optimality import cost
from bigtrace.solver.solver import Solver

# A prediction that a step this many times halved cannot make useful is not worth more passes.
MAX_HALVINGS = 3


class PathExtrapolator:
    """Extrapolates the last two optima to the next λ. Where the rank changed, it stays put."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._earlier: tuple[Point, float] | None = None

    def advance(self, lam: float) -> None:
        """Move the solver from the optimum of its last λ towards that of this one."""
        solver, loss = self._solver, self._solver.loss
        point, current = solver.point, solver.current_lam
        earlier, self._earlier = self._earlier, (point, current)
        if earlier is None or not 0 < earlier[0].rank == point.rank or earlier[1] == current:
            return
        step, scaled = (lam - current) / (current - earlier[1]), lam / loss.units.lam
        warm = cost(loss, point, scaled)
        for _ in range(MAX_HALVINGS + 1):
            loss.release()
            guess = solver.geometry.extrapolate(earlier[0], point, step)
            if cost(loss, guess, scaled) < warm:
                solver.start_from(guess, lam)
                return
            step /= 2
