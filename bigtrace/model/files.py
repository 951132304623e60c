"""A model's folder, and its export to .npz."""

import json
import math
import os
from dataclasses import asdict, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.errors import InputError
from bigtrace.io.container import create, open_container
from bigtrace.model.evaluation import Evaluation
from bigtrace.model.features import SideFeatures
from bigtrace.model.intervals import Calibration, ErrorScale

if TYPE_CHECKING:
    from bigtrace.model.model import Model

KIND = "model"
VERSION = 2
_SCALARS = ("mean", "bias_penalty", "weighting", "loss", "settings")
# Version 1 lacks these.
_NEW_SCALARS = ("unobserved_weight", "column_names")
_SIDES = ("row", "col")
_ARRAYS = ("U", "s", "V", "row_bias", "col_bias")
_NOT_FINITE = ("inf", "-inf", "nan")


def plain(value: Any, *, strict: bool = False) -> Any:
    """Replace numpy scalars by Python's. If `strict`, spell out the floats that JSON lacks."""
    if isinstance(value, dict):
        return {key: plain(item, strict=strict) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, strict=strict) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if strict and isinstance(value, float) and not math.isfinite(value) else value


def to_record(item: Any) -> dict[str, Any]:
    """A Certificate, Step or Trial as strict JSON."""
    return plain(asdict(item), strict=True)


def from_record(kind: Any, record: dict[str, Any]) -> Any:
    """Undo `to_record`. Keys that a later release added are passed over."""
    known = {field.name: record[field.name] for field in fields(kind) if field.name in record}
    return kind(**{key: float(v) if v in _NOT_FINITE else v for key, v in known.items()})


def save_model(model: "Model", path: str | os.PathLike[str], shared: str | None = None) -> None:
    """`shared` is the fingerprint of the path folder that holds this point's training record."""
    if model._folder is not None and model._folder == os.path.realpath(path):
        model._detach()
    with create(path, KIND, VERSION) as writer:
        for name in (*_SCALARS, *_NEW_SCALARS, "chosen"):
            writer.attrs[name] = plain(getattr(model, name), strict=True)
        writer.attrs["certificate"] = to_record(model.certificate)
        writer.attrs["history"] = [to_record(step) for step in model.history]
        writer.attrs["trials"] = [to_record(trial) for trial in model.trials]
        for name in _ARRAYS:
            if (array := getattr(model, name)) is not None:
                writer.write_array(name, array)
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


def read_fit(container: Any) -> dict[str, Any]:
    """The arguments of Model, apart from those that describe the training data."""
    attrs, confidence = container.attrs, None
    if "confidence" in attrs:
        confidence = import_module("bigtrace.objectives.confidence").Confidence(
            **attrs["confidence"]
        )
    return {
        **{name: attrs.get(name) for name in _NEW_SCALARS},
        **{f"{side}_features": _read_features(container, f"{side}_features") for side in _SIDES},
        "confidence": confidence,
        **{name: attrs[name] for name in _SCALARS},
        **{name: container.read_array(name) for name in _ARRAYS if container.has(name)},
        "certificate": from_record(Certificate, attrs["certificate"]),
        "history": [from_record(Step, record) for record in attrs["history"]],
        "trials": [from_record(Trial, record) for record in attrs["trials"]],
    }


def read_held_out(container: Any, model: "Model") -> None:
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
        encoder = import_module("bigtrace.io.features").FeatureEncoder
        parts["encoder"] = encoder.from_json(json.loads(parts["encoder"].tobytes()))
    return SideFeatures(**parts, **container.attrs[name])


def export_factors(model: "Model", path: str | os.PathLike[str]) -> None:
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
    for side in _SIDES:
        if (features := getattr(model, f"{side}_features")) is not None:
            arrays[f"{side}_features"] = features.matrix
            if model.bias_penalty is not None and (used := features.bias_scales != 0).any():
                scaled = features.matrix[:, used] * features.bias_scales[used]
                arrays[f"{side}_bias_features"] = scaled
    with atomic_file(path) as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
