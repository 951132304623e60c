"""The solver's end of a cluster: the root of the tree of workers that hold the shards."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakKeyDictionary

from bigtrace.errors import ClusterError
from bigtrace.shards.actors import ActorHandle, all_of, own_address, start_actors
from bigtrace.shards.base import Call, Shards, ShardsLost
from bigtrace.shards.parcel import Parcel, result_of
from bigtrace.shards.plan import (
    LIBRARY_BYTES,
    Extras,
    client_rank,
    largest_rank,
    shard_bounds,
    solver_bytes,
    useful_shards,
)
from bigtrace.shards.scheduler import Scheduler, WorkerInfo
from bigtrace.shards.sizing import CALLER, wanted_threads
from bigtrace.shards.worker import ACTORS, Assignment, ShardActor, branches, shards
from bigtrace.spelling import on_command_line
from bigtrace.store import Store

# Dealing the rows again costs a reading of the store. So it is done only for this many times the
# threads, and the fit looks for them only after this many seconds and rounds.
MIN_GROWTH, GROWTH_PERIOD, GROWTH_ROUNDS = 1.5, 20.0, 100
# The solver holds its own reply and those of two subtrees.
REPLIES = 3

# How many workers each client had when it lost one, until its fit opens shards again.
_BEFORE_LOSS: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def open_tree(
    client: Any,
    store: Store,
    threads: int | None,
    rank_max: int | None,
    memory: str | int | None,
    extras: Extras,
) -> tuple[Shards, int]:
    """See `open_cluster`."""
    scheduler, here = Scheduler(client), own_address()
    found = scheduler.gather_workers(_BEFORE_LOSS.pop(client, 0))
    workers = dict(sorted(found.items(), key=lambda item: item[0] != here))
    total = sum(worker.threads for worker in workers.values())
    most = threads or -(-useful_shards(store, total) // len(workers))
    counts = [min(worker.threads, most) for worker in workers.values()]
    bounds = shard_bounds(store.indptr, sum(counts))
    cuts = sorted({min(cut, len(bounds) - 1) for cut in accumulate(counts, initial=0)})

    if (caller := CALLER.get()) is None:
        rank = client_rank(store, REPLIES, rank_max, memory, extras)
    else:
        rank = largest_rank(
            lambda rank: caller.used + LIBRARY_BYTES + solver_bytes(store, 0, rank, extras),
            caller.budget,
            len(store.short_order),
            rank_max,
            extras.min_rank,
        )
    with ExitStack() as stack:
        tree = stack.enter_context(ClusterShards(bounds, cuts, scheduler))
        rank = min(rank, tree.open(store, workers, rank_max, extras))
        tree.expect_more(wanted_threads(store), threads)
        stack.pop_all()
    return tree, rank


class ClusterShards(Shards):
    """Worker w has the shards from `cuts[w]` to `cuts[w + 1]`.

    When the solver runs on a worker, that one comes first, and is called without any message.
    """

    can_fail = True

    def __init__(self, bounds: Sequence[int], cuts: Sequence[int], scheduler: Scheduler) -> None:
        super().__init__(bounds)
        self._spans, self._scheduler = list(pairwise(cuts)), scheduler
        self._cleanup = ExitStack()
        self._local: ShardActor | None = None
        self._others: list[ActorHandle] = []
        self._collecting = False
        self.rounds = 0

    def open(
        self, store: Store, workers: dict[str, WorkerInfo], rank_max: int | None, extras: Extras
    ) -> int:
        """Hand out the rows. Return the highest rank that every worker has room for."""
        addresses = list(workers)[: len(self._spans)]
        handles = start_actors(self._scheduler, ShardActor, shards, addresses, self._cleanup)
        if addresses[0] == own_address():
            self._local = ACTORS[handles[0].key]
        self._others = handles[self._local is not None :]
        below = _descendants(self._others)
        jobs = [
            Assignment(
                store=store,
                bounds=self.bounds[first : last + 1],
                rank_max=rank_max,
                extras=extras,
                memory_limit=workers[address].memory_limit,
                solver=(
                    (lambda rank: solver_bytes(store, REPLIES, rank, extras))
                    if address == own_address()
                    else _no_solver
                ),
                below=below.get(address, []),
                command_line=on_command_line(),
            )
            for address, (first, last) in zip(addresses, self._spans, strict=True)
        ]
        local = self._local
        requests = map(Parcel, jobs[local is not None :])
        sent = self._send("open", list(zip(self._others, requests, strict=True)))
        ranks = self._finish(sent, partial(local.session.open, jobs[0]) if local else None)
        if local:
            self.team = local.session.team
        return int(min(ranks))

    def expect_more(self, wanted: int, most_each: int | None) -> None:
        """Look now and then for new workers, while there are fewer threads than are `wanted`."""
        self._wanted, self._most_each = wanted, most_each
        self._next_look = time.monotonic() + GROWTH_PERIOD

    def execute(self, calls: list[list[Call]]) -> list[list[Any]]:
        self.rounds += 1
        self._look_for_workers()
        own = [calls[first:last] for first, last in self._spans]
        # Rows of the long side go straight to and from their owners, and not through others.
        if self._collecting or any(queue is not calls[0] for queue in calls):
            requests = map(Parcel, own[self._local is not None :])
            sent = self._send("run_alone", list(zip(self._others, requests, strict=True)))
        else:
            request = Parcel(calls[:1])
            sent = self._send("run", [(branch[0], request) for branch in branches(self._others)])
        local = self._local
        return self._finish(sent, partial(local.session.run, own[0]) if local else None)

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        self._collecting = True
        try:
            return list(self.sum(_listed, function, *args))
        finally:
            self._collecting = False

    def close(self) -> None:
        self._queue.clear()
        self._local, self._others = None, []
        self._cleanup.close()

    def _send(self, method: str, requests: list[tuple[ActorHandle, Parcel]]) -> Any:
        if not requests:
            return None
        return self._scheduler.start(all_of(h.call(method, request) for h, request in requests))

    def _finish(
        self, sent: Future[list[Parcel]] | None, own: Callable[[], Any] | None
    ) -> list[Any]:
        """Do this worker's own share while the others do theirs. Return every result."""
        try:
            results = [own()] if own else []
            replies = self._scheduler.wait(sent) if sent else []
            return results + [result_of(replies.pop(0)) for _ in range(len(replies))]
        except ShardsLost:
            _BEFORE_LOSS[self._scheduler.client] = len(self._spans)
            raise
        finally:
            # After an error here the others must still finish, or the next round would pass them.
            if sent and not sent.done():
                with suppress(ShardsLost, ClusterError):
                    self._scheduler.wait(sent)

    def _look_for_workers(self) -> None:
        used = len(self.bounds) - 1
        if used >= self._wanted or self.rounds < GROWTH_ROUNDS:
            return
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + GROWTH_PERIOD
            workers = self._scheduler.workers().values()
            threads = sum(min(w.threads, self._most_each or w.threads) for w in workers)
            if len(workers) > len(self._spans) and threads >= MIN_GROWTH * used:
                raise ShardsLost(f"the cluster has grown to {len(workers)} workers")


def _descendants(nodes: Sequence[ActorHandle]) -> dict[str, list[ActorHandle]]:
    """For each worker's address, the workers below it in the tree."""
    below: dict[str, list[ActorHandle]] = {}
    for root, *rest in branches(nodes):
        below |= {root.address: rest, **_descendants(rest)}
    return below


def _no_solver(rank: int) -> int:
    return 0


def _listed(function: Callable[..., Any], *args: Any) -> list[Any]:
    """Lists add up to the list of all shards' results."""
    return [function(*args)]
