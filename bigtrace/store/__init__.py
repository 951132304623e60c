"""The store: a matrix's observed entries in canonical order, in chunks, with its id maps."""

from bigtrace.store.build import as_store, ingest
from bigtrace.store.store import Chunk, Store, open_store

__all__ = ["Chunk", "Store", "as_store", "ingest", "open_store"]
