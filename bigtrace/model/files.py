"""A model's folder, and its export to .npz."""

import json
import os
from dataclasses import fields
from typing import Any

import numpy as np

from bigtrace.errors import InputError
from bigtrace.io.container import create, open_container
from bigtrace.model.core import ModelCore
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.features import SideFeatures
from bigtrace.model.intervals import Calibration, ErrorScale
from bigtrace.model.records import from_record, plain, read_fit, to_record, write_fit
from bigtrace.objectives.confidence import Confidence

KIND = "model"
VERSION = 2
PATH_KIND = "path"
PATH_VERSION = 1
_SCALARS = ("mean", "bias_penalty", "weighting", "loss", "settings")
# Version 1 lacks these.
_NEW_SCALARS = ("unobserved_weight", "column_names")
_SIDES = ("row", "col")
_ARRAYS = ("U", "s", "V", "row_bias", "col_bias")


def save_model(model: ModelCore, path: str | os.PathLike[str], shared: str | None = None) -> None:
    """`shared` is the fingerprint of the path folder that holds this point's training record."""
    if model._folder is not None and model._folder == os.path.realpath(path):
        model._detach()
    with create(path, KIND, VERSION) as writer:
        write_fit(writer, model, (*_SCALARS, *_NEW_SCALARS, "chosen"), _ARRAYS)
        for side in _SIDES:
            if (features := getattr(model, f"{side}_features")) is not None:
                _write_features(writer, f"{side}_features", features)
        if model.confidence is not None:
            writer.attrs["confidence"] = to_record(model.confidence)
        if model.validation is not None:
            writer.attrs["validation"] = to_record(model.validation)
        if model.calibration is not None:
            writer.attrs["calibration"] = to_record(model.calibration.scale)
            writer.write_array("calibration/ranks", model.calibration.ranks)
            writer.write_array("calibration/scores", model.calibration.scores)
        if shared is None:
            model._training.write(writer)
        else:
            writer.attrs["path_fingerprint"] = shared


def open_model(path: str | os.PathLike[str]) -> Any:
    return open_container(path, KIND, VERSION)


def read_arguments(container: Any) -> dict[str, Any]:
    """The arguments of Model, apart from those that describe the training data."""
    attrs, confidence = container.attrs, None
    if "confidence" in attrs:
        confidence = Confidence(**attrs["confidence"])
    return {
        **{name: attrs.get(name) for name in _NEW_SCALARS},
        **{f"{side}_features": _read_features(container, f"{side}_features") for side in _SIDES},
        "confidence": confidence,
        **read_fit(container, _SCALARS, _ARRAYS),
    }


def read_held_out(container: Any, model: ModelCore) -> None:
    """Give a model what held-out entries showed: its chosen settings, errors and intervals."""
    attrs = container.attrs
    model.chosen = attrs.get("chosen", {})
    if "validation" in attrs:
        model.validation = from_record(Evaluation, attrs["validation"])
    if "calibration" in attrs:
        model.calibration = Calibration(
            scale=from_record(ErrorScale, attrs["calibration"]),
            ranks=container.read_array("calibration/ranks"),
            scores=container.read_array("calibration/scores"),
        )


def _write_features(writer: Any, name: str, features: SideFeatures) -> None:
    writer.attrs[name] = {}
    for key, value in vars(features).items():
        if isinstance(value, np.ndarray):
            writer.write_array(f"{name}/{key}", value)
        elif key == "encoder" and value is not None:
            # It can take a megabyte, which is too much for a manifest that every command reads.
            text = json.dumps(value.to_json()).encode()
            writer.write_array(f"{name}/{key}", np.frombuffer(text, np.uint8))
        elif value is not None:
            writer.attrs[name][key] = plain(value)


def _read_features(container: Any, name: str) -> SideFeatures | None:
    if name not in container.attrs:
        return None
    keys = [field.name for field in fields(SideFeatures) if container.has(f"{name}/{field.name}")]
    parts = {key: container.read_array(f"{name}/{key}") for key in keys}
    if "encoder" in parts:
        from bigtrace.io.features import FeatureEncoder

        parts["encoder"] = FeatureEncoder.from_json(json.loads(parts["encoder"].tobytes()))
    return SideFeatures(**parts, **container.attrs[name])


def export_factors(model: ModelCore, path: str | os.PathLike[str]) -> None:
    from bigtrace.io.writers import atomic_file

    if not os.fspath(path).lower().endswith(".npz"):
        raise InputError(f"a model is exported as an .npz file, not as {os.fspath(path)!r}")
    arrays = {name: getattr(model, name) for name in (*_ARRAYS, "lam", "bias_penalty")}
    for name, ids in (("row_ids", model.row_ids), ("col_ids", model.col_ids)):
        arrays[name] = ids if ids.dtype.kind in "iU" else np.array(ids.tolist(), str)
    arrays["mean"] = model.mean if model.mean or model.bias_penalty is not None else None
    arrays["weighting"] = model.weighting or None
    arrays["loss"] = None if model.loss == "squared" else model.loss
    arrays["unobserved_weight"] = model.unobserved_weight or None
    if model.confidence is not None:
        arrays |= {"confidence": model.confidence.power, "typical_value": model.confidence.typical}
    for side in _SIDES:
        if (features := getattr(model, f"{side}_features")) is not None:
            arrays[f"{side}_features"] = features.matrix
            if model.bias_penalty is not None and (used := features.bias_scales != 0).any():
                scaled = features.matrix[:, used] * features.bias_scales[used]
                arrays[f"{side}_bias_features"] = scaled
    with atomic_file(path) as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
