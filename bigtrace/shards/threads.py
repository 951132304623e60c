"""Shards on the threads of this process."""

from collections.abc import Sequence
from queue import SimpleQueue
from threading import Thread
from typing import Any

from bigtrace.shards.base import Call, Shard, Shards
from bigtrace.shards.blas import accelerate_on_this_thread


class ThreadShards(Shards):
    """The calling thread runs the first shard, and every other shard has a thread of its own.

    Plain queues hand over in half the time of an executor, which shows on small problems.
    """

    def __init__(self, bounds: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(bounds)
        self._shards = [Shard(item) for item in data]
        self._lines: list[tuple[SimpleQueue[Any], SimpleQueue[Any], Thread]] = []
        for shard in self._shards[1:]:
            jobs: SimpleQueue[Any] = SimpleQueue()
            results: SimpleQueue[Any] = SimpleQueue()
            thread = Thread(
                target=_serve, args=(shard, jobs, results), name="bigtrace", daemon=True
            )
            thread.start()
            self._lines.append((jobs, results, thread))

    def execute(self, calls: list[list[Call]]) -> list[list[Any]]:
        for (jobs, _, _), own in zip(self._lines, calls[1:], strict=True):
            jobs.put(own)
        replies = [_attempt(self._shards[0], calls[0])]
        replies += [results.get() for _, results, _ in self._lines]
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        return replies

    def close(self) -> None:
        for jobs, _, thread in self._lines:
            jobs.put(None)
            thread.join()
        self._queue.clear()
        for shard in self._shards:
            if close := getattr(shard.held.get(0), "close", None):
                close()
            shard.held.clear()


@accelerate_on_this_thread()
def _serve(shard: Shard, jobs: SimpleQueue[Any], results: SimpleQueue[Any]) -> None:
    while (calls := jobs.get()) is not None:
        results.put(_attempt(shard, calls))
        del calls


def _attempt(shard: Shard, calls: list[Call]) -> Any:
    try:
        return shard.run(calls)
    except Exception as error:
        return error
