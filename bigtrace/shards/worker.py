"""A Dask worker's side of a fit: an actor that holds its shards, and is a node of a tree.

The solver calls two workers, each of which calls two more, and so on. Each adds its own reply to
those from below. So no link carries more than three requests and three replies, however many
workers there are.
"""

import asyncio
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import distributed

from bigtrace.errors import BigtraceError, ClusterError
from bigtrace.memory import resident
from bigtrace.shards.actors import ActorHandle, all_of
from bigtrace.shards.base import Call, ShardsLost
from bigtrace.shards.blas import one_blas_thread
from bigtrace.shards.entries import Entries
from bigtrace.shards.parcel import Parcel, failure, outcome, result_of
from bigtrace.shards.plan import (
    BudgetTooSmall,
    Extras,
    WorkerMemory,
    WorkerTooSmall,
    return_freed_memory,
)
from bigtrace.shards.scheduler import patience
from bigtrace.shards.team import Team
from bigtrace.shards.threads import ThreadShards
from bigtrace.spelling import command_line
from bigtrace.store import Store

T = TypeVar("T")

# Dask lets go of a cancelled actor within about this time of its last call.
RELEASE_SECONDS = 0.25

# The actors of this process, by the key that they were made with.
ACTORS: "weakref.WeakValueDictionary[str, ShardActor]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, kw_only=True, eq=False)
class Assignment:
    """A worker's rows. `solver` gives the solver's bytes at a rank, if it runs there too."""

    store: Store
    bounds: list[int]
    rank_max: int | None
    extras: Extras
    memory_limit: int | None
    solver: Callable[[int], int]
    below: list[ActorHandle]
    command_line: bool


def branches(nodes: Sequence[T]) -> list[Sequence[T]]:
    """Cut workers into at most two subtrees. The first of each is its root.

    A subtree is a run of neighbours, so that replies are always added in the order of the rows.
    """
    middle = (len(nodes) + 1) // 2
    return [part for part in (nodes[:middle], nodes[middle:]) if part]


def add_all(team: Team, replies: Sequence[Sequence[Any]]) -> list[Any]:
    """Add up several shards' or workers' replies to the same calls."""
    columns = zip(*replies, strict=True)
    return [None if parts[0] is None else team.add(parts) for parts in columns]


class _Host:
    """The fits on one worker, which divide its memory evenly."""

    def __init__(self) -> None:
        self.sessions: set[Session] = set()
        self.memory = WorkerMemory(None, 0)


_HOSTS: "weakref.WeakKeyDictionary[Any, _Host]" = weakref.WeakKeyDictionary()


class Session:
    """One fit's shards on this worker."""

    def __init__(self) -> None:
        self._worker = distributed.get_worker()
        self._host = _HOSTS.setdefault(self._worker, _Host())
        self._cleanup = ExitStack()
        # Not the worker's pool, where each pass would wait behind other people's tasks.
        self.thread = ThreadPoolExecutor(1, "bigtrace")
        self.idle, self.ended = threading.Event(), threading.Event()
        self.idle.set()

    def open(self, job: Assignment) -> int:
        """Take the rows. Return the rank that they have room for."""
        host = self._host
        # A fit that was given up in a pass frees its memory when the pass ends.
        for other in list(host.sessions):
            other.idle.wait(patience())
            other.ended.wait(RELEASE_SECONDS)
            # If it has begun to end by now, it is idle again only once that is done.
            other.idle.wait(patience())
        if not host.sessions:
            host.memory = WorkerMemory(job.memory_limit, resident() - _spillable(self._worker))
        host.sessions.add(self)
        self._cleanup.enter_context(one_blas_thread())
        self._fits, store, bounds = len(host.sessions), job.store, job.bounds
        try:
            with command_line(job.command_line):
                plan = host.memory.plan(
                    store, bounds, job.rank_max, job.extras, self._fits, job.solver
                )
        except BudgetTooSmall as error:
            where = self._worker.address
            raise WorkerTooSmall(f"on the worker {where}, {error}, or more workers") from None
        reserved = job.solver(plan.rank_max)
        self._rooms = partial(host.memory.rooms, store, bounds, reserved=reserved)
        spans = zip(pairwise(bounds), plan.rooms, strict=True)
        self._data = [Entries(store, first, last, room) for (first, last), room in spans]
        self._shards = self._cleanup.enter_context(ThreadShards(bounds, self._data))
        self.team = self._shards.team
        return plan.rank_max

    def run(self, calls: list[list[Call]]) -> list[Any]:
        """Run each shard's calls, or with one list the same on all. Add up their replies."""
        if self._fits != (fits := len(self._host.sessions)):
            self._fits = fits
            for entries, room in zip(self._data, self._rooms(fits), strict=True):
                entries.resize(room)
        replies = self._shards.execute(calls * len(self._data) if len(calls) == 1 else calls)
        return add_all(self.team, replies)

    def end(self) -> None:
        """Free everything, on the session's thread. This may be called from any other."""
        self.idle.clear()
        self.thread.submit(self._close)
        self.thread.shutdown(wait=False)

    def _close(self) -> None:
        try:
            self._cleanup.close()
        finally:
            for name in ("_data", "_shards", "_rooms"):
                vars(self).pop(name, None)
            return_freed_memory()
            self._host.sessions.discard(self)
            self.ended.set()
            self.idle.set()


def _spillable(worker: Any) -> int:
    """The bytes of other results that Dask will move to disk when memory is wanted."""
    return int(getattr(getattr(worker.data, "fast", None), "total_weight", 0))


class ShardActor:
    """Each method takes a parcel, and returns an `outcome`."""

    def __init__(self, key: str) -> None:
        distributed.get_client()  # Made here, since the event loop could not wait for it.
        self.session = Session()
        self._children: list[ActorHandle] = []
        ACTORS[key] = self
        weakref.finalize(self, self.session.end).atexit = False

    async def open(self, request: Parcel) -> Parcel:
        return await self._on_thread(outcome, self._open, request)

    async def run_alone(self, request: Parcel) -> Parcel:
        """Run calls on this worker's shards only."""
        self.session.idle.clear()
        try:
            return await self._on_thread(outcome, self._run, request)
        finally:
            self.session.idle.set()

    async def run(self, request: Parcel) -> Parcel:
        """Run calls on the shards of this worker and of all below it."""
        if not self._children:
            return await self.run_alone(request)
        self.session.idle.clear()
        # The children's requests are on their way before this worker's pass takes the core.
        below = asyncio.ensure_future(_ask_all(self._children, request))
        try:
            own = await self._on_thread(_attempt, self._run, request)
            return await self._on_thread(_combine, self.session.team, own, await below)
        finally:
            self.session.idle.set()

    def _open(self, request: Parcel) -> int:
        try:
            job = request.open()
        except BigtraceError as error:
            where = distributed.get_worker().address
            raise ClusterError(f"the worker {where} cannot read the store: {error}") from None
        self._children = [branch[0] for branch in branches(job.below)]
        return self.session.open(job)

    def _run(self, request: Parcel) -> list[Any]:
        return self.session.run(request.open())

    async def _on_thread(self, function: Callable[..., T], *args: Any) -> T:
        # The context tells Dask which worker the code is running on.
        job = self.session.thread.submit(copy_context().run, function, *args)
        return await asyncio.wrap_future(job)


async def _ask_all(children: list[ActorHandle], request: Parcel) -> list[Parcel]:
    try:
        return await all_of(child.call("run", request) for child in children)
    except (ShardsLost, ClusterError) as error:
        return [failure(error)]


def _attempt(function: Callable[[Parcel], list[Any]], request: Parcel) -> list[Any] | Parcel:
    try:
        return function(request)
    except Exception as error:
        return failure(error)


def _combine(team: Team, own: list[Any] | Parcel, below: list[Parcel]) -> Parcel:
    if isinstance(own, Parcel):
        return own
    return outcome(lambda: add_all(team, [own, *map(result_of, below)]))


def shards(key: str) -> None:
    """The task that stands for a fit on this worker. It ends when the actor does."""
    if (actor := ACTORS.get(key)) is not None:
        ended, worker = actor.session.ended, distributed.get_worker()
        del actor
        distributed.secede()
        while not ended.wait(1) and not is_closing(worker):
            pass


def is_closing(worker: Any) -> bool:
    return worker.status in (distributed.Status.closing, distributed.Status.closed)
