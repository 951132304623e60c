"""How much of a cluster a fit can use, and how large a model its user has room for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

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


def wanted_threads(store: Store) -> int:
    """How many threads of a cluster this store can keep busy."""
    each = max(MIN_THREAD_ENTRIES, ENTRIES_PER_SHORT_INDEX * len(store.short_order))
    return min(MAX_WANTED_THREADS, -(-store.entries // each))
