"""Shards on the threads of this process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from bigtrace.shards.base import Call, Shard, Shards
from bigtrace.shards.team import Team


class ThreadShards(Shards):
    """The calling thread runs the first shard, and every other shard has a thread of its own."""

    def __init__(self, bounds: Sequence[int], data: Sequence[Any]) -> None:
        super().__init__(bounds)
        self._shards, self.team = [Shard(item) for item in data], Team(len(data))

    def execute(self, calls: list[list[Call]]) -> list[list[Any]]:
        pairs = zip(self._shards, calls, strict=True)
        return self.team.run([partial(shard.run, own) for shard, own in pairs])

    def close(self) -> None:
        self.team.close()
        self._queue.clear()
        for shard in self._shards:
            if close := getattr(shard.held.get(0), "close", None):
                close()
            shard.held.clear()
