"""Choosing the fitter and the search that a store and its settings call for."""

from typing import Any

from bigtrace.errors import InputError
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import Problem
from bigtrace.fitting.selection.completion import fit_automatically
from bigtrace.model import Model
from bigtrace.store import Store


def open_fitter(
    store: Store, problem: Problem, options: Options, control: Control, checkpoint: Checkpoint
) -> CompletionFitter:
    """The fitter for a path. It is a context manager."""
    return CompletionFitter(store, problem, options, control, checkpoint)


def fit_store(
    store: Store,
    problem: Problem,
    options: Options,
    control: Control,
    checkpoint: Checkpoint,
    *,
    lam: float | None,
    warm_start: Any = None,
) -> Model:
    """The model still reads the store for its seen entries."""
    if lam is None and warm_start is not None:
        raise InputError(
            "a warm start needs --lam: the earlier model has seen any held-out entries"
        )
    if lam is not None:
        problem.warn_if_idle()
    identity = {"data": store.fingerprint, "lam": lam, **problem.record(), **options.record()}
    start = checkpoint.begin(identity)
    with CompletionFitter(
        store, problem, options, control, checkpoint, choosing=lam is None
    ) as job:
        if lam is None:
            return fit_automatically(job, start)
        job.restart(start)
        if start is None and warm_start is not None:
            job.start_from_model(warm_start)
        del start
        return job.solve(float(lam))
