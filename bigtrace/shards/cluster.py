"""Shards on the workers of a Dask cluster. Each worker reads its own rows from the store."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from bigtrace.errors import BigtraceError, ClusterError, import_extra
from bigtrace.shards.base import Call, Shards, ShardsLost
from bigtrace.shards.plan import BudgetTooSmall, client_rank, shard_bounds, useful_shards
from bigtrace.store import Store

if TYPE_CHECKING:
    from bigtrace.shards.links import Links

# How many workers each client had when it lost one, until its fit opens shards again.
_BEFORE_LOSS: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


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
    offsets: int,
) -> tuple[Shards, int]:
    """Shards on the workers that are there now, and the rank limit.

    `threads` is the most for each worker. `memory` bounds this process; workers have their own.
    """
    import_extra("distributed", "dask")
    from bigtrace.shards.links import Links
    from bigtrace.shards.scheduler import Scheduler

    scheduler = Scheduler(client)
    workers = scheduler.gather_workers(_BEFORE_LOSS.pop(client, 0))
    most = threads or -(-useful_shards(store, sum(workers.values())) // len(workers))
    counts = [min(count, most) for count in workers.values()]
    bounds = shard_bounds(store.indptr, sum(counts))
    cuts = sorted({min(cut, len(bounds) - 1) for cut in accumulate(counts, initial=0)})
    rank = client_rank(store, len(cuts) - 1, rank_max, memory, offsets)
    with ExitStack() as stack:
        links = Links(scheduler, list(workers)[: len(cuts) - 1])
        shards = stack.enter_context(ClusterShards(bounds, cuts, links, client))
        rank = min(rank, shards.open(store, rank_max, offsets))
        stack.pop_all()
    return shards, rank


class ClusterShards(Shards):
    """Worker w has the shards from `cuts[w]` to `cuts[w + 1]`, and answers with their sum."""

    can_fail = True

    def __init__(
        self, bounds: Sequence[int], cuts: Sequence[int], links: "Links", client: Any
    ) -> None:
        super().__init__(bounds)
        self._spans, self._links, self._client = list(pairwise(cuts)), links, client

    def open(self, store: Store, rank_max: int | None, offsets: int) -> int:
        """Hand out the rows. Return the highest rank that every worker has room for."""
        self._links.open()
        replies = self._exchange(
            [("open", store, self.bounds[a : b + 1], rank_max, offsets) for a, b in self._spans]
        )
        for address, (_, error) in zip(self._links.addresses, replies, strict=True):
            if isinstance(error, BudgetTooSmall):
                raise ClusterError(f"on the worker {address}, {error}, or more workers")
            if isinstance(error, BigtraceError):
                raise ClusterError(
                    f"the worker {address} cannot read the store: {error}; ingest to a folder "
                    "that every worker has under the same path, or to a URL such as s3://"
                )
            if error is not None:
                raise error
        return min(rank for rank, _ in replies)

    def execute(self, calls: list[list[Call]]) -> list[list[Any]]:
        replies = self._exchange([("run", calls[a:b]) for a, b in self._spans])
        for _, error in replies:
            if error is not None:
                raise error
        return [result for result, _ in replies]

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return self.sum(_listed, function, *args)

    def close(self) -> None:
        self._queue.clear()
        self._links.close()

    def _exchange(self, messages: list[Any]) -> list[tuple[Any, Exception | None]]:
        from bigtrace.shards.wire import pack

        requests: list[Any] = []
        for k, message in enumerate(messages):
            again = k > 0 and _same_calls(message, messages[k - 1])
            requests.append(requests[-1] if again else pack(message))
        try:
            return self._links.exchange(requests)
        except ShardsLost:
            _BEFORE_LOSS[self._client] = len(self._spans)
            raise


def _same_calls(one: Any, other: Any) -> bool:
    return one[0] == "run" and list(map(id, one[1])) == list(map(id, other[1]))


def _listed(function: Callable[..., Any], *args: Any) -> list[Any]:
    """Lists add up to the list of all shards' results."""
    return [function(*args)]
