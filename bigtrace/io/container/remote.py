"""Containers at an fsspec URL.

An object store cannot rename a folder. So each writer fills a sub-folder of its own, and then
replaces the one object that names the sub-folder in use: the manifest. Until then its files are
independent, so several are under way at a time.
"""

import secrets
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from bigtrace.errors import import_extra
from bigtrace.io.container.encoding import ZarrEncoding
from bigtrace.io.container.manifest import (
    GENERATION,
    METADATA,
    Manifest,
    check_ours,
    decode,
    failing_as,
    group_metadata,
    refusal,
)

T = TypeVar("T")

# Requests under way at a time. Each holds one chunk in memory.
CONCURRENT_REQUESTS = 8
# Without locks, only age tells a dead writer's sub-folder from a slow writer's.
ABANDONED_SECONDS = 7 * 24 * 3600


class RemotePlace:
    encoding = ZarrEncoding()

    def __init__(self, location: str) -> None:
        self.location = location
        fsspec = import_extra("fsspec", "remote")
        # Each back end has its own exceptions, few of which are an OSError.
        with failing_as(f"open {location}", Exception):
            self._fs, root = fsspec.core.url_to_fs(location)
        self._root = root.rstrip("/")
        # The other back ends, such as FTP, have one connection that threads cannot share.
        self.requests = CONCURRENT_REQUESTS if self._fs.async_impl else 1

    def exists(self) -> bool:
        with failing_as(f"read {self.location}", Exception):
            self._fs.invalidate_cache()
            return bool(self._fs.exists(self._root))

    def read(self, name: str) -> tuple[np.ndarray, Hashable] | None:
        """Return a file's bytes and no stamp, so that they are checked every time."""
        with failing_as(f"read {self.location}/{name}", Exception):
            try:
                data = self._fs.cat_file(f"{self._root}/{name}")
            except (FileNotFoundError, NotADirectoryError):
                return None
        return np.frombuffer(data, np.uint8), None

    def each(self, request: Callable[[T], Any], items: Iterable[T]) -> None:
        """Make a request for each item, several at a time."""
        pool = ThreadPoolExecutor(self.requests, "bigtrace-requests")
        try:
            deque(pool.map(request, items), 0)
        finally:
            pool.shutdown(cancel_futures=True)

    def manifest(self) -> Manifest | None:
        found = self.read(METADATA)
        return decode(found[0].tobytes(), self.location) if found else None

    def check_writable(self, kind: str) -> None:
        """Only a real write shows whether the credentials allow one."""
        self._check(kind)
        with self.draft() as draft:
            draft.put(METADATA, memoryview(group_metadata({})))
            draft.flush()

    def check_replaceable(self, kind: str) -> None:
        self._check(kind)

    def _check(self, kind: str) -> tuple[Manifest | None, list[str]]:
        """Refuse what is not ours. Return the manifest and the names of all files."""
        with failing_as(f"list {self.location}", Exception):
            self._fs.invalidate_cache()
            found = self._fs.find(self._root)
        if self._root in found:
            raise refusal(self.location, f"exists and is not a bigtrace {kind}")
        names = [path[len(self._root) + 1 :] for path in found if not path.endswith("/")]
        manifest = self.manifest()
        check_ours(self.location, kind, manifest, names)
        return manifest, names

    def _put(self, name: str, data: bytes) -> None:
        path = f"{self._root}/{name}"
        with failing_as(f"write {self.location}", Exception):
            # Object stores need no folders, and there this call would create a bucket.
            if not self._fs.async_impl:
                self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(path, data)

    def _delete(self, names: list[str]) -> None:
        def delete(name: str) -> None:
            with suppress(FileNotFoundError):
                self._fs.rm_file(f"{self._root}/{name}")

        with failing_as(f"remove {self.location}", Exception):
            self.each(delete, names)

    @contextmanager
    def draft(self) -> Iterator["RemoteDraft"]:
        pool = ThreadPoolExecutor(self.requests, "bigtrace-requests")
        draft = RemoteDraft(self, pool)
        try:
            yield draft
        finally:
            pool.shutdown(cancel_futures=True)
            with suppress(Exception):
                self._delete(draft.garbage)

    def remove(self, kind: str) -> None:
        """The manifest goes first, so that no reader finds a container with files missing."""
        _, names = self._check(kind)
        self._delete([name for name in names if name == METADATA])
        self._delete([name for name in names if name != METADATA])


class RemoteDraft:
    def __init__(self, place: RemotePlace, pool: ThreadPoolExecutor) -> None:
        self._place, self._pool = place, pool
        self._uploads: deque[Future[None]] = deque()
        self._prefix = f"data-{int(time.time()):010x}-{secrets.token_hex(6)}/"
        # What to delete at the end: our own files until they are published, then the old ones.
        self.garbage: list[str] = []

    def put(self, name: str, data: memoryview) -> None:
        """Start an upload. Its error is raised by a later call."""
        self.flush(self._place.requests - 1)
        self.garbage.append(self._prefix + name)
        self._uploads.append(self._pool.submit(self._place._put, self._prefix + name, bytes(data)))

    def flush(self, allowed: int = 0) -> None:
        """Wait until no more than this many uploads are under way."""
        while len(self._uploads) > allowed:
            self._uploads.popleft().result()

    def publish(self, manifest: Manifest) -> None:
        self.put(METADATA, memoryview(group_metadata({})))
        self.flush()
        earlier, names = self._place._check(manifest.kind)
        manifest.prefix = self._prefix
        # A request that fails may still have taken effect, so from here our files must stay.
        self.garbage = []
        self._place._put(METADATA, manifest.encode())
        self.garbage = [name for name in names if self._superseded(name, earlier)]

    def _superseded(self, name: str, earlier: Manifest | None) -> bool:
        match = GENERATION.match(name)
        if match is None:
            return name != METADATA
        if name.startswith(self._prefix):
            return False
        replaced = earlier is not None and earlier.prefix == f"{match[0]}/"
        return replaced or time.time() - int(match[1], 16) > ABANDONED_SECONDS
