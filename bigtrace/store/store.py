"""Reading a store. Kernels do not check bounds, so everything is validated here first."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigtrace.errors import StorageError
from bigtrace.ids import IdMap
from bigtrace.io.container import Container, open_container
from bigtrace.io.container.manifest import PathLike
from bigtrace.io.readers import Batch
from bigtrace.store.duplicates import describe_duplicates
from bigtrace.store.parts import ENTRY_ARRAYS, StoreParts
from bigtrace.store.tables import table_of
from bigtrace.store.views import SignedParts, WidenedParts

KIND = "store"
# Version 2 added `valueless`. A store with values is still written as version 1, which it equals.
VERSION = 2
# Ids written out as text take many times the room of their codes.
BATCH_LENGTH = 1 << 17


class Chunk(NamedTuple):
    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None


class Store:
    """The observed entries of a matrix, ready to fit. Get one from `ingest` or `open_store`.

    Its other attributes serve the solver: a CSR layout over the longer side (the columns, if
    `transposed`), whose indices reach the shorter side's id positions through `short_order`.

    Parameters
    ----------
    parts
        Where the arrays are held.

    Attributes
    ----------
    rows, cols, entries : int
        The numbers of row ids, column ids and distinct observed pairs.
    valueless : bool
        Whether the source had only pairs, so that each value counts its pair's events.
    location : str or None
        The folder or URL, unless the store is in memory.

    Examples
    --------
    >>> store = bigtrace.ingest("ratings.csv")
    >>> store.rows, store.cols, store.valueless
    (60, 40, False)
    """

    def __init__(self, parts: StoreParts) -> None:
        self._parts = parts
        self.location: str | None = parts.location
        try:
            self._load()
        except (KeyError, TypeError, ValueError) as error:
            raise parts.damaged(f"its manifest or id tables are malformed ({error!r})") from error
        self._validate()
        counts = (np.diff(self.indptr), self._short_counts)
        self.row_counts, self.col_counts = counts[:: -1 if self.transposed else 1]

    def _load(self) -> None:
        parts, attrs = self._parts, self._parts.attrs
        self.rows, self.cols, self.entries = (int(attrs[k]) for k in ("rows", "cols", "entries"))
        self.fingerprint = str(attrs["fingerprint"])
        self.transposed = bool(attrs["transposed"])
        self.chunk_length = int(attrs["chunk_length"])
        low, high = attrs["value_range"]
        self.value_range = (float(low), float(high))
        self.valueless = bool(attrs.get("valueless", False))
        self.weighted = parts.has("weights")
        self.row_map = IdMap(parts.read_table("row_ids")["id"].combine_chunks())
        self.col_map = IdMap(parts.read_table("col_ids")["id"].combine_chunks())
        self.indptr = parts.read_array("indptr")
        self.short_order = parts.read_array("short_order")
        self._short_counts = parts.read_array("short_counts")
        self._names = ENTRY_ARRAYS[: 3 if self.weighted else 2]

    def _validate(self) -> None:
        long, short = (self.rows, self.cols)[:: -1 if self.transposed else 1]
        indptr, order, counts = self.indptr, self.short_order, self._short_counts
        damaged = self._parts.damaged
        if (len(self.row_map), len(self.col_map)) != (self.rows, self.cols) or self.entries < 1:
            raise damaged("its id tables do not match its shape")
        shapes = [(array.dtype, array.shape) for array in (indptr, order, counts)]
        if shapes != [(np.int64, (size,)) for size in (long + 1, short, short)]:
            raise damaged("indptr, short_order or short_counts has the wrong type or length")
        if indptr[0] != 0 or indptr[-1] != self.entries or (indptr[1:] < indptr[:-1]).any():
            raise damaged("indptr does not rise from 0 to the number of entries")
        if not np.array_equal(np.sort(order), np.arange(short)):
            raise damaged("short_order is not a permutation")
        if counts.min() < 0 or counts.sum() != self.entries:
            raise damaged("short_counts does not add up to the number of entries")
        for name in self._names:
            dtype, shape, length = self._parts.layout(name)
            allowed = (np.int32,) if name == "indices" else (np.float32, np.float64)
            cut = min(length, self.entries) == min(self.chunk_length, self.entries) > 0
            if dtype not in allowed or shape != (self.entries,) or not cut:
                raise damaged(f"{name} has the wrong type, length or chunks")

    @property
    def row_ids(self) -> np.ndarray:
        """The distinct row ids, sorted."""
        return self.row_map.to_numpy()

    @property
    def col_ids(self) -> np.ndarray:
        """The distinct column ids, sorted."""
        return self.col_map.to_numpy()

    @property
    def looks_implicit(self) -> bool:
        """Whether the entries say only that something happened: no values, or one positive one."""
        low, high = self.value_range
        return self.valueless or 0 < low == high

    def with_ids(self, row_ids: Any = None, col_ids: Any = None) -> "Store":
        """A view of this store that also has these ids, as rows and columns without entries.

        The ids stay sorted, and the entries keep their order and their chunks, so nothing is
        copied. The view keeps `transposed`, even if its other side is now the longer.

        Parameters
        ----------
        row_ids, col_ids : sequence, array or IdMap, optional
            Those that the store already has are passed over.

        Returns
        -------
        Store
            This store itself, if no id is new.

        Examples
        --------
        >>> store = bigtrace.ingest({"user": [1, 3], "item": [7, 8], "rating": [4, 5]})
        >>> store.with_ids(row_ids=[2, 3]).row_ids
        array([1, 2, 3])
        """
        rows = self.row_map.union([] if row_ids is None else row_ids)
        cols = self.col_map.union([] if col_ids is None else col_ids)
        if rows[0] is self.row_map and cols[0] is self.col_map:
            return self
        return Store(WidenedParts(self, rows, cols))

    def with_signs(self) -> "Store":
        """A view of a store of zeros and ones, in which each 0 is −1.

        Returns
        -------
        Store

        Examples
        --------
        >>> bigtrace.ingest(np.eye(2)).with_signs().value_range
        (-1.0, 1.0)
        """
        return Store(SignedParts(self))

    def chunk(self, index: int) -> Chunk:
        """One chunk of the entries in the solver's layout. Its memory is freed with its arrays.

        Parameters
        ----------
        index : int
            The chunk starts at entry `index * chunk_length`.

        Returns
        -------
        Chunk
            The arrays `indices`, `values` and `weights`, which is None if there are none.

        Examples
        --------
        >>> len(store.chunk(0).values) == store.entries
        True
        """
        return Chunk(*(self._read(name, index) for name in self._names))

    def _read(self, name: str, index: int) -> np.ndarray:
        return self._parts.chunk(name, index, partial(self._check, name, index))

    def _check(self, name: str, index: int, array: np.ndarray) -> None:
        low, high = array.min(), array.max()
        if name == "indices":
            falls = np.flatnonzero(array[1:] <= array[:-1]) + (index * self.chunk_length + 1)
            at_row_starts = self.indptr[np.searchsorted(self.indptr, falls)] == falls
            good = low >= 0 and high < len(self.short_order) and at_row_starts.all()
        else:
            good = low > (0 if name == "weights" else -np.inf) and high < np.inf
        if not good:
            raise self._parts.damaged(f"chunk {index} of {name} is out of range or out of order")

    def batches(self) -> Iterator[Batch]:
        """The entries with their ids, a part at a time.

        Returns
        -------
        iterator of Batch
            Each has the Arrow arrays `rows` and `cols`, and the arrays `values` and `weights`.

        Examples
        --------
        >>> sum(len(batch) for batch in store.batches()) == store.entries
        True
        """
        for index, start in enumerate(range(0, self.entries, self.chunk_length)):
            chunk = self.chunk(index)
            for offset in range(0, len(chunk.indices), BATCH_LENGTH):
                part = slice(offset, offset + BATCH_LENGTH)
                short = self.short_order[chunk.indices[part]]
                long = rows_of(self.indptr, start + offset, start + offset + len(short))
                rows, cols = (short, long) if self.transposed else (long, short)
                values = chunk.values[part].astype(np.float64)
                weights = None if chunk.weights is None else chunk.weights[part].astype(np.float64)
                yield Batch(self.row_map.take(rows), self.col_map.take(cols), values, weights)

    def export(self, path: PathLike | None) -> None:
        """Write the entries as a table with the columns row, col, value and any weight.

        Parameters
        ----------
        path : path or None
            A .csv, .tsv, .parquet or .xlsx file. None is standard output.

        Examples
        --------
        >>> store.export("entries.parquet")
        """
        from bigtrace.io.writers import table_writer

        with table_writer(path) as out:
            for batch in self.batches():
                out.write(entry_table(batch))

    def info(self) -> dict[str, Any]:
        """The store's counts, and what ingest understood of its source.

        Returns
        -------
        dict
            What `bigtrace ingest --json` prints.

        Examples
        --------
        >>> store.info()["source"]["columns"]
        {'row': 'user', 'col': 'item', 'value': 'rating'}
        """
        attrs = self._parts.attrs
        return {
            "kind": KIND,
            "location": self.location,
            "rows": self.rows,
            "cols": self.cols,
            "entries": self.entries,
            "density": self.entries / (self.rows * self.cols),
            "value_range": list(self.value_range),
            "weighted": self.weighted,
            "valueless": self.valueless,
            "duplicates": attrs.get("duplicates", 0),
            "duplicates_rule": attrs.get("duplicates_rule"),
            "source": dict(attrs.get("source", {})),
            "fingerprint": self.fingerprint,
        }

    def describe(self) -> str:
        """What was read and what the store holds, in words.

        Returns
        -------
        str

        Examples
        --------
        >>> print(store.describe())
        Read ...
        60 rows × 40 columns, ... entries (...% observed), values from 1 to 5
        """
        info, (low, high) = self.info(), self.value_range
        values = f"{'counts' if self.valueless else 'values'} from {low:g} to {high:g}"
        lines = [
            self._parts.attrs.get("source_text", ""),
            f"{self.rows:,} rows × {self.cols:,} columns, {self.entries:,} "
            f"{'weighted ' if self.weighted else ''}entries "
            f"({100 * info['density']:.3g}% observed), "
            + ("each of one event" if self.valueless and high == 1 else values),
            describe_duplicates(info["duplicates"], info["duplicates_rule"]),
        ]
        return "\n".join(filter(None, lines))

    def __repr__(self) -> str:
        place = self.location or "memory"
        return f"<Store of {self.rows:,} × {self.cols:,} with {self.entries:,} entries in {place}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self._parts, Container):
            return Store, (self._parts,)
        return _reopen, (self.location, self.fingerprint)


def open_store(path: PathLike) -> Store:
    """Open a store that `ingest` wrote.

    Parameters
    ----------
    path : path or str
        A folder, or an fsspec URL such as s3://bucket/ratings.zarr.

    Returns
    -------
    Store

    Raises
    ------
    StorageError
        If it is damaged, or was written by a newer bigtrace.

    Examples
    --------
    >>> _ = bigtrace.ingest("ratings.csv", "ratings.zarr")
    >>> bigtrace.open_store("ratings.zarr").rows
    60
    """
    return Store(open_container(path, KIND, VERSION))


def _reopen(location: str, fingerprint: str) -> Store:
    store = open_store(location)
    if store.fingerprint != fingerprint:
        raise StorageError(f"{location} now holds other data than when it was opened")
    return store


def rows_of(indptr: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The CSR row of each entry from `start` to `stop`."""
    first, last = np.searchsorted(indptr, [start, stop - 1], "right") - 1
    counts = np.diff(np.clip(indptr[first : last + 2], start, stop))
    return np.repeat(np.arange(first, last + 1), counts)


def entry_table(batch: Batch) -> pa.Table:
    return table_of(row=batch.rows, col=batch.cols, value=batch.values, weight=batch.weights)
