"""Switching to a new model when the one on disk changes."""

import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bigtrace.errors import BigtraceError
from bigtrace.io.container import is_url, locate
from bigtrace.io.container.manifest import METADATA, POINTS_INDEX, PathLike
from bigtrace.io.container.reader import place_of
from bigtrace.service.served import read

POLL_SECONDS = 1.0
# A copy in progress looks damaged and then mends, so a failed load is retried, ever less often.
MAX_RETRY_SECONDS = 60.0


def _stamp(path: PathLike) -> Hashable:
    """A cheap value that changes when the model does."""
    if is_url(path):
        with suppress(BigtraceError):
            manifest = place_of(path).manifest()
            return manifest and manifest.fingerprint()
        return None
    stamps = []
    for name in (METADATA, POINTS_INDEX):
        with suppress(OSError):
            stat = os.stat(Path(locate(path), name))
            stamps.append((stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    return tuple(stamps)


class ModelWatcher:
    """`served` is swapped in one step, so a request that reads it once sees a single model."""

    def __init__(self, path: PathLike, say: Callable[[str], None], labels: Any = None) -> None:
        self._path, self._say = path, say
        self._stamp = _stamp(path)
        self.served = read(path, labels)
        self.error: str | None = None
        self.reloads = 0
        self._retry_at, self._retry_wait = 0.0, POLL_SECONDS

    def check(self) -> None:
        """Switch to the model on disk if it is new and whole."""
        stamp = _stamp(self._path)
        if stamp != self._stamp:
            self._stamp, self._retry_wait = stamp, POLL_SECONDS
        elif self.error is None or time.monotonic() < self._retry_at:
            return
        try:
            served = read(self._path, self.served.labels, finished_only=True)
        except Exception as error:  # Whatever is wrong with the new model, the old one answers.
            if _stamp(self._path) == stamp:
                self._failed(str(error) if isinstance(error, BigtraceError) else repr(error))
            return
        self.served, self.error = served, None
        self.reloads += 1
        self._say(f"Switched to the new model. {served.model._explanation()}")

    def _failed(self, reason: str) -> None:
        self._retry_at = time.monotonic() + self._retry_wait
        self._retry_wait = min(2 * self._retry_wait, MAX_RETRY_SECONDS)
        if reason != self.error:
            self.error = reason
            self._say(f"warning: still serving the earlier model: {reason}")

    @contextmanager
    def watching(self) -> Iterator[None]:
        stop = threading.Event()

        def watch() -> None:
            while not stop.wait(POLL_SECONDS):
                # A message fails if standard error was a pipe that has closed.
                with suppress(OSError):
                    self.check()

        thread = threading.Thread(target=watch, name="bigtrace-watch", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
