"""A model that also has the new rows and columns which tables of features describe."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError, warn
from bigtrace.ids import IdMap
from bigtrace.model.core import ModelCore
from bigtrace.model.described import FeatureMap
from bigtrace.model.id_tables import joined
from bigtrace.model.seen import copy_seen

M = TypeVar("M", bound=ModelCore)


def extend(model: M, row_features: Any, col_features: Any) -> M:
    """New ids come after the old ones, so every position keeps its meaning."""
    if row_features is None and col_features is None:
        raise InputError("give a table of row features, of column features, or both")
    result = copy.copy(model)
    result._forget_derived()
    result._folder = None
    if row_features is not None:
        _add_ids(result, model._row_features, "U", row_features)
    if col_features is not None:
        _add_ids(result, model._col_features, "V", col_features)

    seen, baseline = model._seen(), model._baseline()
    if seen is not None:
        indptr = np.pad(seen.indptr, (0, result.shape[0] - model.shape[0]), "edge")
        seen = copy_seen(indptr, seen.dtype, seen.pieces())
    if baseline is not None:
        baseline = _padded(baseline[0], result.shape[0]), _padded(baseline[1], result.shape[1])
    sides = {k: getattr(result, k) for k in ("row_map", "col_map", "row_counts", "col_counts")}
    result._training = replace(model._training, **sides, entries=None, seen=seen, baseline=baseline)
    result._scorer.columns.custom_loss = model._scorer.columns.custom_loss
    return result


def _add_ids(model: ModelCore, features: FeatureMap, factor_name: str, source: Any) -> None:
    side = features.side
    ids, table = features.of_table(source)
    new = side.id_map.find(ids) < 0
    if not np.allclose(table[~new], features.of_ids(ids)[~new], atol=1e-6):
        warn(f"{side.noun}s that the model knows keep their features; fit again to change those")
    ids, table = ids.filter(to_arrow(new)), table[new]
    if not (same_type := side.id_map.in_own_type(ids)).null_count:
        ids = same_type
    id_map, matrix = IdMap(joined(side.id_map.arrow, ids)), features.completed(table)
    centres = features.centres(matrix)
    changes = {
        factor_name: np.vstack([getattr(model, factor_name), centres[:, :-1] / np.sqrt(model.s)]),
        f"{side.name}_map": id_map,
        f"{side.name}_counts": _padded(side.counts, len(id_map)),
        f"{side.name}_features": features.extended(matrix),
    }
    if (bias := getattr(model, f"{side.name}_bias")) is not None:
        changes[f"{side.name}_bias"] = np.append(bias, centres[:, -1])
    vars(model).update(changes)


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, (0, length - len(array)))
