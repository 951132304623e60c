"""Containers on a local disk."""

import ctypes
import mmap
import os
import sys
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bigtrace.io.container import staging, system
from bigtrace.io.container.encoding import DirectEncoding
from bigtrace.io.container.manifest import (
    METADATA,
    POINTS,
    Manifest,
    check_ours,
    decode,
    failing_as,
    refusal,
)

T = TypeVar("T")

# Below this, a copy costs less than setting up a mapping.
MAP_FROM_BYTES = 1 << 18


class LocalPlace:
    encoding = DirectEncoding()

    def __init__(self, location: str) -> None:
        self.location = location
        self._path = Path(location)

    def exists(self) -> bool:
        return os.path.lexists(self._path)

    def read(self, name: str) -> tuple[np.ndarray, Hashable] | None:
        """Return a file's bytes and a stamp that changes when it does, or None if it is missing."""
        with failing_as(f"read {self.location}/{name}"):
            try:
                with open(staging.current(self._path) / name, "rb") as file:
                    stat = os.fstat(file.fileno())
                    data = _map(file.fileno(), stat.st_size)
                    if data is None:
                        data = np.frombuffer(file.read(), np.uint8)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None
        return data, (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)

    def each(self, read: Callable[[T], Any], items: Iterable[T]) -> None:
        for item in items:
            read(item)

    def manifest(self) -> Manifest | None:
        found = self.read(METADATA)
        return decode(found[0].tobytes(), self.location) if found else None

    def check_writable(self, kind: str) -> None:
        with staging.exclusive(self._path.parent):
            self._check(kind)
        parent = next(folder for folder in self._path.parents if os.path.exists(folder))
        if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
            raise refusal(self.location, f"cannot be written: {parent} is not a writable folder")

    check_replaceable = check_writable

    def _check(self, kind: str) -> None:
        if not self.exists():
            return
        if not self._path.is_dir():
            raise refusal(self.location, f"exists and is not a bigtrace {kind}")
        with failing_as(f"read {self.location}"):
            names = (item.relative_to(self._path).as_posix() for item in self._path.rglob("*"))
            check_ours(self.location, kind, self.manifest(), names)
            for folder in self._path.glob(f"{POINTS}/[0-9]*"):
                point = LocalPlace(str(folder))
                manifest = point.manifest()
                point._check(manifest.kind if manifest else "model")
            if os.path.ismount(self._path) or self._path.samefile("."):
                raise refusal(self.location, "is the current folder or a mount point")

    @contextmanager
    def draft(self) -> Iterator["LocalDraft"]:
        with staging.workspace(self._path.parent) as folder:
            yield LocalDraft(self, folder)

    def remove(self, kind: str) -> None:
        if not os.path.lexists(staging.current(self._path)):
            return
        parent = self._path.parent
        with staging.workspace(parent) as trash, staging.exclusive(parent):
            self._check(kind)
            with failing_as(f"remove {self.location}"):
                for folder in (staging.set_aside(self._path), self._path):
                    if folder.exists():
                        system.rename(folder, trash / f"removed{folder.name}")


class LocalDraft:
    """A container being built beside its final place."""

    def __init__(self, place: LocalPlace, workspace: Path) -> None:
        self._place = place
        self._workspace = workspace
        self._root = workspace / "new"

    def put(self, name: str, data: memoryview) -> None:
        with failing_as(f"write {self._place.location}"):
            file = self._root / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)

    def publish(self, manifest: Manifest) -> None:
        self.put(METADATA, memoryview(manifest.encode()))
        path = Path(self._place.location)
        with failing_as(f"write {path}"):
            for item in (*sorted(self._root.rglob("*"), key=Path.is_dir), self._root):
                staging.sync(item)
            with staging.exclusive(path.parent):
                # Something else may have appeared there while we were writing.
                self._place._check(manifest.kind)
                if path.exists():
                    self._root.chmod(path.stat().st_mode)
                staging.replace(self._root, path, self._workspace / "old")


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None)
    libc.mmap.restype = ctypes.c_ssize_t
    libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
    return libc


def _map(descriptor: int, size: int) -> np.ndarray | None:
    """Map a file until the array and its views are dropped. None means: read it instead.

    Python's own mmap keeps a descriptor open for each mapping, and a large store has more
    chunks than a process may have descriptors.
    """
    if sys.platform == "win32" or size < MAP_FROM_BYTES:
        return None
    flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
    address = _libc().mmap(None, size, mmap.PROT_READ, flags, descriptor, 0)
    if address == -1:
        return None
    pages = (ctypes.c_char * size).from_address(address)
    # Another thread may still be reading when the interpreter exits.
    weakref.finalize(pages, _libc().munmap, address, size).atexit = False
    return np.frombuffer(memoryview(pages).toreadonly(), np.uint8)
