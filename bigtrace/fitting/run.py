"""The one function that assembles a run, for Python, the command line and the estimators."""

import os
import signal
import weakref
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NoReturn

from bigtrace.errors import InputError, Stopped, UncertifiedWarning, import_extra, warn
from bigtrace.fitting import diagnostics
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control, stopping_signals
from bigtrace.fitting.goals import Goal, PathFit, SingleFit
from bigtrace.fitting.grid import is_finished, warn_if_short
from bigtrace.fitting.inputs import CompletionInput, Input, is_store
from bigtrace.fitting.jobs import CompletionJob, Job
from bigtrace.fitting.options import Options
from bigtrace.fitting.saving import earlier_path, save_model
from bigtrace.io.container import check_writable
from bigtrace.model import Model
from bigtrace.model.files import PATH_KIND
from bigtrace.progress import Progress, announce
from bigtrace.spelling import option


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """How a run is watched, limited and resumed. `bigtrace.fit` explains the first five.

    `internal` marks a fit whose model serves the caller and never reaches the user, as when a table
    is filled. Such a model keeps no training entries, and the run gives no advice on the data.
    """

    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float | None = None
    resume: bool = False
    max_time: float | None = None
    progress: bool | Progress = False
    internal: bool = False


def run(data: Input, goal: Goal, options: Options, settings: RunSettings) -> Any:
    """Check the destinations, read the data, solve, save, and warn of what fell short.

    Returns a model for a `SingleFit`, and a `PathResult` for a `PathFit`. If there is somewhere to
    keep the work, Ctrl-C and SIGTERM end the solve at its best point so far. That is saved, and the
    signal's exception is then raised from a `Stopped` that holds the result.
    """
    control = Control(settings.max_time)
    if goal.output is not None:
        check_writable(goal.output, PATH_KIND if isinstance(goal, PathFit) else data.model_kind)
    checkpoint = _checkpoint(goal, settings)
    resumable = checkpoint.path is not None
    with ExitStack() as stack:
        signals = stack.enter_context(stopping_signals()) if resumable else ()
        cleanup = stack.enter_context(ExitStack())
        job = data.open(goal, options, settings.progress, cleanup)
        store = job.store if isinstance(job, CompletionJob) else None
        if isinstance(job, CompletionJob) and not settings.internal:
            job.check_budget()
            _show_data(data, job, settings.progress)
        with control.running(settings.progress, signals):
            result = _solve_and_save(job, control, checkpoint)
        if isinstance(job.goal, SingleFit) and not settings.internal and control.signal is None:
            diagnostics.check_model(result, store, given_lam=job.goal.lam is not None)
        if isinstance(result, Model):
            _outlive_store(result, goal, settings, cleanup)
    if control.signal is not None:
        _raise_signal(Stopped(result, control.signal))
    if isinstance(goal, PathFit):
        warn_if_short(result, resumable)
    elif not result.certificate.optimal:
        warn(diagnostics.explain_ending(result, resumable=resumable), UncertifiedWarning)
    return result


def _solve_and_save(job: Job, control: Control, checkpoint: Checkpoint) -> Any:
    goal = job.goal
    if isinstance(goal, SingleFit):
        model = _execute(job, control, checkpoint)
        if goal.output is not None:
            save_model(model, goal.output)
        # After a signal the model is not returned, so without an output it is not safe.
        if goal.output is not None or control.signal is None:
            checkpoint.finish(model.certificate)
        return model
    if goal.output is None or checkpoint.resume:
        return _execute(job, control, checkpoint)
    with earlier_path(goal.output) as keep:
        path = _execute(job, control, checkpoint)
        if not (is_finished(path) and any(point.optimal for point in path.points)):
            keep()
    return path


def _execute(job: Job, control: Control, checkpoint: Checkpoint) -> Any:
    if isinstance(job, CompletionJob) and job.options.client is not None:
        import_extra("distributed", "dask")
        from bigtrace.fitting.remote import run_job

        return run_job(job, control, checkpoint)
    return job.run(control, checkpoint)


def _checkpoint(goal: Goal, settings: RunSettings) -> Checkpoint:
    """The checkpoint lies where the user said, or else beside the output."""
    resume, period = settings.resume, settings.checkpoint_every
    if settings.checkpoint is not None:
        return Checkpoint(settings.checkpoint, resume, period)
    if goal.output is not None:
        return Checkpoint.beside(goal.output, resume, period)
    if resume or period is not None:
        asked = option("resume", True) if resume else option("checkpoint_every")
        folder = "output" if isinstance(goal, PathFit) else "checkpoint"
        raise InputError(
            f"{asked} needs a folder to keep the work in; name one as {option(folder)}"
        )
    return Checkpoint()


def _show_data(data: Input, job: CompletionJob, progress: bool | Progress) -> None:
    """Say how the data was understood, so that a mistake is seen before a long solve."""
    if progress is True and isinstance(data, CompletionInput):
        read: Any = None if is_store(data.source) else job.store
        for part in (read, job.problem.row_features, job.problem.col_features):
            if hasattr(part, "describe"):
                announce(part.describe())
    diagnostics.check_data(job.store, job.problem)


def _outlive_store(model: Model, goal: Goal, settings: RunSettings, cleanup: ExitStack) -> None:
    """A model reads its training entries from the store, which `cleanup` may remove."""
    if settings.internal:
        model._training.entries = None
    elif goal.output is None:
        model._detach()
    else:
        # The entries may be larger than memory, so the store stays for as long as the model does.
        weakref.finalize(model._training, cleanup.pop_all().close)


def _raise_signal(stopped: Stopped) -> NoReturn:
    if stopped.signal == signal.SIGINT:
        raise KeyboardInterrupt from stopped
    raise SystemExit(stopped.exit_code) from stopped
