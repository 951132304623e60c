"""`bigtrace.fit`."""

import os
import signal
from typing import Any

from bigtrace.errors import InputError, UncertifiedWarning, warn
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options, check_number, read_options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.fitting.selection.completion import fit_automatically
from bigtrace.model import Model
from bigtrace.progress import Progress
from bigtrace.store import Store
from bigtrace.store.build import as_store


def fit(
    source: Any,
    *,
    lam: float | None = None,
    rank_max: int | None = None,
    tol: float = 1e-5,
    biases: bool | None = None,
    weighting: float | None = None,
    bias_penalty: float = DEFAULT_BIAS_PENALTY,
    loss: Any = None,
    geometry: str = "balanced",
    warm_start: Any = None,
    rank_start: int = 0,
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    memory: str | int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool | Progress = False,
    duplicates: str = "last",
    **reading: Any,
) -> Model:
    """Minimise Σ w (prediction − value)² + λ‖X‖_* over the observed entries, and certify it.

    `source` is a store or anything that `ingest` takes, with its `duplicates` and `reading`
    options. Without `lam`, held-out entries choose it, and `biases` and `weighting` unless they
    are given. With `lam`, those two are off unless they are given. `loss` is "logistic" or a
    `bigtrace.Loss`.

    The fit is optimal when the relative duality gap is at most `tol`. Any other ending warns, and
    `model.certificate` says why. It also ends when the gap itself is at most `gap_tol`, or σ₁ − λ
    at most `sigma_tol`, or after `max_time` seconds. `rank_max` defaults to 500 or what fits.

    `warm_start` is an earlier model or its folder, matched by id. `memory`, such as "2GB", bounds
    the whole process. `client` is a Dask client to run on. `checkpoint` is a folder in which a
    long fit keeps its point every `checkpoint_every` seconds and on Ctrl-C, for `resume`.
    """
    check_number("lam", lam)
    problem = Problem(biases=biases, weighting=weighting, bias_penalty=bias_penalty, loss=loss)
    stopping = rank_max, tol, gap_tol, sigma_tol
    options = Options(*stopping, rank_start, geometry, seed, threads, memory, client)
    if resume and checkpoint is None:
        raise InputError("resume=True needs the folder of the checkpoint, as checkpoint=")
    control, saved = Control(max_time), Checkpoint(checkpoint, resume, checkpoint_every)
    opening: dict[str, Any] = {"duplicates": duplicates, "memory": memory, "progress": progress}
    with as_store(source, read_options("fit", reading), **opening) as store:
        with control.running(progress, [signal.SIGINT] if checkpoint else []):
            model = fit_store(store, lam, problem, options, control, saved, warm_start)
        if control.signal is not None:
            raise KeyboardInterrupt
        model._detach()
    saved.finish(model.certificate)
    if not model.certificate.optimal:
        warn(model.certificate.explain(), UncertifiedWarning)
    return model


def fit_store(
    store: Store,
    lam: float | None,
    problem: Problem,
    options: Options,
    control: Control,
    checkpoint: Checkpoint,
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
