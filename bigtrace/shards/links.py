"""A fit's connections to its workers.

A Dask task costs 5 to 15 ms, and would pass its arrays through the scheduler. These connections
go straight to the workers, as an actor's do, and the scheduler only says who is there.
"""

import asyncio
from collections import Counter
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from distributed.comm import connect

import bigtrace
from bigtrace.errors import ClusterError
from bigtrace.shards import wire
from bigtrace.shards.base import ShardsLost
from bigtrace.shards.scheduler import Scheduler, patience, reason
from bigtrace.shards.worker import install

T = TypeVar("T")

# Seconds between asking the scheduler whether it and the workers are still there.
WATCH_PERIOD = 1.0

# This process's totals: bytes "sent" to and "received" from workers, and round "trips".
TRAFFIC: Counter[str] = Counter()


class Links:
    def __init__(self, scheduler: Scheduler, addresses: Sequence[str]) -> None:
        self._scheduler, self.addresses = scheduler, list(addresses)
        self._comms: dict[str, Any] = {}
        self._fault: Exception | None = None
        self._watching = scheduler.start(self._watch())

    def open(self) -> None:
        self._wait(self._open())

    def exchange(self, requests: Sequence[wire.Frames]) -> list[tuple[Any, Exception | None]]:
        """Send each worker its request. Return its result, or else its error."""
        replies = self._wait(self._exchange(requests))
        TRAFFIC.update(
            sent=sum(map(wire.size, requests)), received=sum(map(wire.size, replies)), trips=1
        )
        return [wire.unpack(replies.pop(0)) for _ in requests]

    def close(self) -> None:
        with suppress(RuntimeError):  # The client's loop has closed.
            self._watching.cancel()
            self._scheduler.client.loop.asyncio_loop.call_soon_threadsafe(self._hang_up)

    def _hang_up(self) -> None:
        while self._comms:
            self._comms.popitem()[1].abort()

    def _wait(self, job: Coroutine[Any, Any, T]) -> T:
        return self._scheduler.wait(job, self._check)

    def _check(self) -> None:
        if self._fault is not None:
            raise self._fault

    async def _watch(self) -> None:
        """A frozen process closes no connection, but the scheduler misses its heartbeat."""
        try:
            while True:
                await asyncio.sleep(WATCH_PERIOD)
                await self._count_heads()
        except (ClusterError, ShardsLost) as fault:
            self._fault = fault
        finally:
            if self._scheduler.client.status != "running":
                self._hang_up()

    async def _count_heads(self) -> None:
        if gone := set(self.addresses) - set(await self._scheduler.workers()):
            raise ShardsLost(f"the worker {min(gone)} left the cluster")

    async def _open(self) -> None:
        client = self._scheduler.client
        try:
            versions = await client.run(install, workers=self.addresses, on_error="return")
        except (OSError, RuntimeError) as error:
            raise self._scheduler.lost(reason(error)) from error
        for address in self.addresses:
            _check_version(address, versions[address])
        await _all([self._call(address) for address in self.addresses])

    async def _call(self, address: str) -> None:
        try:
            async with asyncio.timeout(patience() + 1):
                settings = self._scheduler.client.security.get_connection_args("client")
                comm = self._comms[address] = await connect(address, **settings)
                await comm.write({"op": wire.OPERATION})
                answer = await comm.read()
        except OSError as error:
            if address in self._comms:
                raise ShardsLost(f"the worker {address} hung up") from error
            await self._count_heads()
            raise ClusterError(
                f"cannot connect to the worker {address}: {reason(error)}; "
                "run the fit on a machine that can reach the workers' ports"
            ) from error
        if answer != "ready":
            raise ClusterError(f"the worker {address} refuses fits: {answer['exception_text']}")
        wire.take_over(comm)

    async def _exchange(self, requests: Sequence[wire.Frames]) -> list[wire.Frames]:
        self._check()
        return await _all([self._ask(*pair) for pair in zip(self.addresses, requests, strict=True)])

    async def _ask(self, address: str, request: wire.Frames) -> wire.Frames:
        try:
            await wire.send(self._comms[address], request)
            return await wire.receive(self._comms[address])
        except OSError as error:
            raise ShardsLost(f"the worker {address} hung up") from error


async def _all(jobs: list[Coroutine[Any, Any, T]]) -> list[T]:
    """The first failure ends the others."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def _check_version(address: str, found: str | Exception) -> None:
    ours = bigtrace.__version__
    if isinstance(found, OSError):
        raise ShardsLost(f"the scheduler cannot reach the worker {address}: {reason(found)}")
    if isinstance(found, Exception):
        raise ClusterError(
            f"the worker {address} cannot load bigtrace ({reason(found)}); "
            f"install bigtrace {ours} on every worker"
        )
    if found != ours:
        raise ClusterError(
            f"the worker {address} has bigtrace {found}, and this is {ours}; "
            "install the same version everywhere"
        )
