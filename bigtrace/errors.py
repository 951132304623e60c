"""The errors and warnings that reach users."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType

_INSIDE = ("bigtrace.", "contextlib")

WarningSink = Callable[[str, type[Warning]], None]
_SINK: ContextVar[WarningSink | None] = ContextVar("warnings", default=None)


class BigtraceError(Exception):
    """The base class of errors caused by input or settings. The message names the cause."""


class InputError(BigtraceError, ValueError):
    """Data or a setting that cannot be used."""


class StorageError(BigtraceError):
    """A store, model or checkpoint that is damaged, too new, or cannot be written."""


class ClusterError(BigtraceError):
    """A Dask cluster that cannot be reached, or cannot run the fit."""


class MissingExtraError(BigtraceError, ImportError):
    """An optional dependency is not installed."""


class Stopped(Exception):
    """The cause of the KeyboardInterrupt or SystemExit that ends a run after its work is saved."""

    def __init__(self, result: object, signal: int) -> None:
        super().__init__("the run was stopped by a signal, and can be resumed")
        self.result, self.signal = result, signal
        self.exit_code = 128 + signal


class BigtraceWarning(UserWarning):
    """The result is usable, but the user should know something about it."""


class UncertifiedWarning(BigtraceWarning):
    """A fit ended without a certificate of optimality."""


class DiagnosticWarning(BigtraceWarning):
    """The data or the settings suggest that a fit, though optimal, will predict poorly."""


@contextmanager
def warnings_sent_to(sink: WarningSink) -> Iterator[None]:
    """Hand this thread's warnings to `sink`, which passes them to the user's own process."""
    token = _SINK.set(sink)
    try:
        yield
    finally:
        _SINK.reset(token)


def warn(message: str, category: type[Warning] = BigtraceWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause is found."""
    if sink := _SINK.get():
        sink(message, category)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which is not installed; in the bigtrace source folder run: "
            f'pip install ".[{extra}]"'
        ) from error
