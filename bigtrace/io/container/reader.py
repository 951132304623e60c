"""Opening a container. No byte is handed out before it has been checked against the manifest."""

import math
import zlib
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np

from bigtrace.errors import InputError, StorageError
from bigtrace.io.container.local import LocalPlace
from bigtrace.io.container.manifest import (
    METADATA,
    Manifest,
    PathLike,
    chunk_file,
    decode,
    is_url,
    locate,
    table_file,
    too_new,
)
from bigtrace.io.container.remote import RemotePlace

if TYPE_CHECKING:
    import pyarrow as pa


def place_of(path: PathLike) -> LocalPlace | RemotePlace:
    return (RemotePlace if is_url(path) else LocalPlace)(locate(path))


class Container:
    """One version of a container. If another replaces it, reads fail; they never mix."""

    def __init__(self, place: LocalPlace | RemotePlace, manifest: Manifest) -> None:
        self._place = place
        self._manifest = manifest
        self._checked: dict[str, Hashable] = {}
        self.location = place.location
        self.kind, self.version, self.attrs = manifest.kind, manifest.version, manifest.attrs
        self.fingerprint = manifest.fingerprint()

    def has(self, name: str) -> bool:
        """Whether there is an array, table or child of this name."""
        files = self._manifest.files
        return f"{name}/{METADATA}" in files or table_file(name) in files

    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...], int]:
        """An array's type, its shape, and the number of rows in each of its chunks."""
        if name not in self._manifest.arrays:
            raise self.damaged(f"it has no array {name}")
        spec = self._manifest.arrays[name]
        return np.dtype(spec["dtype"]).newbyteorder("<"), tuple(spec["shape"]), spec["chunk"]

    def chunk(
        self, name: str, index: int, check: Callable[[np.ndarray], None] | None = None
    ) -> np.ndarray:
        """One read-only chunk. `check` runs whenever the checksum does: once for a local file."""
        dtype, shape, length = self.layout(name)
        rows = min(length, (shape[0] if shape else 1) - index * length)
        if index < 0 or rows <= 0:
            raise IndexError(f"{name} has no chunk {index}")
        file = chunk_file(name, index, len(shape))
        data, stamp = self._read(file)
        if data.size != length * math.prod(shape[1:]) * dtype.itemsize:
            raise self.damaged(f"{file} does not fit the shape of {name}")
        array = data.view(dtype).reshape(length, *shape[1:])[:rows]
        if stamp is not None and self._checked.get(file) == stamp:
            return array
        self._verify(file, data)
        if check:
            check(array)
        self._checked[file] = stamp
        return array

    def read_array(self, name: str) -> np.ndarray:
        """A whole array, as the caller's own copy."""
        dtype, shape, length = self.layout(name)
        array = np.empty(shape or 1, dtype)

        def fill(start: int) -> None:
            array[start : start + length] = self.chunk(name, start // length)

        self._place.each(fill, range(0, len(array) if array.size else 0, length))
        return array.reshape(shape)

    def read_table(self, name: str) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        data = self._read_whole(table_file(name))
        return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)

    def child(self, name: str, kind: str, newest_version: int) -> "Container":
        """Open a container that was written inside this one."""
        place = place_of(f"{self.location}/{self._manifest.prefix}{name}")
        manifest = decode(self._read_whole(f"{name}/{METADATA}"), place.location)
        return _accept(place, manifest, kind, newest_version)

    def verify(self) -> None:
        """Check every file."""
        self._place.each(lambda file: self._verify(file, self._read(file)[0]), self._manifest.files)

    @property
    def size(self) -> int:
        """Bytes on disk."""
        return sum(size for size, _ in self._manifest.files.values())

    def damaged(self, fault: str) -> StorageError:
        """The error for a fault in the files, unless the true cause is a newer write."""
        now = self._place.manifest()
        if now is None or now.fingerprint() != self.fingerprint:
            return StorageError(f"{self.location} was replaced or removed while it was being read")
        return StorageError(f"{self.location} is damaged: {fault}")

    def _read(self, file: str) -> tuple[np.ndarray, Hashable]:
        if file not in self._manifest.files:
            raise self.damaged(f"its manifest does not list {file}")
        found = self._place.read(self._manifest.prefix + file)
        if found is None:
            raise self.damaged(f"{file} is missing")
        size = self._manifest.files[file][0]
        if found[0].size != size:
            raise self.damaged(f"{file} has {found[0].size} bytes, not {size}")
        return found

    def _verify(self, file: str, data: np.ndarray) -> None:
        if zlib.crc32(data.data) != self._manifest.files[file][1]:
            raise self.damaged(f"{file} was altered (its checksum is wrong)")

    def _read_whole(self, file: str) -> bytes:
        data, _ = self._read(file)
        self._verify(file, data)
        return data.tobytes()


def open_container(path: PathLike, kind: str, newest_version: int) -> Container:
    place = place_of(path)
    return _accept(place, place.manifest(), kind, newest_version)


def kind_of(path: PathLike) -> str | None:
    """The kind of container at `path`, or None if it is anything else. A damaged one raises."""
    place = place_of(path)
    manifest = place.manifest()
    if manifest:
        return manifest.kind
    if place.read(f"tables/{METADATA}"):
        raise StorageError(f"{place.location} is damaged: its {METADATA} is missing or altered")
    return None


def verify(path: PathLike) -> None:
    """Check every file of a container of any kind."""
    place = place_of(path)
    manifest = place.manifest()
    kind, version = (manifest.kind, manifest.version) if manifest else ("folder", 0)
    _accept(place, manifest, kind, version).verify()


def _accept(
    place: LocalPlace | RemotePlace, manifest: Manifest | None, kind: str, newest_version: int
) -> Container:
    if manifest is None:
        if not place.exists():
            raise InputError(f"there is no {kind} at {place.location}: it does not exist")
        raise StorageError(
            f"{place.location} is not a whole bigtrace {kind}: it has no manifest in {METADATA}"
        )
    if manifest.kind != kind:
        raise InputError(f"{place.location} is a bigtrace {manifest.kind}, not a {kind}")
    if manifest.version > newest_version:
        raise too_new(place.location, manifest.version, newest_version)
    return Container(place, manifest)
