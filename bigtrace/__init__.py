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
    "Loss": "bigtrace.objectives.entrywise",
    "Model": "bigtrace.model",
    "PathResult": "bigtrace.model",
    "RegressionModel": "bigtrace.model.regression",
    "Store": "bigtrace.store",
    "UncertifiedWarning": "bigtrace.errors",
    "complete": "bigtrace.api.complete",
    "fit": "bigtrace.api.fit",
    "ingest": "bigtrace.store",
    "load": "bigtrace.model",
    "open_store": "bigtrace.store",
    "path": "bigtrace.api.path",
    "regress": "bigtrace.api.regress",
    "regress_path": "bigtrace.api.regress",
    "split": "bigtrace.store.split",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bigtrace' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
