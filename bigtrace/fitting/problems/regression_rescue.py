"""A regression fitter that turns to the capped problem when round-off stalls the solver."""

import math
from collections.abc import Callable
from typing import TypeVar

from bigtrace.certificate import Status, Step
from bigtrace.fitting.control import Control
from bigtrace.fitting.problems.regression import RegressionFitter
from bigtrace.fitting.problems.regression_relaxed import solve_relaxed
from bigtrace.model.regression import RegressionModel
from bigtrace.objectives.base import Objective
from bigtrace.objectives.regression import KNOWN
from bigtrace.solver.solver import ApproximateSolution, Callback, Settings, Solver

T = TypeVar("T")

STUCK = ("precision_limit", "iteration_limit")
# The cap comes from the objective so far, which may be far too high at first.
MAX_RELAXATIONS = 3
# A rough solve that ends with a larger gap was stopped by round-off, and its error means nothing.
STALLED = 0.5
# Where X's singular values differ by this much, the solver may crawl for thousands of steps. It
# gets this many for a fit, since its own optimum has the exact rank, and fewer for a rough solve.
STIFF, FIT_STEPS, ROUGH_STEPS = 1e5, 500, 100


class RescuingFitter(RegressionFitter):
    _most_steps, _steps = math.inf, 0

    def solve(self, lam: float, *, predict: bool = False) -> RegressionModel:
        solve = super().solve
        model, hurried = self._within(FIT_STEPS, lambda: solve(lam, predict=predict))
        model = self._relaxed(model)
        if hurried and model.certificate.status in STUCK:
            patient = self._relaxed(solve(lam))
            if patient.certificate.status not in STUCK:
                return patient
            return min(model, patient, key=lambda fitted: fitted.certificate.duality_gap)
        return model

    def solve_roughly(self, lam: float) -> tuple[ApproximateSolution, float]:
        rough, solve = super().solve_roughly, super().solve
        (solution, rmse), hurried = self._within(ROUGH_STEPS, lambda: rough(lam))
        if solution.capped or self.stop() or (solution.relative_gap <= STALLED and not hurried):
            return solution, rmse
        model = self._relaxed(self._within(1, lambda: solve(lam))[0])
        # That solve was only a trial, so the choice of λ goes on.
        self._choosing, proof = True, model.certificate
        solution = ApproximateSolution(proof.rank, proof.relative_gap, proof.status == "rank_limit")
        return solution, self.held_out_rmse(model)

    def step(self, step: Step, solver: Solver) -> None:
        self._steps = step.iteration
        super().step(step, solver)

    def stop(self) -> Status | None:
        return super().stop() or ("iteration_limit" if self._steps >= self._most_steps else None)

    def _within(self, steps: int, job: Callable[[], T]) -> tuple[T, bool]:
        """Run a job, with a limit on its steps if the problem is stiff. Say whether it met that."""
        d = self.problem.d[self.problem.errors < KNOWN * self.problem.d]
        stiff = len(d) > 0 and d.max() > STIFF * d.min()
        self._steps, self._most_steps = 0, steps if stiff else math.inf
        try:
            return job(), self._steps >= self._most_steps
        finally:
            self._most_steps = math.inf

    def _relaxed(self, model: RegressionModel) -> RegressionModel:
        """A better model at the same λ, if this one is stuck and one is found."""
        for _ in range(MAX_RELAXATIONS):
            earlier = model.certificate
            if earlier.status not in STUCK or self.stop():
                break
            assert self._loss is not None
            found = solve_relaxed(self.problem, self._loss, earlier, self._second_solver)
            if found is None:
                break
            point, proof = found
            if proof.rank > self._rank_max or not proof.duality_gap < earlier.duality_gap:
                break
            state = proof.lam, proof.rank, proof.objective, proof.relative_gap, proof.sigma1
            history = [*model.history, Step(proof.iterations, proof.seconds, *state)]
            model = self._model(self._to_estimate(point, proof.lam), proof, history)
        return model

    def _second_solver(self, loss: Objective, tol: float) -> Solver:
        settings = Settings(rank_max=self._rank_max, tol=tol, seed=self.options.seed)
        return Solver(self._geometry(loss), settings, _Onlooker(self.control))


class _Onlooker(Callback):
    """Follows a solve whose points are not the fitter's own, and so are not checkpointed."""

    def __init__(self, control: Control) -> None:
        self._control = control

    def step(self, step: Step, solver: Solver) -> None:
        self._control.show(step)

    def stop(self) -> Status | None:
        return self._control.stop()
