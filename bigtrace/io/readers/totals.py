"""The row of totals that people put below a table."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_numpy, to_strings

FAULT = "the row holds the totals of those above it"
# Totals are often rounded more than their terms.
TOLERANCE = 0.01

_WORDS = ("total", "totals", "total:", "grand total", "sum", "all")
_LABELS = to_strings(
    [case(w) for w in _WORDS for case in (str.title, str.upper, str.capitalize, str)]
)


class Totals:
    """Its name is not enough, since a product may be called Total: it must also add up."""

    def __init__(self) -> None:
        self._sums: np.ndarray | float = 0.0
        self._rows = 0

    def find(self, labels: list[pa.Array], values: np.ndarray) -> list[int]:
        """The rows of totals in the next stretch of a table. `values` has one or two axes."""
        named = [pc.is_in(ids, _LABELS) for ids in labels if ids.type == pa.string()]
        rows = np.flatnonzero(np.logical_or.reduce([to_numpy(mask) for mask in named]))
        found = []
        with np.errstate(over="ignore", invalid="ignore"):
            for row in rows[-1:].tolist():
                sums, cells = self._sums + np.nansum(values[:row], axis=0), values[row]
                agree = np.isclose(cells, sums, rtol=TOLERANCE) | np.isnan(cells)
                if self._rows + row > 1 and agree.all() and np.nansum(np.abs(cells)) > 0:
                    found.append(row)
            sums = values.sum(axis=0)
            self._sums = self._sums + (np.nansum(values, axis=0) if np.isnan(sums).any() else sums)
        self._rows += len(values)
        return found
