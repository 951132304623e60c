"""`bigtrace.path`."""

import os
import signal
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from bigtrace.errors import InputError
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.grid import DEFAULT_RATIO, Grid, walk, warn_if_short
from bigtrace.fitting.options import Options, read_options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.io.container import check_writable
from bigtrace.io.readers import ReadOptions
from bigtrace.model import Model, PathResult
from bigtrace.model.loading import PATH_KIND
from bigtrace.model.lookup import PairLookup
from bigtrace.progress import Progress
from bigtrace.store import Store
from bigtrace.store.build import as_store
from bigtrace.store.sources import existing_store


def path(
    source: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam_max: float | None = None,
    lam_min: float | None = None,
    ratio: float = DEFAULT_RATIO,
    lams: Sequence[float] | None = None,
    predictor: bool = True,
    validation: Any = None,
    rank_max: int | None = None,
    tol: float = 1e-5,
    biases: bool = False,
    weighting: float = 0.0,
    bias_penalty: float = DEFAULT_BIAS_PENALTY,
    loss: Any = None,
    geometry: str = "balanced",
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    memory: str | int | None = None,
    client: Any = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool | Progress = False,
    duplicates: str = "last",
    **reading: Any,
) -> PathResult:
    """Fit and certify each λ of a falling grid, each from a prediction out of the last two.

    The grid runs from `lam_max` (default: the least λ with rank 0) by `ratio` to `lam_min`
    (default: a hundredth of that), or through `lams`. It stops early at `rank_max`. Points are
    saved in the folder `output` as they finish, or else in one that lasts as long as the result.
    `resume` goes on with the path in `output`. `validation` is held-out entries, which mark the
    best point. The other arguments are `fit`'s.
    """
    grid = Grid(lam_max, lam_min, ratio, lams)
    problem = Problem(biases=biases, weighting=weighting, bias_penalty=bias_penalty, loss=loss)
    options = Options(rank_max, tol, gap_tol, sigma_tol, 0, geometry, seed, threads, memory, client)
    if resume and output is None:
        raise InputError("resume=True needs the folder of the path, as output=")
    control, saved = Control(max_time), path_checkpoint(output, resume, checkpoint_every)
    with ExitStack() as stack:
        opening = read_options("path", reading), duplicates, memory, progress
        store, held_out = open_sources(stack, source, validation, *opening)
        stack.enter_context(control.running(progress, [signal.SIGINT] if output else []))
        job = stack.enter_context(CompletionFitter(store, problem, options, control, saved))
        result = walk_store(job, grid, output, predictor, held_out)
    if control.signal is not None:
        raise KeyboardInterrupt
    warn_if_short(result)
    return result


def path_checkpoint(
    output: str | os.PathLike[str] | None, resume: bool, period: float | None
) -> Checkpoint:
    """Check the output. Finished points are safe in it, and the one under way lies beside it."""
    if output is None:
        return Checkpoint(None, False, period)
    check_writable(output, PATH_KIND)
    return Checkpoint.beside(output, resume, period)


def open_sources(
    stack: ExitStack,
    source: Any,
    validation: Any,
    reading: ReadOptions,
    duplicates: str,
    memory: str | int | None,
    progress: bool | Progress,
) -> tuple[Store, Store | None]:
    """The options for reading apply to whichever of the two is not yet a store."""
    plain = ReadOptions()

    def opened(data: Any, other: Any) -> Store:
        for_other = other is not None and existing_store(other, plain) is None
        options = plain if for_other and existing_store(data, plain) else reading
        keywords: dict[str, Any] = {
            "duplicates": duplicates,
            "memory": memory,
            "progress": progress,
        }
        return stack.enter_context(as_store(data, options, **keywords))

    held_out = None if validation is None else opened(validation, source)
    store = opened(source, validation)
    if held_out is not None:
        ids = PairLookup(store.row_map, store.col_map)
        for batch in held_out.batches():
            ids.find(batch.rows, batch.cols)
        ids.finish()
    return store, held_out


def walk_store(
    fitter: CompletionFitter,
    grid: Grid,
    output: str | os.PathLike[str] | None,
    predictor: bool,
    held_out: Store | None,
) -> PathResult:
    def validate(model: Model) -> float:
        assert held_out is not None
        return model._rmse(held_out.batches())

    fitter.problem.warn_if_idle()
    identity = {
        "data": fitter.store.fingerprint,
        "validation": held_out and held_out.fingerprint,
        **fitter.problem.record(),
        **fitter.options.record(),
    }
    judge = None if held_out is None else validate
    return walk(fitter, grid, identity, output, predictor=predictor, validate=judge)
