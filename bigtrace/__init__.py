"""Certified trace-norm completion of huge, sparsely observed matrices.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts without importing numpy or numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "BigtraceError": "bigtrace.errors",
    "BigtraceWarning": "bigtrace.errors",
    "Certificate": "bigtrace.certificate",
    "DiagnosticWarning": "bigtrace.errors",
    "Loss": "bigtrace.objectives.entrywise",
    "Model": "bigtrace.model",
    "PathResult": "bigtrace.model",
    "RegressionModel": "bigtrace.model.regression",
    "Store": "bigtrace.store",
    "UncertifiedWarning": "bigtrace.errors",
    "complete": "bigtrace.api.complete",
    "fit": "bigtrace.api.fit",
    "ingest": "bigtrace.api.ingest",
    "load": "bigtrace.model",
    "open_store": "bigtrace.store",
    "path": "bigtrace.api.path",
    "predict_on_cluster": "bigtrace.api.scoring",
    "recommend_on_cluster": "bigtrace.api.scoring",
    "regress": "bigtrace.api.regress",
    "regress_path": "bigtrace.api.regress",
    "split": "bigtrace.store.split",
}

__all__ = [
    "BigtraceError",
    "BigtraceWarning",
    "Certificate",
    "DiagnosticWarning",
    "Loss",
    "Model",
    "PathResult",
    "RegressionModel",
    "Store",
    "UncertifiedWarning",
    "complete",
    "fit",
    "ingest",
    "load",
    "open_store",
    "path",
    "predict_on_cluster",
    "recommend_on_cluster",
    "regress",
    "regress_path",
    "split",
]

# Type checkers must not see `__getattr__`, or they would accept any name.
if TYPE_CHECKING:
    from bigtrace.api.complete import complete
    from bigtrace.api.fit import fit
    from bigtrace.api.ingest import ingest
    from bigtrace.api.path import path
    from bigtrace.api.regress import regress, regress_path
    from bigtrace.api.scoring import predict_on_cluster, recommend_on_cluster
    from bigtrace.certificate import Certificate
    from bigtrace.errors import (
        BigtraceError,
        BigtraceWarning,
        DiagnosticWarning,
        UncertifiedWarning,
    )
    from bigtrace.model import Model, PathResult, load
    from bigtrace.model.regression import RegressionModel
    from bigtrace.objectives.entrywise import Loss
    from bigtrace.store import Store, open_store
    from bigtrace.store.split import split
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'bigtrace' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
