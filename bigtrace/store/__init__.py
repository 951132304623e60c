"""The store: a matrix's observed entries in canonical order, in chunks, with its id maps."""

from bigtrace.store.build import as_store
from bigtrace.store.store import Chunk, Store, open_store

__all__ = ["Chunk", "Store", "as_store", "open_store"]
