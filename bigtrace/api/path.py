"""`bigtrace.path`."""

import os
from collections.abc import Sequence
from typing import Any

from bigtrace import defaults
from bigtrace.api.arguments import run_completion
from bigtrace.fitting.goals import PathFit
from bigtrace.model import PathResult
from bigtrace.progress import Progress


def path(
    source: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam_max: float | None = None,
    lam_min: float | None = None,
    ratio: float = defaults.RATIO,
    lams: Sequence[float] | None = None,
    predictor: bool = True,
    validation: Any = None,
    rank_max: int | None = None,
    tol: float = defaults.TOL,
    biases: bool = False,
    weighting: float = 0.0,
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
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    seed: int = defaults.SEED,
    threads: int | None = None,
    memory: str | int | None = None,
    client: Any = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
    max_time: float | None = None,
    progress: bool | Progress = False,
    duplicates: str | None = defaults.DUPLICATES,
    **reading: Any,
) -> PathResult:
    """Fit and certify a model at each λ of a falling grid.

    Each solve starts near its optimum, so a path costs far less than its points would alone. It
    stops early when the optimum needs a rank above `rank_max`.

    Parameters
    ----------
    source : Store, path, table or array
        A store, or anything that `ingest` reads.
    output : str or path, optional
        A local folder in which each point is saved as it finishes. The default is a temporary one
        that lasts as long as the result.
    lam_max : float, optional
        The first λ. The default is the least λ whose optimum has rank 0.
    lam_min : float, optional
        The last λ. The default is a hundredth of the first.
    ratio : float
        The factor from each λ to the next.
    lams : sequence of float, optional
        Falling values of λ, in place of those three.
    predictor : bool
        Whether each solve starts from an extrapolation of the last two, or from the last alone.
    validation : Store, path, table or array, optional
        Held-out entries, which mark the best point: by RMSE, or by NDCG@20 for implicit feedback.
    biases, weighting, bias_penalty, loss, pattern, reweight, reweight_lam
        The problem, as in `fit` with `lam`.
    row_features, col_features, feature_weight, implicit, unobserved_weight, confidence
        Likewise.
    rank_max, tol, geometry, gap_tol, sigma_tol, seed, threads, memory, client
        The solver, as in `fit`.
    resume : bool
        Whether to go on with the path in `output`.
    checkpoint_every, max_time, progress, duplicates
        As in `fit`.
    **reading
        How to read a file, as in `ingest`: row, col, value, weight, layout, header, row_names,
        missing, delimiter, decimal, encoding, skip_lines, sheet, skip_bad_rows and bad_rows.

    Returns
    -------
    PathResult
        The certificate of each point, and its model on request.

    Examples
    --------
    >>> result = bigtrace.path("ratings.csv", lams=[20, 10, 5], biases=True, validation="test.csv")
    >>> len(result), result.model().certificate.optimal
    (3, True)
    """
    return run_completion("path", PathFit, locals())
