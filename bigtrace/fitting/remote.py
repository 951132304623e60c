"""Running a job on a Dask cluster, with its solver as a task on one of the workers.

The user's process then needs to reach only the scheduler. It keeps everything that touches the
user: signals, progress, warnings, the checkpoint, and the points of a path.
"""

import math
import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from operator import methodcaller
from typing import Any

from bigtrace.cluster.scoring import without_entries
from bigtrace.cluster.stores import is_on_cluster
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.goals import PathFit
from bigtrace.fitting.jobs import CompletionJob
from bigtrace.fitting.remote_session import Session
from bigtrace.model import load
from bigtrace.shards.scheduler import Scheduler
from bigtrace.shards.sizing import wanted_threads


def run_job(job: CompletionJob, control: Control, checkpoint: Checkpoint) -> Any:
    """What `job.run` returns, computed on the cluster of `job.options.client`."""
    if not isinstance(goal := job.goal, PathFit) and goal.warm_start is not None:
        job = replace(job, goal=replace(goal, warm_start=_without_entries(goal.warm_start)))
    with (
        Scheduler(job.options.client).demand(wanted_threads(job.store)),
        closing(Session(job, control, checkpoint)) as session,
    ):
        if isinstance(goal, PathFit):
            fitter: Any = RemoteFitter(session)
            return job.walk(fitter)
        model = session.with_recovery(lambda fresh: session.command("run_job"))
        if is_on_cluster(job.store):
            control.say("fetching the columns that each row has seen")
            model._detach()
        return model


class RemoteFitter:
    """Stands in for the task's fitter while the user's process walks a path."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.control, self.checkpoint = session.control, session.checkpoint
        self._start: Callable[[Any], None] | None = None
        self._started, self._lam = False, math.inf

    def resume_from(self, start: Estimate, lam: float) -> None:
        self._start_with(methodcaller("resume_from", start, lam))

    def start_from_model(self, model: Any) -> None:
        self._start_with(methodcaller("start_from_model", _without_entries(model)))

    def lam_max(self) -> float:
        return float(self._call(methodcaller("lam_max")))

    def solve(self, lam: float, *, predict: bool = False) -> Any:
        self._lam = lam
        return self._call(methodcaller("solve", lam, predict=predict))

    def _start_with(self, start: Callable[[Any], None]) -> None:
        self._start, self._started, self._session.latest = start, False, None

    def _call(self, method: Callable[[Any], Any]) -> Any:
        session = self._session

        def use(method: Callable[[Any], Any]) -> Any:
            return session.command("use_fitter", self.control.label, self.checkpoint.state, method)

        def work(fresh: bool) -> Any:
            if fresh:
                session.command("open_fitter")
            if fresh and session.latest is not None:
                use(methodcaller("resume_from", session.latest, self._lam))
            elif (fresh or not self._started) and self._start is not None:
                use(self._start)
            self._started = True
            return use(method)

        return session.with_recovery(work)


def _without_entries(model: Any) -> Any:
    """A model, or the one in this folder, less the training entries that a start never needs."""
    model = load(model) if isinstance(model, str | os.PathLike) else model
    return without_entries(model).open()
