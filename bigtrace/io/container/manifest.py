"""The manifest: what a container is and what it holds, kept in the root group's attributes."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

from bigtrace.errors import BigtraceError, InputError, StorageError
from bigtrace.io.container.system import path_of_file_url

PathLike = str | os.PathLike[str]

METADATA = "zarr.json"
LAYOUT_VERSION = 1
# File managers drop these into any folder that they show.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
# The folders that remote writers fill: the hexadecimal time of day, then a random token.
GENERATION = re.compile(r"data-([0-9a-f]{10})-[0-9a-f]{12}(?=/|$)")
# A path grows after it is made: it gains whole containers, an index of them, and their drafts.
POINTS, POINTS_INDEX = "points", "points.json"
_GROWTH = re.compile(
    r"points|points\.json|\.points\.json\.\w+\.partial|points/(\d+|\.[^/]*bigtrace-[^/]+)(/.*)?"
)
_URL = re.compile(r"(?:[a-zA-Z][\w+.-]+::)*[a-zA-Z][\w+.-]+://")


@dataclass
class Manifest:
    kind: str
    version: int
    attrs: dict[str, Any] = field(default_factory=dict)
    # name -> dtype, shape and the number of rows in a chunk
    arrays: dict[str, dict[str, Any]] = field(default_factory=dict)
    # relative path -> [size, CRC-32]
    files: dict[str, list[int]] = field(default_factory=dict)
    # The sub-folder that holds the files: "" on a local disk, "data-…/" on a remote store.
    prefix: str = ""

    def fingerprint(self) -> str:
        return _digest(_to_json([self.kind, self.version, self.attrs, self.arrays, self.files]))

    def encode(self) -> bytes:
        body = json.loads(json.dumps(_to_json({"layout": LAYOUT_VERSION, **vars(self)})))
        return group_metadata({"bigtrace": {**body, "checksum": _digest(body)}})


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def decode(data: bytes, place: str) -> Manifest | None:
    """Read a root `zarr.json`. Return None if another program wrote it."""
    damaged = StorageError(f"{place}/{METADATA} is damaged: it was cut short or altered")
    try:
        body = dict(json.loads(data)["attributes"]["bigtrace"])
    except (ValueError, KeyError, TypeError, RecursionError):
        if not data or b'"bigtrace"' in data:
            raise damaged from None
        return None
    layout = body.get("layout")
    if isinstance(layout, int) and layout > LAYOUT_VERSION:
        raise too_new(place, layout, LAYOUT_VERSION)
    names = [item.name for item in fields(Manifest)]
    if body.pop("checksum", None) != _digest(body) or not body.keys() >= set(names):
        raise damaged
    body = json.loads(json.dumps(body), object_hook=_from_json)
    manifest = Manifest(**{name: body[name] for name in names})
    if manifest.prefix and not GENERATION.fullmatch(manifest.prefix.removesuffix("/")):
        raise damaged
    return manifest


def too_new(place: str, found: int, newest: int) -> StorageError:
    return StorageError(
        f"{place} has format version {found}, newer than the {newest} that this bigtrace reads; "
        "upgrade bigtrace"
    )


def check_ours(place: str, kind: str, manifest: Manifest | None, names: Iterable[str]) -> None:
    """Refuse unless `names`, all that a folder holds, belong to a container of this kind."""
    if manifest and manifest.kind != kind:
        raise refusal(place, f"holds a bigtrace {manifest.kind}, not a {kind}")
    known = {METADATA, *manifest.files} if manifest else set()
    # Every folder of ours is a Zarr node, so it has metadata.
    known |= {name.removesuffix(f"/{METADATA}") for name in known}
    for name in names:
        if name in known or GENERATION.match(name) or name.rpartition("/")[2] in _LITTER:
            continue
        if manifest and kind == "path" and _GROWTH.fullmatch(name):
            continue
        if manifest:
            raise refusal(place, f"holds {name}, which is not part of the {kind}")
        raise refusal(place, f"exists and is not a bigtrace {kind}")


def refusal(place: str, reason: str) -> StorageError:
    return StorageError(f"{place} {reason}; it was left untouched, so choose another output")


def chunk_file(name: str, index: int, ndim: int) -> str:
    """Arrays are cut along their first axis only."""
    return f"{name}/c" + "".join(f".{i}" for i in [index, *[0] * ndim][:ndim])


def table_file(name: str) -> str:
    return f"tables/{name}.parquet"


def is_url(path: PathLike) -> bool:
    text = os.fspath(path)
    return bool(_URL.match(text)) and not text.startswith("file://")


def locate(path: PathLike) -> str:
    """The URL, or the absolute path without links."""
    text = os.fspath(path)
    if not text:
        raise InputError("the path is empty")
    if is_url(text):
        return text.rstrip("/")
    text = path_of_file_url(text) if text.startswith("file://") else text
    return os.path.realpath(os.path.expanduser(text))


@contextmanager
def failing_as(action: str, errors: type[Exception] = OSError) -> Iterator[None]:
    """Turn the system's errors into one line that says what was being done."""
    try:
        yield
    except BigtraceError:
        raise
    except errors as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or repr(error)
        raise StorageError(f"cannot {action}: {cause}") from error


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _to_json(value: Any) -> Any:
    """JSON has no infinity or NaN, and Zarr readers in other languages insist on that."""
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if hasattr(value, "tolist"):
        return _to_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _from_json(value: dict[str, Any]) -> Any:
    return float(value["$float"]) if value.keys() == {"$float"} else value
