"""Talking to a Dask scheduler, and waiting for a cluster without ever hanging."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import dask.config
import distributed
from dask.utils import parse_timedelta

from bigtrace.errors import ClusterError, InputError
from bigtrace.shards.waiting import stop_request

T = TypeVar("T")

# Seconds between looks at the clock, the signals and the client while waiting.
TICK = 0.1
# Once the fit is to end, an answer gets this many seconds more. Docker kills 10 s after SIGTERM.
GRACE = {"interrupted": 5.0, "time_limit": 60.0}
# And it gets this many times the longest answer so far, for data on which a pass is slow.
SLOWER = 3
# Workers that start together arrive within about this many seconds of each other.
STRAGGLERS = 2.0
# A nanny restarts a dead worker within about this many seconds.
RESTART = 10.0


def patience() -> float:
    """Seconds to wait for a connection, for the scheduler's answer, or for a first worker."""
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


def reason(error: BaseException) -> str:
    """An error's root cause, on one line."""
    while error.__cause__ is not None and not isinstance(error, TimeoutError):
        error = error.__cause__
    return " ".join(str(error).split()) or "it does not answer"


@contextmanager
def connected(address: str) -> Iterator[distributed.Client]:
    """A client under Dask's own settings, TLS included. Our errors replace Dask's log."""
    # Dask gives the client's logger a level of its own.
    levels = {
        log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client"))
    }
    for log in levels:
        log.setLevel(logging.CRITICAL + 1)
    try:
        try:
            asyncio.run(_knock(address))
            client = distributed.Client(address, set_as_default=False)
        except Exception as error:
            raise ClusterError(
                f"cannot connect to the Dask scheduler at {address!r}: {reason(error)}"
            ) from error
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close(timeout=2)
    finally:
        for log, level in levels.items():
            log.setLevel(level)


async def _knock(address: str) -> None:
    """A Client waits for ever on a port that accepts it and says nothing."""
    settings = distributed.Security().get_connection_args("client")
    if address.startswith("tls://") and settings["ssl_context"] is None:
        raise ValueError("Dask's configuration names no TLS certificates")
    # A little longer than Dask's own limit, whose error says more.
    async with asyncio.timeout(patience() + 1):
        comm = await distributed.comm.connect(address, **settings)
        try:
            await comm.write({"op": "identity"})
            if (kind := (await comm.read())["type"]) != "Scheduler":
                raise ValueError(f"that is the address of a {kind}")
        finally:
            comm.abort()


class Scheduler:
    """A client's scheduler. Coroutines run on the client's event loop, and the fit waits here."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, distributed.Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}")
        if client.asynchronous:
            raise InputError("client must be a blocking Client, not one with asynchronous=True")
        self.client: Any = client
        self._longest = 0.0
        self.address = getattr(client.scheduler, "address", "its address")

    def lost(self, cause: str) -> ClusterError:
        return ClusterError(f"lost the Dask scheduler at {self.address}: {cause}")

    def check(self) -> None:
        if self.client.status != "running":
            raise self.lost("the connection is closed")

    def start(self, job: Coroutine[Any, Any, T]) -> futures.Future[T]:
        try:
            self.check()
        except ClusterError:
            job.close()
            raise
        return asyncio.run_coroutine_threadsafe(job, self.client.loop.asyncio_loop)

    def wait(self, job: Coroutine[Any, Any, T], check: Callable[[], None] = lambda: None) -> T:
        """The job's result. `check` is called meanwhile, and may end the wait with an error."""
        future, began, asked = self.start(job), time.monotonic(), None
        try:
            while not futures.wait([future], TICK).done:
                self.check()
                check()
                if status := stop_request():
                    asked = asked or time.monotonic()
                    if time.monotonic() - asked > GRACE[status] + SLOWER * self._longest:
                        raise ClusterError("the fit was to end, and the cluster does not answer")
        finally:
            with suppress(RuntimeError):  # The client's loop has closed.
                future.cancel()
        if future.cancelled():
            raise self.lost("the client was closed")
        self._longest = max(self._longest, time.monotonic() - began)
        return future.result()

    async def workers(self) -> dict[str, int]:
        """The threads of each worker that is not on its way out."""
        try:
            async with asyncio.timeout(patience()):
                found = (await self.client.scheduler.identity())["workers"]
        except (OSError, RuntimeError, AttributeError) as error:
            raise self.lost(reason(error)) from error
        staying = (a for a in sorted(found) if found[a]["status"] in ("running", "paused"))
        return {address: found[address]["nthreads"] for address in staying}

    def gather_workers(self, expected: int) -> dict[str, int]:
        """Wait for a first worker and its fellows, and briefly for as many as were `expected`."""
        began = time.monotonic()
        workers, ready = self.wait(self.workers()), began
        while True:
            now, ending = time.monotonic(), stop_request()
            whole = len(workers) >= expected if expected else now >= ready
            if workers and (ending or whole or now >= max(ready, began + RESTART)):
                return workers
            if not workers and (ending or now - began > patience()):
                raise ClusterError(
                    f"the Dask scheduler at {self.address} has no workers after {now - began:.0f} "
                    f"s; start some with: dask worker {self.address}"
                )
            time.sleep(TICK)
            count, workers = len(workers), self.wait(self.workers())
            if len(workers) > count:
                ready = min(time.monotonic() + STRAGGLERS, began + patience())
