"""`bigtrace.fit`."""

import os
from typing import Any

from bigtrace import defaults
from bigtrace.api.arguments import run_completion
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.goals import SingleFit
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems import dispatch
from bigtrace.fitting.problems.settings import Problem
from bigtrace.model import Model
from bigtrace.progress import Progress
from bigtrace.store import Store


def fit(
    source: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam: float | None = None,
    rank_max: int | None = None,
    tol: float = defaults.TOL,
    biases: bool | None = None,
    weighting: float | None = None,
    bias_penalty: float | None = None,
    loss: Any = None,
    pattern: float | None = None,
    reweight: float | None = None,
    reweight_lam: float | None = None,
    row_features: Any = None,
    col_features: Any = None,
    feature_weight: float | None = None,
    implicit: bool | None = None,
    unobserved_weight: float | None = None,
    confidence: float | None = None,
    geometry: str = defaults.GEOMETRY,
    warm_start: Any = None,
    rank_start: int = defaults.RANK_START,
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = defaults.SEED,
    threads: int | None = None,
    memory: str | int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool | Progress = False,
    duplicates: str = defaults.DUPLICATES,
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
    return run_completion("fit", SingleFit, locals())


def fit_store(
    store: Store,
    lam: float | None,
    problem: Problem,
    options: Options,
    control: Control,
    checkpoint: Checkpoint,
) -> Model:
    return dispatch.fit_store(store, problem, options, control, checkpoint, lam=lam)
