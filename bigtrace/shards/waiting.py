"""How a wait for other processes hears that the user wants the fit to end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bigtrace.certificate import Status

Stop = Callable[[], Status | None]

_STOP: ContextVar[Stop] = ContextVar("stop", default=lambda: None)


@contextmanager
def stopped_by(stop: Stop) -> Iterator[None]:
    token = _STOP.set(stop)
    try:
        yield
    finally:
        _STOP.reset(token)


def stop_request() -> Status | None:
    return _STOP.get()()
