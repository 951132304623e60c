"""Opening a completion model's folder, which may be one point of a path."""

import os

from bigtrace.errors import StorageError
from bigtrace.io.container import kind_of, open_container
from bigtrace.model import files
from bigtrace.model.files import PATH_KIND, PATH_VERSION
from bigtrace.model.model import Model
from bigtrace.model.training import Training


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
        **files.read_arguments(container),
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
