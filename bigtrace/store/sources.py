"""Telling a store from a data source, and reading entries from either."""

import os
from collections.abc import Iterator
from typing import Any

from bigtrace.errors import InputError
from bigtrace.io import container
from bigtrace.io.readers import Batch, ReadOptions, read_entries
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


class StoreEntries:
    """A store in the guise of a reader's EntryStream."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.declared_rows, self.declared_cols = store.row_map.arrow, store.col_map.arrow
        self.summary = {"format": "store"}

    def __iter__(self) -> Iterator[Batch]:
        return self._store.batches()

    def describe(self) -> str:
        return f"Read the store in {self._store.location or 'memory'}"


def open_entries(
    source: Any, options: ReadOptions, memory: int | None = None, *, need_values: bool = True
) -> Any:
    """Like `read_entries`, but `source` may also be a store."""
    store = existing_store(source, options)
    if store is not None:
        return StoreEntries(store)
    return read_entries(source, options, need_values=need_values, memory=memory)
