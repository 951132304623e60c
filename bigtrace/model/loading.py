"""Opening whatever a fit, a regression or a path has saved."""

import math
import os
from importlib import import_module
from typing import Any

from bigtrace.errors import InputError, StorageError
from bigtrace.io.container import kind_of, open_container
from bigtrace.io.container.reader import place_of
from bigtrace.model import files
from bigtrace.model.model import Model
from bigtrace.model.training import Training

PATH_KIND = "path"
PATH_VERSION = 1

# Scoring copies V, the counts stand in for the ids and their index, and seen entries stay on disk.
_COPIES = {"V": 4, "row_counts": 8, "col_counts": 8, "seen_cols": 0}
# The Parquet reader's code and one chunk in transit.
_LIBRARY_BYTES = 40_000_000


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved Model, RegressionModel or PathResult, or one point of a path."""
    kind = kind_of(path)
    if kind == PATH_KIND:
        from bigtrace.model.path_result import PathResult

        return PathResult(path)
    if kind == "regression":
        return import_module("bigtrace.model.regression").load_regression(path)
    if kind == "store":
        raise InputError(f"{path} is a store of entries, not a model; run 'bigtrace fit' on it")
    if kind is None and "://" not in str(path) and not os.path.exists(path):
        raise InputError(f"there is no model at {path}; run 'bigtrace fit', or name one with -m")
    return load_model(path)


def load_model(path: str | os.PathLike[str], training: Training | None = None) -> Model:
    """`training` saves reading it again, for a point of a path that is already open."""
    container, folder = files.open_model(path), os.path.realpath(path)
    if (shared := container.attrs.get("path_fingerprint")) is None:
        training = Training.read(container)
    elif training is None:
        parent = os.path.dirname(os.path.dirname(folder))
        inside = kind_of(parent) == PATH_KIND
        root = open_container(parent, PATH_KIND, PATH_VERSION) if inside else None
        if root is None or root.fingerprint != shared:
            raise StorageError(
                f"{path} is a point of a path and its ids are in that path's folder; "
                "to move it, load it from there and save it"
            )
        training = Training.read(root)
    model = Model(
        **files.read_fit(container),
        row_map=training.row_map,
        col_map=training.col_map,
        row_counts=training.row_counts,
        col_counts=training.col_counts,
        value_range=training.value_range,
        data_mean=training.mean,
    )
    files.read_held_out(container, model)
    model._training, model._folder = training, folder
    return model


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
