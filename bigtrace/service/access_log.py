"""The optional log of requests, one JSON object to a line."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import TextIO

from starlette.types import Scope

from bigtrace.errors import InputError

# A request's target can run to 64 kB, which would let any client fill the disk quickly.
MAX_TARGET_LENGTH = 1000
# How every line of the log begins.
LINE_START = '{"time": '


class AccessLog:
    """Records requests. Headers and bodies are left out, so the token never reaches the log."""

    def __init__(self, stream: TextIO, warn: Callable[[str], None]) -> None:
        self._stream, self._warn = stream, warn
        self._failing = False

    def record(self, scope: Scope, status: int, seconds: float) -> None:
        """Write one line. A log that cannot be written is warned of, and stops no request."""
        query = scope["query_string"]
        target = scope["raw_path"] + (b"?" + query if query else b"")
        entry = {
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "client": scope["client"][0] if scope.get("client") else None,
            "method": scope["method"],
            "target": target[:MAX_TARGET_LENGTH].decode("latin-1"),
            "status": status,
            "ms": round(1000 * seconds, 2),
        }
        try:
            print(json.dumps(entry), file=self._stream, flush=True)
        except OSError as error:
            if not self._failing:
                with suppress(OSError):
                    self._warn(f"cannot write the access log: {error.strerror}")
            self._failing = True
        else:
            self._failing = False


@contextmanager
def open_log(path: str | None, warn: Callable[[str], None]) -> Iterator[AccessLog | None]:
    """A log that is appended to `path`, where "-" is standard error. None gives no log."""
    if path is None or path == "-":
        yield AccessLog(sys.stderr, warn) if path else None
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open(path, "a", encoding="ascii"))
            if file.seekable() and file.tell():
                _check_is_log(path)
        except OSError as error:
            raise InputError(f"cannot write the access log {path}: {error.strerror}") from error
        yield AccessLog(file, warn)


def _check_is_log(path: str) -> None:
    with open(path, "rb") as file:
        if file.read(len(LINE_START)) != LINE_START.encode():
            raise InputError(f"{path} holds something other than an access log; name another file")
