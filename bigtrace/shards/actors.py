"""Dask actors whose calls end with an error, and never hang, when their worker is lost.

An actor lives as long as the future that made it. So it is freed when its owner lets it go, and
also when its owner dies.
"""

import asyncio
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import ExitStack
from copy import copy
from functools import partial
from typing import Any, TypeVar

import distributed

from bigtrace.errors import ClusterError
from bigtrace.shards.base import ShardsLost
from bigtrace.shards.parcel import Parcel
from bigtrace.shards.scheduler import Scheduler, in_background, patience, reason

T = TypeVar("T")

# Seconds between asking the scheduler whether an actor that has not answered is still there.
WATCH_PERIOD = 1.0
# A fit's few tasks go before others that are waiting, since every worker waits for the last.
PRIORITY = 100

# The bytes of this process's calls and their replies, by (sender, receiver).
TRAFFIC: Counter[tuple[str, str]] = Counter()


def own_address() -> str | None:
    """The address of the worker whose task or actor is running this code, if any."""
    try:
        return str(distributed.get_worker().address)
    except ValueError:
        return None


class ActorHandle:
    """Calls an actor of class `kind`. It may be sent to workers, and does not keep the actor."""

    def __init__(self, kind: type, address: str, key: str, client: Any = None) -> None:
        self._kind, self.address, self.key = kind, address, key
        self.client = client or distributed.get_client()
        self._caller = own_address() or "client"
        self._scheduler_address = getattr(self.client.scheduler, "address", "its address")
        # After a broken connection, Dask waits for ever unless it knows that the actor was made.
        made: Any = "memory"
        self._future: Any = distributed.Future(key, self.client, state=made)
        with self.client.as_current():
            self._actor = distributed.Actor(kind, address, key)

    def __reduce__(self) -> tuple[Any, ...]:
        return ActorHandle, (self._kind, self.address, self.key)

    async def call(self, method: str, request: Parcel) -> Parcel:
        """Run on the client's event loop. Raises ShardsLost if the actor is gone."""
        began = time.monotonic()
        reply = asyncio.ensure_future(self._send(method, request))
        try:
            # A frozen process closes no connection, but the scheduler misses its heartbeat.
            while not (await asyncio.wait([reply], timeout=WATCH_PERIOD))[0]:
                await self._check_alive()
        finally:
            reply.cancel()
        if (parcel := reply.result()) is None:
            await self._check_alive()
            if time.monotonic() - began >= patience() and method == "open":
                raise ClusterError(
                    f"{self._caller} cannot connect to the worker {self.address}; "
                    "the workers must be able to reach each other's ports"
                )
            raise ShardsLost(f"the worker {self.address} hung up")
        TRAFFIC[self._caller, self.address] += request.size
        TRAFFIC[self.address, self._caller] += parcel.size
        return parcel

    async def _send(self, method: str, request: Parcel) -> Parcel | None:
        # Dask keeps a call's arguments in a reference cycle, so it gets a copy that is emptied.
        sent = copy(request)
        try:
            parcel: Parcel = await getattr(self._actor, method)(sent)
        except (OSError, RuntimeError):
            return None
        vars(sent).clear()
        return parcel

    async def _check_alive(self) -> None:
        try:
            async with asyncio.timeout(patience()):
                holders = await self.client.who_has([self._future])
        except (OSError, RuntimeError, AttributeError) as error:
            raise ClusterError(
                f"lost the Dask scheduler at {self._scheduler_address}: {reason(error)}"
            ) from error
        if not holders.get(self.key):
            raise ShardsLost(f"the worker {self.address} left the cluster")


async def all_of(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """The results, in order. The first failure ends the other jobs."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def start_actors(
    scheduler: Scheduler,
    kind: type,
    companion: Callable[[str], None],
    addresses: Sequence[str],
    cleanup: ExitStack,
) -> list[ActorHandle]:
    """Make `kind(key)` on each worker, and run the long task `companion(key)` beside it.

    Actors alone look idle to Dask. The task is what the dashboard shows, and what keeps adaptive
    scaling from retiring the worker. It should secede, and end when the actor does. Closing
    `cleanup` frees them all.
    """
    client = scheduler.client
    scheduler.check_versions(addresses)
    tasks: list[Any] = []
    cleanup.callback(scheduler.cancel, tasks)

    def submit(function: Callable[..., Any], key: str, address: str, /, **options: Any) -> Any:
        # Among the arguments, a key would stand for that task's result.
        options |= {"workers": [address], "priority": PRIORITY}
        tasks.append(client.submit(partial(function, key), **options))
        return tasks[-1]

    present = partial(scheduler.check_present, addresses)
    keys = [f"bigtrace-actor-{uuid.uuid4().hex}" for _ in addresses]
    made = [submit(kind, k, a, key=k, actor=True) for k, a in zip(keys, addresses, strict=True)]
    handles = []
    for key, address, future in zip(keys, addresses, made, strict=True):
        try:
            error = scheduler.wait(in_background(future.exception), present)
        except distributed.CancelledError as cancelled:
            scheduler.check()
            error = cancelled
        if error is not None:
            present()
            raise ClusterError(
                f"the cluster cannot start the fit on {address}: {reason(error)}; the scheduler "
                "needs the same version of bigtrace as the workers"
            )
        submit(companion, key, address, key=key.replace("actor", companion.__name__))
        handles.append(ActorHandle(kind, address, future.key, client))
    return handles
