"""Certified trace-norm completion of huge, sparsely observed matrices.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts without importing numpy or numba.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "BigtraceError": "bigtrace.errors",
    "BigtraceWarning": "bigtrace.errors",
    "Certificate": "bigtrace.certificate",
    "UncertifiedWarning": "bigtrace.errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bigtrace' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
