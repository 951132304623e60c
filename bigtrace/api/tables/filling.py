"""The classes that imputers of the first pickle format name. They live in `imputation`."""

from bigtrace.imputation.factor_fit import FactorFiller as Filler
from bigtrace.imputation.scaling import Scaling

__all__ = ["Filler", "Scaling"]
