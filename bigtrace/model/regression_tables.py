"""A regression's coefficients and predictions, as files for other tools."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.io.readers.observations import Side
from bigtrace.io.readers.table import piece_rows
from bigtrace.io.writers import atomic_file, table_writer
from bigtrace.progress import Progress

if TYPE_CHECKING:
    from bigtrace.model.regression import RegressionModel


def export(model: "RegressionModel", path: str | os.PathLike[str]) -> None:
    if os.fspath(path).lower().endswith(".npz"):
        names = ("U", "s", "V", "lam", "intercept", "scaled", "x_names", "y_names")
        arrays: dict[str, Any] = {name: getattr(model, name) for name in names}
        with atomic_file(path) as file:
            np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
        return
    predictors = model.x_names or [f"x{j + 1}" for j in range(len(model.U))]
    step = piece_rows(len(model.V))
    with table_writer(path) as writer:
        if model.has_intercept:
            label = to_strings(["(intercept)"])
            writer.write(_table(model, "predictor", label, model.intercept[None]))
        for at in range(0, len(model.U), step):
            rows = (model.U[at : at + step] * model.s) @ model.V.T
            writer.write(_table(model, "predictor", to_strings(predictors[at : at + step]), rows))


def prediction_tables(model: "RegressionModel", X: Side, report: Progress) -> Iterator[pa.Table]:
    """The responses under their names, after X's row names if it has any."""
    count = 0
    for block in model._predictions(X):
        # Names may turn from integers to text part of the way through, and a column cannot.
        labels = None if block.labels is None else block.labels.cast(pa.string())
        yield _table(model, X.label_header or "row", labels, block.values)
        count += len(block.values)
        report(f"predicting: {count:,} observations")


def _table(
    model: "RegressionModel", header: str, labels: pa.Array | None, values: np.ndarray
) -> pa.Table:
    names = list(model.y_names or (f"y{j + 1}" for j in range(len(model.V))))
    columns = [to_arrow(column) for column in values.T]
    if labels is None:
        return pa.Table.from_arrays(columns, names)
    while header in names:
        header += "_"
    return pa.Table.from_arrays([labels, *columns], [header, *names])
