"""`bigtrace.regress` and `bigtrace.regress_path`."""

import os
import signal
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.api.path import path_checkpoint
from bigtrace.errors import InputError, UncertifiedWarning, warn
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.grid import DEFAULT_RATIO, Grid, walk, warn_if_short
from bigtrace.fitting.options import Options, check_number, read_options
from bigtrace.fitting.problems.regression_data import read_observations
from bigtrace.fitting.problems.regression_rescue import RescuingFitter
from bigtrace.fitting.selection.regression import regress_automatically
from bigtrace.io.readers import ReadOptions
from bigtrace.model import PathResult
from bigtrace.model.regression import RegressionModel
from bigtrace.progress import Progress


def regress(
    X: Any,
    Y: Any,
    *,
    lam: float | None = None,
    intercept: bool = False,
    scaled: bool = False,
    validation: Any = None,
    rank_max: int | None = None,
    tol: float = 1e-5,
    geometry: str = "balanced",
    warm_start: Any = None,
    rank_start: int = 0,
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    memory: str | int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> RegressionModel:
    """Minimise ‖Y − XW‖² + λ‖W‖_*, and certify it.

    X (n × q) and Y (n × k) are files, tables or arrays with a row for each observation, and are
    read once. `intercept` adds a constant for each response, with no penalty. `scaled` divides
    the squared error by nk. Without `lam`, it is chosen on `validation`, a pair (X, Y), or else
    on a fifth of the rows, which then go back in. The other arguments are `fit`'s.
    """
    stopping = rank_max, tol, gap_tol, sigma_tol
    options = Options(*stopping, rank_start, geometry, seed, threads, memory)
    job = Regression(
        X, Y, validation, intercept, scaled, read_options("regress", reading), options, progress
    )
    if resume and checkpoint is None:
        raise InputError("resume=True needs the folder of the checkpoint, as checkpoint=")
    control, saved = Control(max_time), Checkpoint(checkpoint, resume, checkpoint_every)
    model = job.fit(lam, warm_start, control, saved, [signal.SIGINT] if checkpoint else [])
    if control.signal is not None:
        raise KeyboardInterrupt
    saved.finish(model.certificate)
    if not model.certificate.optimal:
        warn(model.certificate.explain(), UncertifiedWarning)
    return model


def regress_path(
    X: Any,
    Y: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam_max: float | None = None,
    lam_min: float | None = None,
    ratio: float = DEFAULT_RATIO,
    lams: Sequence[float] | None = None,
    predictor: bool = True,
    validation: Any = None,
    intercept: bool = False,
    scaled: bool = False,
    rank_max: int | None = None,
    tol: float = 1e-5,
    geometry: str = "balanced",
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    memory: str | int | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> PathResult:
    """`regress` at each λ of a falling grid, which is given and saved as for `path`.

    `validation` is a pair (X, Y), which marks the best point.
    """
    grid = Grid(lam_max, lam_min, ratio, lams)
    options = Options(rank_max, tol, gap_tol, sigma_tol, 0, geometry, seed, threads, memory)
    job = Regression(
        X,
        Y,
        validation,
        intercept,
        scaled,
        read_options("regress_path", reading),
        options,
        progress,
    )
    if resume and output is None:
        raise InputError("resume=True needs the folder of the path, as output=")
    control, saved = Control(max_time), path_checkpoint(output, resume, checkpoint_every)
    result = job.walk(grid, output, predictor, control, saved, [signal.SIGINT] if output else [])
    if control.signal is not None:
        raise KeyboardInterrupt
    warn_if_short(result)
    return result


@dataclass(frozen=True, eq=False)
class Regression:
    """What was asked for, in Python or on the command line."""

    X: Any
    Y: Any
    validation: Any
    intercept: bool
    scaled: bool
    reading: ReadOptions
    options: Options
    progress: bool | Progress

    def __post_init__(self) -> None:
        for name in ("intercept", "scaled"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}")

    def fit(
        self,
        lam: float | None,
        warm_start: Any,
        control: Control,
        checkpoint: Checkpoint,
        signals: Sequence[int],
    ) -> RegressionModel:
        check_number("lam", lam)
        if lam is None and warm_start is not None:
            raise InputError(
                "a warm start needs --lam: the earlier model has seen any held-out rows"
            )
        if lam is not None and self.validation is not None:
            raise InputError(
                "validation data serves to choose λ, so leave out --lam; "
                "to measure one model, use evaluate"
            )
        with (
            self._fitter(control, checkpoint, choosing=lam is None) as fitter,
            control.running(self.progress, signals),
        ):
            start = checkpoint.begin({**fitter.identity, "lam": lam})
            if lam is None:
                return regress_automatically(fitter, start)
            fitter.restart(start)
            if start is None and warm_start is not None:
                fitter.start_from_model(warm_start)
            return fitter.solve(float(lam))

    def walk(
        self,
        grid: Grid,
        output: str | os.PathLike[str] | None,
        predictor: bool,
        control: Control,
        checkpoint: Checkpoint,
        signals: Sequence[int],
    ) -> PathResult:
        with (
            self._fitter(control, checkpoint, choosing=False) as fitter,
            control.running(self.progress, signals),
        ):
            check = None if self.validation is None else fitter.held_out_rmse
            return walk(fitter, grid, fitter.identity, output, predictor=predictor, validate=check)

    def _fitter(self, control: Control, checkpoint: Checkpoint, choosing: bool) -> RescuingFitter:
        sources = self.X, self.Y, self.validation, self.reading, self.options
        data = read_observations(
            *sources, intercept=bool(self.intercept), choosing=choosing, progress=self.progress
        )
        return RescuingFitter(data, bool(self.scaled), self.options, control, checkpoint)
