"""`bigtrace.fit`."""

import os
from typing import Any

from bigtrace import defaults
from bigtrace.api.arguments import run_completion
from bigtrace.fitting.goals import SingleFit
from bigtrace.model import Model
from bigtrace.progress import Progress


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
    duplicates: str | None = defaults.DUPLICATES,
    **reading: Any,
) -> Model:
    """Fit a low-rank model to the observed entries of a matrix, and certify it.

    With `lam` and nothing else, this minimises Σ w (X_ij − y_ij)² + λ‖X‖_* over the observed
    entries. Without `lam`, held-out entries choose λ and every setting from `biases` to
    `confidence` that is None, and the model is then fitted to all the entries. With `lam`, a
    setting that is None is off.

    Parameters
    ----------
    source : Store, path, table or array
        A store, or anything that `ingest` reads.
    output : str or path, optional
        A folder or URL to save the model in. If the model is uncertified, a certified one that was
        there is kept as ``OUTPUT.previous``.
    lam : float, optional
        λ, the weight of the trace norm. A larger λ gives a lower rank and more cautious scores.
    rank_max : int, optional
        A limit on the rank, which is otherwise found by the fit. The default is 500, or the most
        that fits in memory.
    tol : float
        The fit is certified when its relative duality gap is at most this.
    biases : bool, optional
        Whether to add the mean, and a bias for each row and column.
    weighting : float, optional
        From 0 to 1: how much more the rows and columns with many entries are penalised.
    bias_penalty : float, optional
        κ, the weight of the squared biases. With `lam` the default is 5.
    loss : "squared", "logistic" or Loss, optional
        The loss of each entry. The default is the squared error.
    pattern : float, optional
        The scale of the features that say which entries a row or column has. 0 is off.
    reweight : float, optional
        The scale of the features that a first stage learns, so that the second stage shrinks the
        strong components less. 0 is off.
    reweight_lam : float, optional
        The λ of that first stage. The default is `lam`.
    row_features, col_features : path, table or array, optional
        A table with a line for each row or column, and its ids in one column. The lines of an array
        follow the sorted ids. An id with features and no entries is predicted too.
    feature_weight : float, optional
        The scale of the features from those tables.
    implicit : bool, optional
        Whether the entries are clicks, plays or purchases, so that the model ranks the pairs that
        are likely to occur. By default, data with no values or only one is taken as such.
    unobserved_weight : float, optional
        α₀, the weight that pulls every cell of an implicit model towards 0.
    confidence : float, optional
        How much more an implicit entry weighs for a larger count. 0 ignores the counts.
    geometry : "balanced" or "polar"
        How the solver factors the matrix. Both reach the same optimum, and polar is slower.
    warm_start : Model, str or path, optional
        An earlier model to start from, matched by id. Without `lam`, it also supplies λ and every
        setting of the problem that is None.
    rank_start : int
        The rank to start from.
    gap_tol, sigma_tol : float, optional
        Also stop when the duality gap itself, or σ₁ − λ, is at most this.
    seed : int
        Fixes the held-out entries and the solver's random starts.
    threads : int, optional
        The default is every core that the data can keep busy.
    memory : str or int, optional
        A bound on the whole process, such as "2GB". The default follows the machine.
    client : distributed.Client, optional
        A Dask cluster to run on.
    checkpoint : str or path, optional
        A folder in which the fit keeps its latest point, periodically and on Ctrl-C or SIGTERM.
        The default is ``OUTPUT.checkpoint`` if there is an `output`.
    checkpoint_every : float, optional
        The seconds between checkpoints. The default is 60, or more if saving is slow.
    resume : bool
        Whether to go on from the checkpoint. The data and the settings must be the same.
    max_time : float, optional
        After this many seconds, return the best point so far, uncertified.
    progress : bool or callable
        True shows progress on standard error. A function is called with each line.
    duplicates : {"last", "first", "mean", "sum", "error"}, optional
        What a pair that appears more than once keeps. By default events and implicit counts add
        up, and otherwise the last value wins.
    **reading
        How to read a file, as in `ingest`: row, col, value, weight, layout, header, row_names,
        missing, delimiter, decimal, encoding, skip_lines, sheet, skip_bad_rows and bad_rows.

    Returns
    -------
    Model
        Its `certificate` says how the fit ended, and its `chosen` what was chosen for it.

    Warns
    -----
    UncertifiedWarning
        If the fit ends without a certificate.
    DiagnosticWarning
        If the data or the settings are likely to give poor predictions.

    Examples
    --------
    >>> model = bigtrace.fit("ratings.csv", lam=5, biases=True)
    >>> model.certificate.optimal
    True
    >>> model.predict([1, 2], [10, 11]).shape
    (2,)
    """
    return run_completion("fit", SingleFit, locals())
