"""A run's data as the user gave it, and how it is read to make a job."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bigtrace import defaults
from bigtrace.errors import InputError, import_extra, warn
from bigtrace.fitting import dispatch, warm_start
from bigtrace.fitting.early_budget import EarlyBudget
from bigtrace.fitting.goals import Goal, SingleFit
from bigtrace.fitting.jobs import CompletionJob, RegressionJob
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.implicit import settle_implicit
from bigtrace.fitting.problems.regression_data import read_observations
from bigtrace.fitting.problems.settings import Problem
from bigtrace.io.readers import ReadOptions
from bigtrace.model.files import KIND as MODEL_KIND
from bigtrace.model.lookup import PairLookup
from bigtrace.model.regression import KIND as REGRESSION_KIND
from bigtrace.progress import Progress
from bigtrace.spelling import option
from bigtrace.store import Store
from bigtrace.store.build import as_store
from bigtrace.store.sources import existing_store

_ENTRY_OPTIONS = ("row", "col", "value", "weight", "time", "skip_bad_rows", "bad_rows")


@dataclass(frozen=True, kw_only=True, eq=False)
class CompletionInput:
    """Observed entries, and the problem to solve for them.

    `source` and `validation` are stores, or anything that `bigtrace.ingest` reads.
    """

    model_kind: ClassVar[str] = MODEL_KIND

    source: Any
    problem: Problem
    validation: Any = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    duplicates: str | None = defaults.DUPLICATES

    def __post_init__(self) -> None:
        if self.reading.time is not None:
            warn(f"{option('time')} has no effect on a fit; it is for split")

    def open(
        self, goal: Goal, options: Options, progress: bool | Progress, cleanup: ExitStack
    ) -> CompletionJob:
        """Open or ingest the entries. Closing `cleanup` removes any temporary store."""
        problem = self.problem
        if isinstance(goal, SingleFit) and goal.warm_start is not None:
            problem, goal = warm_start.resolve(problem, goal)
        problem, budget = settle_implicit(problem), EarlyBudget(options)
        if not is_store(self.source):
            budget.check_shape(0, 0)

        def opened(data: Any, other: Any) -> Store:
            # The options for reading apply to whichever of the two is not yet a store.
            for_other = other is not None and not is_store(other) and is_store(data)
            return cleanup.enter_context(
                as_store(
                    data,
                    ReadOptions() if for_other else self.reading,
                    duplicates=self.duplicates,
                    implicit=bool(problem.implicit),
                    check_shape=budget.check_shape if data is self.source else None,
                    memory=options.memory,
                    progress=progress,
                )
            )

        validation = None if self.validation is None else opened(self.validation, self.source)
        locally = partial(opened, self.source, self.validation)
        if options.client is None:
            store = locally()
        else:
            store = self._on_cluster(options.client, bool(problem.implicit), progress, locally)
        store, problem = dispatch.prepare(store, problem)
        if validation is not None:
            _check_shared_ids(store, validation)
        return CompletionJob(
            store=store, problem=problem, goal=goal, options=options, validation=validation
        )

    def _on_cluster(
        self, client: Any, implicit: bool, progress: bool | Progress, locally: Callable[[], Store]
    ) -> Store:
        import_extra("distributed", "dask")
        from bigtrace.cluster.ingest import Ingest

        if is_store(self.source):
            return locally()
        ingest = Ingest(
            source=self.source,
            options=self.reading,
            duplicates=self.duplicates,
            implicit=implicit,
            progress=progress,
            client=client,
        )
        return ingest.for_fit(locally)


def is_store(source: Any) -> bool:
    return existing_store(source, ReadOptions()) is not None


def _check_shared_ids(store: Store, validation: Store) -> None:
    ids = PairLookup(store.row_map, store.col_map)
    for batch in validation.batches():
        ids.find(batch.rows, batch.cols)
    ids.finish()


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionInput:
    """Predictors and responses, and the form of the regression. `validation` is a pair (X, Y)."""

    model_kind: ClassVar[str] = REGRESSION_KIND

    X: Any
    Y: Any
    intercept: bool
    scaled: bool
    validation: Any = None
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        for name in ("intercept", "scaled"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{option(name)} must be True or False, not {value!r}")
        for name in _ENTRY_OPTIONS:
            if getattr(self.reading, name) != getattr(ReadOptions(), name):
                raise InputError(f"{option(name)} is for lists of entries, not for a regression")

    def open(
        self, goal: Goal, options: Options, progress: bool | Progress, cleanup: ExitStack
    ) -> RegressionJob:
        """Read the observations once, into a summary in memory."""
        form = {"intercept": bool(self.intercept), "scaled": bool(self.scaled)}
        if isinstance(goal, SingleFit) and goal.warm_start is not None:
            form, goal = warm_start.resolve_regression(form, goal)
        choosing = isinstance(goal, SingleFit) and goal.lam is None
        if isinstance(goal, SingleFit) and not choosing and self.validation is not None:
            raise InputError(
                f"validation data serves to choose λ, so leave out {option('lam')} and "
                f"{option('warm_start')}; to measure one model, use evaluate"
            )
        data = read_observations(
            self.X,
            self.Y,
            self.validation,
            self.reading,
            options,
            intercept=form["intercept"],
            choosing=choosing,
            progress=progress,
        )
        return RegressionJob(data=data, scaled=form["scaled"], goal=goal, options=options)


Input = CompletionInput | RegressionInput
