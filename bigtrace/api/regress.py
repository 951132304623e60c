"""`bigtrace.regress` and `bigtrace.regress_path`."""

import os
from collections.abc import Sequence
from typing import Any

from bigtrace import defaults
from bigtrace.api.arguments import run_regression
from bigtrace.fitting.goals import PathFit, SingleFit
from bigtrace.model import PathResult
from bigtrace.model.regression import RegressionModel
from bigtrace.progress import Progress


def regress(
    X: Any,
    Y: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam: float | None = None,
    intercept: bool = False,
    scaled: bool = False,
    validation: Any = None,
    rank_max: int | None = None,
    tol: float = defaults.TOL,
    geometry: str = defaults.GEOMETRY,
    warm_start: Any = None,
    rank_start: int = defaults.RANK_START,
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = defaults.SEED,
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
    return run_regression("regress", SingleFit, locals())


def regress_path(
    X: Any,
    Y: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam_max: float | None = None,
    lam_min: float | None = None,
    ratio: float = defaults.RATIO,
    lams: Sequence[float] | None = None,
    predictor: bool = True,
    validation: Any = None,
    intercept: bool = False,
    scaled: bool = False,
    rank_max: int | None = None,
    tol: float = defaults.TOL,
    geometry: str = defaults.GEOMETRY,
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = defaults.SEED,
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
    return run_regression("regress_path", PathFit, locals())
