"""A Dask worker's side of a fit.

A fit keeps one connection to the worker's own port, under Dask's TLS settings. Its shards live as
long as that connection, so they are freed however the fit or its process ends.
"""

import asyncio
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from distributed.core import Status

import bigtrace
from bigtrace.errors import BigtraceError, ClusterError
from bigtrace.memory import resident
from bigtrace.shards import wire
from bigtrace.shards.base import Call, add_replies
from bigtrace.shards.blas import one_blas_thread
from bigtrace.shards.entries import Entries
from bigtrace.shards.plan import WorkerMemory, return_freed_memory
from bigtrace.shards.threads import ThreadShards


def install(dask_worker: Any) -> str:
    """Let the worker serve fits, and return our version. Every release keeps this function."""
    if wire.OPERATION not in dask_worker.handlers:
        dask_worker.handlers[wire.OPERATION] = _Host(dask_worker).serve
    return bigtrace.__version__


class _Host:
    """The fits on one worker, which divide its memory evenly."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        self.sessions: dict[_Session, Any] = {}

    async def serve(self, comm: Any) -> Status:
        try:
            with suppress(OSError):
                await comm.write("ready")
                wire.take_over(comm)
                # A fit that has hung up may be in a pass. Its memory is about to be free.
                while any(other.closed() for other in list(self.sessions.values())):
                    await asyncio.sleep(0.01)
                await self._converse(comm)
        finally:
            comm.abort()
        return Status.dont_reply

    async def _converse(self, comm: Any) -> None:
        if not self.sessions:
            self.memory = WorkerMemory(self._worker.memory_manager.memory_limit, resident())
        session, loop = _Session(self), asyncio.get_running_loop()
        self.sessions[session] = comm
        # Not the worker's pool, where a fit would wait behind other people's tasks.
        thread = ThreadPoolExecutor(1, "bigtrace")
        try:
            while True:
                request = await wire.receive(comm)
                await wire.send(comm, await loop.run_in_executor(thread, session.answer, request))
                del request
        finally:
            thread.submit(session.close)
            thread.shutdown(wait=False)


class _Session:
    """One fit's shards on this worker. A request names a method and gives its arguments."""

    def __init__(self, host: _Host) -> None:
        self._host, self._cleanup = host, ExitStack()

    def answer(self, request: wire.Frames) -> wire.Frames:
        try:
            method, *args = wire.unpack(request)
            return wire.pack((getattr(self, method)(*args), None))
        except Exception as error:
            return _failure(error)

    def open(self, store: Any, bounds: list[int], rank_max: int | None, offsets: int) -> int:
        """Take the rows between these bounds. Return the rank that they have room for."""
        self._cleanup.enter_context(one_blas_thread())
        self._fits = len(self._host.sessions)
        plan = self._host.memory.plan(store, bounds, rank_max, offsets, self._fits)
        self._rooms = partial(self._host.memory.rooms, store, bounds)
        spans = zip(pairwise(bounds), plan.rooms, strict=True)
        self._data = [Entries(store, first, last, room) for (first, last), room in spans]
        self._shards = self._cleanup.enter_context(ThreadShards(bounds, self._data))
        return plan.rank_max

    def run(self, calls: list[list[Call]]) -> list[Any]:
        """The shards' replies are added here, so that more threads send no more bytes."""
        if self._fits != (fits := len(self._host.sessions)):
            self._fits = fits
            for entries, room in zip(self._data, self._rooms(fits), strict=True):
                entries.resize(room)
        replies = zip(*self._shards.execute(calls), strict=True)
        return [None if parts[0] is None else reduce(add_replies, parts) for parts in replies]

    def close(self) -> None:
        host = self._host
        try:
            self._cleanup.close()
        finally:
            vars(self).clear()
            return_freed_memory()
            del host.sessions[self]


def _failure(error: Exception) -> wire.Frames:
    if not isinstance(error, BigtraceError):
        error.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        wire.unpack(frames := wire.pack((None, error)))
    except Exception:
        return wire.pack((None, ClusterError(f"a worker failed with {error!r}")))
    return frames
