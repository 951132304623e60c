"""Opening whatever a fit, a regression or a path has saved."""

import math
import os
from typing import Any

from bigtrace.errors import InputError
from bigtrace.io.container import kind_of
from bigtrace.io.container.reader import place_of
from bigtrace.model.files import PATH_KIND
from bigtrace.model.model_loading import load_model
from bigtrace.model.path_result import PathResult
from bigtrace.model.regression import load_regression
from bigtrace.spelling import on_command_line

# Scoring copies V, the counts stand in for the ids and their index, and seen entries stay on disk.
_COPIES = {"V": 4, "row_counts": 8, "col_counts": 8, "seen_cols": 0}
# The Parquet reader's code and one chunk in transit.
_LIBRARY_BYTES = 40_000_000


def load(path: str | os.PathLike[str]) -> Any:
    """Open what a fit, a regression or a path has saved.

    Parameters
    ----------
    path : path or URL
        The folder of a model, of a path, or of one point of a path.

    Returns
    -------
    Model, RegressionModel or PathResult

    Examples
    --------
    >>> model.save("saved.zarr")
    >>> bigtrace.load("saved.zarr").rank == model.rank
    True
    """
    kind = kind_of(path)
    if kind == PATH_KIND:
        return PathResult(path)
    if kind == "regression":
        return load_regression(path)
    fit = "'bigtrace fit'" if on_command_line() else "bigtrace.fit"
    if kind == "store":
        raise InputError(f"{path} is a store of entries, not a model; run {fit} on it")
    if kind is None and "://" not in str(path) and not os.path.exists(path):
        other = ", or name one with -m" if on_command_line() else " and save its model"
        raise InputError(f"there is no model at {path}; run {fit}{other}")
    return load_model(path)


def loaded_bytes(path: str | os.PathLike[str]) -> int:
    """About what a model takes when in use, without loading it. A path's points are not counted."""
    manifest = place_of(path).manifest()
    arrays = manifest.arrays if manifest else {}
    sizes = (math.prod(spec["shape"]) * _COPIES.get(name, 1) for name, spec in arrays.items())
    return _LIBRARY_BYTES + 8 * sum(sizes)


def load_one(path: str | os.PathLike[str]) -> Any:
    """Open a single model: for a path, its best point."""
    loaded = load(path)
    return loaded.model() if kind_of(path) == PATH_KIND else loaded
