"""Shards on the workers of a Dask cluster. Each worker reads its own rows from the store.

Dask is imported only when a cluster is used.
"""

from contextlib import AbstractContextManager
from typing import Any

from bigtrace.errors import import_extra
from bigtrace.shards.base import Shards
from bigtrace.shards.plan import Extras
from bigtrace.store import Store


def connect(address: str) -> AbstractContextManager[Any]:
    """A Dask client of the scheduler at this address, for the length of a block."""
    import_extra("distributed", "dask")
    from bigtrace.shards.scheduler import connected

    return connected(address)


def open_cluster(
    client: Any,
    store: Store,
    threads: int | None,
    rank_max: int | None,
    memory: str | int | None,
    extras: Extras,
) -> tuple[Shards, int]:
    """Shards on the workers that are there now, and the rank limit.

    `threads` is the most for each worker. `memory` bounds the user's process; workers have limits
    of their own.
    """
    import_extra("distributed", "dask")
    from bigtrace.shards.tree import open_tree

    return open_tree(client, store, threads, rank_max, memory, extras)
