"""Keeping BLAS on one thread, so that it does not compete with the shards."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import OpenBLASController, threadpool_limits

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1


class _Limit:
    """The limit is the whole process's, so fits on several threads must share one."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def held(self) -> Iterator[None]:
        # scipy brings a BLAS of its own, which must be loaded before it can be limited.
        import scipy.linalg  # noqa: F401

        with self._lock:
            if self._users == 0:
                self._limit = threadpool_limits(1, "blas")
                _let_other_threads_set_it()
            self._users += 1
        try:
            with accelerate_on_this_thread():
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()
                    _let_other_threads_set_it()


def _let_other_threads_set_it() -> None:
    """Newer threadpoolctl ignores every thread but the first to set a limit, until it lets go."""
    getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()


@cache
def _accelerate() -> Any:
    """Apple's BLAS, if it has the setting, which came with macOS 15."""
    with suppress(OSError):
        if sys.platform == "darwin" and hasattr(
            lib := ctypes.CDLL(_ACCELERATE), "BLASSetThreading"
        ):
            return lib
    return None


@contextmanager
def accelerate_on_this_thread() -> Iterator[None]:
    """threadpoolctl cannot limit Apple's BLAS, whose own setting is each calling thread's."""
    if (library := _accelerate()) is None:
        yield
        return
    earlier = library.BLASGetThreading()
    library.BLASSetThreading(_SINGLE_THREADED)
    try:
        yield
    finally:
        library.BLASSetThreading(earlier)


one_blas_thread = _Limit().held
