"""`bigtrace.complete`."""

import os
from collections.abc import Sequence
from typing import Any

from bigtrace import defaults
from bigtrace.fitting.options import Options, from_arguments, read_options
from bigtrace.fitting.problems.settings import Problem
from bigtrace.imputation.completion import complete_in_memory, complete_to_file
from bigtrace.imputation.settings import Settings
from bigtrace.progress import Progress, reporting


def complete(
    table: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    columns: Sequence[str | int] | str | int | None = None,
    exclude: Sequence[str | int] | str | int | None = None,
    categories: Sequence[str | int] | str | int | None = None,
    whole: bool = False,
    clip: bool | None = None,
    interval: float | None = None,
    return_summary: bool = False,
    lam: float | None = None,
    standardize: bool | None = None,
    biases: bool | None = None,
    weighting: float | None = None,
    bias_penalty: float | None = None,
    rank_max: int | None = None,
    tol: float = defaults.TOL,
    gap_tol: float | None = None,
    sigma_tol: float | None = None,
    geometry: str = defaults.GEOMETRY,
    seed: int = defaults.SEED,
    threads: int | None = None,
    memory: str | int | None = None,
    max_time: float | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> Any:
    """Fill the blanks in a table's columns of numbers.

    The table's names, its order and its values stay as they are. Ids, codes, dates and text pass
    through and stay out of the fit, and categories help it. A long table, with a row id, a column
    id and a value on each line, is filled as one.

    With no settings, held-out cells choose the columns' units and the strength of the penalty.
    Each fill is that of a certified trace-norm fit, plus a correction from similar rows where
    held-out cells show that it helps. The certificate does not cover the correction.

    Parameters
    ----------
    table : array, data frame, path or list of paths
        A numpy or masked array, a pandas, polars, Arrow or Dask table, or a file.
    output : path, optional
        A .csv, .tsv, .parquet, .xlsx or .npy file to stream the result to.
    columns : column or list of columns, optional
        The only columns to fit and fill. A column is a name, or a position counted from 1.
    exclude : column or list of columns, optional
        Columns to pass through and keep out of the fit.
    categories : column or list of columns, optional
        Columns of labels, such as numbered regions. They pass through, and help the fit.
    whole : bool, default False
        Round the fills of each column that holds only whole numbers.
    clip : bool, optional
        Keep each fill within its column's range. It is on by default, unless held-out cells are
        predicted almost exactly. With `lam` it is on only with `biases`, and the range is the
        whole table's unless the columns are standardised.
    interval : float, optional
        A share such as 0.9. Adds the ends of an interval that holds the true value that often, if
        the blanks are like the cells that have values.
    return_summary : bool, default False
        Also return what was done with each column, and its error on held-out cells.
    lam : float, optional
        The weight λ of the trace norm. The fills are then the predictions of `fit`.
    standardize : bool, optional
        Fit each column in units of its own mean and standard deviation. By default held-out cells
        decide, and with `lam` it is off.
    biases, weighting, bias_penalty
        As in `fit`. With any of them, or with ``standardize=False``, the problem is that of `fit`,
        with no learned covariance, categories or correction.
    rank_max, tol, gap_tol, sigma_tol, geometry, seed, threads, memory, max_time, progress
        As in `fit`.
    **reading
        As in `ingest`: header, row_names, missing, delimiter, decimal, encoding, skip_lines and
        sheet. For a long table, also layout, row, col, value and weight.

    Returns
    -------
    filled : array, data frame, Arrow table or None
        A new object of the kind given. A file comes back as an Arrow table, or as an array if it
        has no names. It is None with `output`. With `interval`, a table gains the columns
        ``NAME_low`` and ``NAME_high`` for each column with blanks, or ``low`` and ``high`` if it is
        long, and an array becomes the three arrays ``(filled, low, high)``.
    summary : TableSummary
        Only with `return_summary`. It has `columns`, `notes`, `certificate` and `info`.

    Warns
    -----
    BigtraceWarning
        If a column's fills are no better than its mean, or a row or column has no values.

    Examples
    --------
    >>> lengths = np.arange(10.0, 30.0)
    >>> table = np.column_stack([lengths, 2 * lengths])
    >>> table[3, 1] = np.nan
    >>> bigtrace.complete(table, whole=True)[3]
    array([13., 26.])
    """
    given = locals()
    settings = from_arguments(
        Settings,
        given,
        measure=return_summary,
        problem=from_arguments(Problem, given),
        options=from_arguments(Options, given),
    )
    how = read_options("complete", reading)
    with reporting(progress) as report:
        if output is None:
            filled, summary = complete_in_memory(table, how, settings, report)
        else:
            filled, summary = None, complete_to_file(table, output, how, settings, report)
    return (filled, summary) if return_summary else filled
