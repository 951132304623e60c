"""Shards on the workers of a Dask cluster. Each worker reads its own rows from the store.

Dask is imported only when a cluster is used.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from bigtrace.errors import import_extra
from bigtrace.shards.base import Shards
from bigtrace.shards.plan import Extras
from bigtrace.store import Store

# One more thread pays once it has this many entries for each index of the short side, whose
# arrays travel in every pass, and at least this many entries in all.
ENTRIES_PER_SHORT_INDEX, MIN_THREAD_ENTRIES = 200, 500_000
# The most threads that a fit asks an adaptive cluster for. It uses any more that are there.
MAX_WANTED_THREADS = 256


class CallerMemory(NamedTuple):
    """The budget of the process that asked for a fit, and what it held when it did."""

    budget: int
    used: int


CALLER: ContextVar[CallerMemory | None] = ContextVar("caller", default=None)


@contextmanager
def on_behalf_of(caller: CallerMemory) -> Iterator[None]:
    """Inside a task, keep the rank to what the user's own process has room to receive."""
    token = CALLER.set(caller)
    try:
        yield
    finally:
        CALLER.reset(token)


def connect(address: str) -> AbstractContextManager[Any]:
    """A Dask client of the scheduler at this address, for the length of a block."""
    import_extra("distributed", "dask")
    from bigtrace.shards.scheduler import connected

    return connected(address)


def wanted_threads(store: Store) -> int:
    """How many threads of a cluster this store can keep busy."""
    each = max(MIN_THREAD_ENTRIES, ENTRIES_PER_SHORT_INDEX * len(store.short_order))
    return min(MAX_WANTED_THREADS, -(-store.entries // each))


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
