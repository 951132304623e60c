"""Dataclasses as strict JSON, and the part of a folder that every kind of model has."""

import math
from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bigtrace.certificate import Certificate, Step, Trial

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
    """A dataclass, such as a Certificate, as strict JSON."""
    return plain(asdict(item), strict=True)


def from_record(kind: Any, record: dict[str, Any]) -> Any:
    """Undo `to_record`. Keys that a later release added are passed over."""
    known = {field.name: record[field.name] for field in fields(kind) if field.name in record}
    return kind(**{key: float(v) if v in _NOT_FINITE else v for key, v in known.items()})


def write_fit(writer: Any, model: Any, scalars: Iterable[str], arrays: Iterable[str]) -> None:
    """Write a model's certificate, history and trials, and its attributes of these names."""
    for name in scalars:
        writer.attrs[name] = plain(getattr(model, name), strict=True)
    writer.attrs["certificate"] = to_record(model.certificate)
    writer.attrs["history"] = [to_record(step) for step in model.history]
    writer.attrs["trials"] = [to_record(trial) for trial in model.trials]
    for name in arrays:
        if (array := getattr(model, name)) is not None:
            writer.write_array(name, array)


def read_fit(container: Any, scalars: Iterable[str], arrays: Iterable[str]) -> dict[str, Any]:
    """What `write_fit` wrote, as keywords for the model's class."""
    attrs = container.attrs
    return {
        **{name: attrs[name] for name in scalars},
        **{name: container.read_array(name) for name in arrays if container.has(name)},
        "certificate": from_record(Certificate, attrs["certificate"]),
        "history": tuple(from_record(Step, record) for record in attrs["history"]),
        "trials": tuple(from_record(Trial, record) for record in attrs["trials"]),
    }
