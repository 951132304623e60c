"""The classes that imputers of the first pickle format name. They live in `imputation`."""

from bigtrace.imputation.filling import Filler, Scaling

__all__ = ["Filler", "Scaling"]
