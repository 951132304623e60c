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
    duplicates: str = defaults.DUPLICATES,
    **reading: Any,
) -> PathResult:
    """Fit and certify each λ of a falling grid, each from a prediction out of the last two.

    The grid runs from `lam_max` (default: the least λ with rank 0) by `ratio` to `lam_min`
    (default: a hundredth of that), or through `lams`. It stops early at `rank_max`. Points are
    saved in the folder `output` as they finish, or else in one that lasts as long as the result.
    `resume` goes on with the path in `output`. `validation` is held-out entries, which mark the
    best point. The other arguments are `fit`'s.
    """
    return run_completion("path", PathFit, locals())
