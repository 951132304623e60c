"""Telling a store from a data source, and reading entries from either."""

import os
from collections.abc import Iterator
from typing import Any

from bigtrace.arrays import to_arrow
from bigtrace.errors import InputError
from bigtrace.io import container
from bigtrace.io.readers import Batch, ReadOptions, read_entries
from bigtrace.io.readers.long import NEGATIVE_COUNT
from bigtrace.store.store import Store, open_store


def existing_store(source: Any, options: ReadOptions) -> Store | None:
    """The store that `source` is or names, or None if it is data to be read."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    if isinstance(source, str | os.PathLike) and _names_container(os.fspath(source)):
        source = open_store(source)
    if not isinstance(source, Store):
        return None
    if options != ReadOptions():
        raise InputError(
            f"{source.location or 'the source'} is already a store, so options for reading files "
            "do not apply; give them to ingest"
        )
    return source


def _names_container(path: str) -> bool:
    if path.rstrip("/").endswith(".zarr"):
        return True
    return (container.is_url(path) or os.path.isdir(path)) and container.kind_of(path) is not None


def check_counts(store: Store) -> None:
    """Refuse a store whose values cannot be counts. The readers refuse such values as they come."""
    if (low := store.value_range[0]) < 0:
        raise InputError(f"{store.location or 'the store'}: the value {low:g} {NEGATIVE_COUNT}")


class StoreEntries:
    """A store in the guise of a reader's EntryStream. With `implicit`, zeros are left out."""

    def __init__(self, store: Store, implicit: bool = False) -> None:
        self._store, self._implicit = store, implicit
        self.declared_rows, self.declared_cols = store.row_map.arrow, store.col_map.arrow
        self.summary, self.valueless = {"format": "store"}, store.valueless

    def __iter__(self) -> Iterator[Batch]:
        return (
            map(_without_zeros, self._store.batches()) if self._implicit else self._store.batches()
        )

    def describe(self) -> str:
        return f"Read the store in {self._store.location or 'memory'}"


def _without_zeros(batch: Batch) -> Batch:
    assert batch.values is not None
    keep = batch.values != 0
    rows, cols = (ids.filter(to_arrow(keep)) for ids in (batch.rows, batch.cols))
    weights = None if batch.weights is None else batch.weights[keep]
    return Batch(rows, cols, batch.values[keep], weights)


def open_entries(
    source: Any,
    options: ReadOptions,
    memory: int | None = None,
    *,
    need_values: bool = True,
    implicit: bool = False,
) -> Any:
    """Like `read_entries`, but `source` may also be a store."""
    store = existing_store(source, options)
    if store is not None:
        if implicit:
            check_counts(store)
        return StoreEntries(store, implicit)
    return read_entries(source, options, need_values=need_values, memory=memory, implicit=implicit)
