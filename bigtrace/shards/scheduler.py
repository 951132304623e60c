"""Talking to a Dask scheduler, and waiting for a cluster without ever hanging."""

import asyncio
import logging
import math
import threading
import time
import uuid
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import dask.config
import distributed
from dask.utils import parse_timedelta

import bigtrace
from bigtrace.errors import ClusterError, InputError
from bigtrace.shards.base import ShardsLost
from bigtrace.shards.waiting import stop_request
from bigtrace.spelling import option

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
_TIMEOUT = "distributed.comm.timeouts.connect"


class WorkerInfo(NamedTuple):
    threads: int
    memory_limit: int | None


def patience() -> float:
    """Seconds to wait for a connection, for the scheduler's answer, or for a first worker."""
    return _seconds(_TIMEOUT)


def _seconds(setting: str) -> float:
    return float(parse_timedelta(dask.config.get(setting)))


def reason(error: BaseException) -> str:
    """An error's root cause, on one line."""
    while error.__cause__ is not None and not isinstance(error, TimeoutError):
        error = error.__cause__
    return " ".join(str(error).split()) or "it does not answer"


def in_background(function: Callable[..., T], *args: Any) -> futures.Future[T]:
    """Dask's blocking calls have no time limit, so they get a thread that can be abandoned."""
    future: futures.Future[T] = futures.Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="bigtrace-wait", daemon=True).start()
    return future


@contextmanager
def connected(address: str) -> Iterator[distributed.Client]:
    """A client under Dask's own settings, TLS included. Our errors replace Dask's log."""
    # Dask gives the client's logger a level of its own.
    names = "distributed", "distributed.client", "tornado.application"
    levels = {log: log.level for log in map(logging.getLogger, names)}
    for log in levels:
        log.setLevel(logging.CRITICAL + 1)
    try:
        try:
            # A Client waits for ever on a port that accepts it and says nothing. This limit is a
            # little longer than Dask's own, whose error says more.
            client = in_background(_new_client, address).result(patience() + 1)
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


def _new_client(address: str) -> distributed.Client:
    if not address:
        raise ValueError("the address is empty")
    settings = distributed.Security().get_connection_args("client")
    if address.startswith("tls://") and settings["ssl_context"] is None:
        raise ValueError("Dask's configuration names no TLS certificates")
    return distributed.Client(address, set_as_default=False)


class Scheduler:
    """A client's scheduler. Work goes on in other threads, and the fit waits for it here."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, distributed.Client):
            raise InputError(
                f"{option('client')} must be a dask.distributed.Client, not {client!r}"
            )
        if client.asynchronous:
            raise InputError(
                f"{option('client')} must be a blocking Client, not one with asynchronous=True"
            )
        self.client: Any = client
        self._longest = 0.0
        self.address = getattr(client.scheduler, "address", "its address")

    def lost(self, cause: str) -> ClusterError:
        return ClusterError(f"lost the Dask scheduler at {self.address}: {cause}")

    def check(self) -> None:
        if self.client.status != "running":
            raise self.lost("the connection is closed")

    def start(self, job: Coroutine[Any, Any, T]) -> futures.Future[T]:
        """Run a coroutine on the client's event loop."""
        try:
            self.check()
        except ClusterError:
            job.close()
            raise
        return asyncio.run_coroutine_threadsafe(job, self.client.loop.asyncio_loop)

    def wait(self, future: futures.Future[T], meanwhile: Callable[[], None] = lambda: None) -> T:
        """The future's result. `meanwhile` is called often, and may end the wait with an error."""
        began, asked = time.monotonic(), None
        try:
            while not futures.wait([future], TICK).done:
                self.check()
                meanwhile()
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

    def workers(self) -> dict[str, WorkerInfo]:
        """The workers that are not on their way out."""
        self.check()
        deadline = time.monotonic() + patience()

        def on_time() -> None:
            if time.monotonic() > deadline:
                raise self.lost("it does not answer")

        asking = in_background(lambda: self.client.scheduler_info(n_workers=-1))
        found = self.wait(asking, on_time).get("workers", {})
        return {
            address: WorkerInfo(info["nthreads"], info["memory_limit"])
            for address, info in sorted(found.items())
            if info["status"] in ("running", "paused")
        }

    def gather_workers(self, expected: int = 0) -> dict[str, WorkerInfo]:
        """Wait for a first worker and its fellows, and briefly for as many as were `expected`."""
        began = time.monotonic()
        workers, ready = self.workers(), began
        while True:
            now, ending = time.monotonic(), stop_request()
            whole = len(workers) >= expected if expected else now >= ready
            if workers and (ending or whole or now >= max(ready, began + RESTART)):
                return workers
            # A cluster that has asked a batch system for workers may wait long in its queue.
            queued = getattr(self.client.cluster, "requested", None)
            if not workers and (ending or (now - began > patience() and not queued)):
                raise ClusterError(
                    f"the Dask scheduler at {self.address} has no workers after {now - began:.0f} "
                    f"s; start some with: dask worker {self.address} (Dask's setting {_TIMEOUT} "
                    "says how long to wait)"
                )
            time.sleep(TICK)
            count, workers = len(workers), self.workers()
            if len(workers) > count:
                ready = min(time.monotonic() + STRAGGLERS, began + patience())

    def check_present(self, addresses: Sequence[str]) -> None:
        if gone := set(addresses) - set(self.workers()):
            raise ShardsLost(f"the worker {min(gone)} left the cluster")

    def check_versions(self, addresses: Sequence[str]) -> None:
        """Refuse workers that lack this version of bigtrace, before a task fails to load there."""

        # A local function travels as its code, and so runs where bigtrace is missing.
        def version() -> str:
            from importlib import import_module

            import_module("bigtrace.shards.actors")
            return str(import_module("bigtrace").__version__)

        def ask() -> dict[str, Any]:
            return dict(self.client.run(version, workers=list(addresses), on_error="return"))

        try:
            versions = self.wait(in_background(ask), lambda: self.check_present(addresses))
        except (OSError, RuntimeError) as error:
            raise self.lost(reason(error)) from error
        for address in addresses:
            _check_version(address, versions[address])

    @contextmanager
    def demand(self, threads: int) -> Iterator[None]:
        """Tell adaptive scaling that there is work for this many threads, during the block.

        Dask sizes a cluster by the expected time of the tasks that wait, and a fit's long tasks
        count for nothing in that. So the demand is made of tasks that no worker can take. They
        also keep a scheduler from closing as idle.
        """
        self.check()
        target = _seconds("distributed.adaptive.target-duration")
        each = _seconds("distributed.scheduler.unknown-task-duration")
        name, count = f"bigtrace-demand-{uuid.uuid4().hex}", threads * math.ceil(target / each)
        keys = [f"{name}-{number}" for number in range(count)]
        tasks = self.client.map(int, range(count), key=keys, resources={"bigtrace-demand": 1})
        try:
            yield
        finally:
            self.cancel(tasks)

    def cancel(self, tasks: Sequence[Any]) -> None:
        """Give up Dask futures, whatever else in this process refers to them. It does not wait."""

        async def cancelling() -> None:
            await self.client.cancel(list(tasks))

        with suppress(ClusterError, RuntimeError):
            self.start(cancelling())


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
