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
    """Fit a low-rank linear map by minimising ‖Y − XW‖² + λ‖W‖_*, and certify it.

    Parameters
    ----------
    X : path, table or array
        The predictors, n × q, with a row for each observation. They are read once.
    Y : path, table or array
        The responses, n × k.
    output : str or path, optional
        A folder or URL to save the model in, as in `fit`.
    lam : float, optional
        λ, the weight of the trace norm. By default it is chosen on `validation`, or else on a fifth
        of the rows, which then go back in.
    intercept : bool
        Whether to add a constant for each response, with no penalty.
    scaled : bool
        Whether to divide the squared error by nk.
    validation : pair (X, Y), optional
        Observations to choose λ on. They are never fitted.
    warm_start : RegressionModel, str or path, optional
        An earlier model to start from. Without `lam`, it also supplies λ, `intercept` and `scaled`.
    rank_max, tol, geometry, rank_start, gap_tol, sigma_tol, seed, threads, memory
        The solver, as in `fit`.
    checkpoint, checkpoint_every, resume, max_time, progress
        As in `fit`.
    **reading
        How to read the files, as in `ingest`: header, row_names, missing, delimiter, decimal,
        encoding, skip_lines and sheet.

    Returns
    -------
    RegressionModel
        Its `coef` is W, and its `certificate` says how the fit ended.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 6))
    >>> Y = np.outer(X[:, 0] - X[:, 1], [1, 2, 3])
    >>> fitted = bigtrace.regress(X, Y, lam=1)
    >>> fitted.rank, fitted.coef.shape
    (1, (6, 3))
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
    """Fit and certify a regression at each λ of a falling grid.

    Parameters
    ----------
    X : path, table or array
        The predictors, n × q, with a row for each observation. They are read once.
    Y : path, table or array
        The responses, n × k.
    output, lam_max, lam_min, ratio, lams, predictor, resume
        The grid and its folder, as in `path`.
    validation : pair (X, Y), optional
        Held-out observations, whose error marks the best point.
    intercept, scaled
        As in `regress`.
    rank_max, tol, geometry, gap_tol, sigma_tol, seed, threads, memory
        The solver, as in `fit`.
    checkpoint_every, max_time, progress
        As in `fit`.
    **reading
        How to read the files, as in `ingest`: header, row_names, missing, delimiter, decimal,
        encoding, skip_lines and sheet.

    Returns
    -------
    PathResult
        The certificate of each point, and its model on request.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(50, 6))
    >>> result = bigtrace.regress_path(X, X[:, :3], lams=[1000, 10])
    >>> [point.rank for point in result.points]
    [0, 3]
    """
    return run_regression("regress_path", PathFit, locals())
