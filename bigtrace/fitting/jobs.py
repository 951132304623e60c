"""The part of a run that follows the reading of its data.

A job holds data and settings and nothing else, so it can be pickled and run in another process.
The exception is `options.client`, which whoever ships the job must replace.
"""

from dataclasses import dataclass
from typing import Any

from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.dispatch import automatic_problem, fit_store, open_fitter
from bigtrace.fitting.fitter import Fitter
from bigtrace.fitting.goals import Goal, PathFit
from bigtrace.fitting.grid import walk
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.regression_data import Observations
from bigtrace.fitting.problems.settings import Problem
from bigtrace.model import Model, PathResult
from bigtrace.model.regression import RegressionModel
from bigtrace.store import Store

# The length of the lists by which a path of implicit models is judged.
NDCG_TOP = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class CompletionJob:
    """Complete the matrix in `store`. `validation` holds the entries that judge a path's points."""

    store: Store
    problem: Problem
    goal: Goal
    options: Options
    validation: Store | None = None

    def run(self, control: Control, checkpoint: Checkpoint) -> Model | PathResult:
        """Solve, inside `control.running`. A single model comes back unsaved."""
        goal, parts = self.goal, (self.store, self.problem, self.options, control, checkpoint)
        if not isinstance(goal, PathFit):
            return fit_store(*parts, lam=goal.lam, warm_start=goal.warm_start)
        with open_fitter(*parts) as fitter:
            return self.walk(fitter)

    def check_budget(self) -> None:
        """Refuse a memory budget that the user gave, if it cannot hold the fit on threads."""
        if self.options.memory is not None and self.options.client is None:
            choosing = not isinstance(self.goal, PathFit) and self.goal.lam is None
            problem = automatic_problem(self.store, self.problem) if choosing else self.problem
            parts = self.store, problem, self.options, Control(), Checkpoint()
            open_fitter(*parts, choosing=choosing).check_budget()

    def walk(self, fitter: Fitter) -> PathResult:
        """Fit the goal's path with this fitter, and save its points in this process."""
        assert isinstance(self.goal, PathFit)
        self.problem.warn_if_idle()
        identity = {
            "data": self.store.fingerprint,
            "validation": self.validation and self.validation.fingerprint,
            **self.problem.record(),
            **self.options.record(),
        }
        return walk(
            fitter,
            self.goal.grid,
            identity,
            self.goal.output,
            predictor=self.goal.predictor,
            validate=None if self.validation is None else self._validate,
        )

    def _validate(self, model: Model) -> dict[str, Any]:
        assert self.validation is not None
        if not model.implicit:
            return {"validation_rmse": model._rmse(self.validation.batches())}
        measured = model.evaluate(self.validation, top=NDCG_TOP, memory=self.options.memory)
        return {"validation_ndcg": measured.ndcg}


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionJob:
    """Regress the responses in `data` on its predictors."""

    data: Observations
    scaled: bool
    goal: Goal
    options: Options

    def run(self, control: Control, checkpoint: Checkpoint) -> RegressionModel | PathResult:
        """Solve, inside `control.running`. A single model comes back unsaved."""
        from bigtrace.fitting.problems.regression_rescue import RescuingFitter
        from bigtrace.fitting.selection.regression import regress_automatically

        goal = self.goal
        with RescuingFitter(self.data, self.scaled, self.options, control, checkpoint) as fitter:
            if isinstance(goal, PathFit):

                def validate(model: RegressionModel) -> dict[str, Any]:
                    return {"validation_rmse": fitter.held_out_rmse(model)}

                return walk(
                    fitter,
                    goal.grid,
                    fitter.identity,
                    goal.output,
                    predictor=goal.predictor,
                    validate=None if self.data.held is None else validate,
                )
            start = checkpoint.begin({**fitter.identity, "lam": goal.lam})
            if goal.lam is None:
                return regress_automatically(fitter, start)
            fitter.restart(start)
            if start is None and goal.warm_start is not None:
                fitter.start_from_model(goal.warm_start)
            return fitter.solve(float(goal.lam))


Job = CompletionJob | RegressionJob
