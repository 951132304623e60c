"""`bigtrace.predict_on_cluster` and `bigtrace.recommend_on_cluster`."""

import os
from typing import Any

from bigtrace.errors import InputError, import_extra
from bigtrace.fitting.options import read_options
from bigtrace.model import Model
from bigtrace.model.loading import load_one
from bigtrace.progress import Progress, reporting


def predict_on_cluster(
    model: Model | str | os.PathLike[str],
    pairs: Any,
    output: str | os.PathLike[str],
    *,
    client: Any,
    clip: bool | None = None,
    interval: float | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> int:
    """Predict pairs of ids on a Dask cluster, and write the predictions as Parquet parts.

    The parts have the columns row, col, prediction and unknown. There is one for each partition or
    file, and in the order of their names they follow the input.

    Parameters
    ----------
    model : Model or path
        A completion model, or its folder.
    pairs
        A Dask DataFrame, or files that every worker can read under the same path or URL.
    output : path or str
        A folder or an fsspec URL. Only the parts of an earlier run are ever replaced.
    client : dask.distributed.Client
        The cluster to run on.
    clip : bool, optional
        Keep predictions within the range of the training values, as in `Model.predict`.
    interval : float, optional
        Add the columns low and high, which hold this share of the true values, such as 0.9.
    progress : bool or callable
        Show progress on standard error, or pass each line of it to a function.
    **reading
        As in `ingest`: row, col, value, weight, layout, header, row_names, missing, delimiter,
        decimal, encoding, skip_lines, sheet, skip_bad_rows, bad_rows.

    Returns
    -------
    int
        The number of predictions.

    Examples
    --------
    >>> pairs = dask.dataframe.read_parquet("pairs/")  # doctest: +SKIP
    >>> bigtrace.predict_on_cluster("model.zarr", pairs, "scores", client=client)  # doctest: +SKIP
    """
    options, opened = read_options("predict_on_cluster", reading), _completion_model(model)
    from bigtrace.cluster.scoring import predict_parts

    with reporting(progress) as report:
        settings = {"clip": clip, "interval": interval}
        return predict_parts(opened, pairs, output, client, options, settings, report)


def recommend_on_cluster(
    model: Model | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    client: Any,
    top: int = 10,
    include_seen: bool = False,
    clip: bool | None = None,
    only: Any = None,
    exclude: Any = None,
    min_count: int | None = None,
    labels: Any = None,
    progress: bool | Progress = False,
) -> int:
    """List the best columns for every row on a Dask cluster, and write them as Parquet parts.

    Together, in the order of their names, the parts are the table that `Model.recommend` gives for
    all rows.

    Parameters
    ----------
    model : Model or path
        A completion model, or its folder.
    output : path or str
        A folder or an fsspec URL. Only the parts of an earlier run are ever replaced.
    client : dask.distributed.Client
        The cluster to run on.
    top, include_seen, clip, only, exclude, min_count, labels
        As in `Model.recommend`.
    progress : bool or callable
        Show progress on standard error, or pass each line of it to a function.

    Returns
    -------
    int
        The number of lines in all parts.

    Examples
    --------
    >>> bigtrace.recommend_on_cluster("model.zarr", "lists", client=client)  # doctest: +SKIP
    """
    opened = _completion_model(model)
    from bigtrace.cluster.scoring import recommend_parts

    settings = {"top": top, "include_seen": include_seen, "clip": clip, "labels": labels}
    settings |= {"only": only, "exclude": exclude, "min_count": min_count}
    with reporting(progress) as report:
        return recommend_parts(opened, output, client, settings, report)


def _completion_model(model: Any) -> Model:
    import_extra("distributed", "dask")
    model = load_one(model) if isinstance(model, str | os.PathLike) else model
    if not isinstance(model, Model):
        raise InputError(f"scoring on a cluster needs a completion model, not {model!r}")
    return model
