"""Stores that differ from another in their ids or values, and share its entries."""

import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import StorageError
from bigtrace.ids import IdMap
from bigtrace.store.parts import digest_ids
from bigtrace.store.sorting import offsets
from bigtrace.store.tables import table_of

if TYPE_CHECKING:
    from bigtrace.store.store import Store

# An id map with more ids, and the new position of each old one.
Widened = tuple[IdMap, np.ndarray]


class ViewParts:
    """The parts of `base`, unchanged. `change` sets the view's fingerprint apart from its own."""

    def __init__(self, base: "Store", change: bytes) -> None:
        self._base, self.location = base, base.location
        fingerprint = hashlib.sha256(base.fingerprint.encode() + change).hexdigest()
        self.attrs: dict[str, Any] = {**base._parts.attrs, "fingerprint": fingerprint}
        self._maps = {"row_ids": base.row_map, "col_ids": base.col_map}
        self._arrays = {
            "indptr": base.indptr,
            "short_order": base.short_order,
            "short_counts": base.row_counts if base.transposed else base.col_counts,
        }

    def has(self, name: str) -> bool:
        return self._base._parts.has(name)

    def layout(self, name: str) -> tuple[np.dtype, tuple[int, ...], int]:
        return self._base._parts.layout(name)

    def read_array(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def read_table(self, name: str) -> pa.Table:
        return table_of(id=self._maps[name].arrow)

    def chunk(self, name: str, index: int, check: Callable[[np.ndarray], None]) -> np.ndarray:
        """The base store makes its own check, which is the stricter."""
        return self._base._read(name, index)

    def damaged(self, fault: str) -> StorageError:
        return self._base._parts.damaged(fault)


class WidenedParts(ViewParts):
    """More rows and columns, without entries. The stored indices keep their meaning."""

    def __init__(self, base: "Store", rows: Widened, cols: Widened) -> None:
        super().__init__(base, b"".join(digest_ids(s[0].arrow).digest() for s in (rows, cols)))
        self._maps = {"row_ids": rows[0], "col_ids": cols[0]}
        self.attrs.update(rows=len(rows[0]), cols=len(cols[0]))
        (long, long_at), (short, short_at) = (rows, cols)[:: -1 if base.transposed else 1]
        long_counts, short_counts = np.zeros(len(long), np.int64), np.zeros(len(short), np.int64)
        long_counts[long_at] = np.diff(base.indptr)
        short_counts[short_at] = self._arrays["short_counts"]
        # The short side is stored by falling count, so the new ids come last.
        added = np.setdiff1d(np.arange(len(short)), short_at, assume_unique=True)
        self._arrays = {
            "indptr": offsets(long_counts),
            "short_order": np.concatenate([short_at[base.short_order], added]),
            "short_counts": short_counts,
        }


class SignedParts(ViewParts):
    """Each value 0 as −1."""

    def __init__(self, base: "Store") -> None:
        super().__init__(base, b"signs")
        self.attrs["value_range"] = sorted(value or -1.0 for value in base.value_range)

    def chunk(self, name: str, index: int, check: Callable[[np.ndarray], None]) -> np.ndarray:
        array = super().chunk(name, index, check)
        return array - (array == 0) if name == "values" else array
