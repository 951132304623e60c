"""Running one function on every shard. Threads and Dask differ only in `execute`.

A call is queued until a reply is needed, so a step of the solver costs one round trip. Functions
must be importable by name, and an array argument must not change while its call is queued.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple, Self

import numpy as np

from bigtrace.shards.team import Team


class ShardsLost(Exception):
    """Shards have died with all they held. New ones can be opened, from the store."""


class _Key(NamedTuple):
    number: int


class _Whole(NamedTuple):
    """An array over all rows, of which each shard is sent its own."""

    array: np.ndarray


class Call(NamedTuple):
    """`function(*args)`. The result is kept under `key`, or without one is sent back."""

    function: Callable[..., Any] | None
    args: tuple[Any, ...]
    key: int | None


class ShardHandle:
    """A handle to something that each shard holds its own part of, and frees with the handle."""

    def __init__(self, shards: "Shards", key: int) -> None:
        self._shards, self.key = shards, key

    def __del__(self) -> None:
        self._shards._queue.append(Call(None, (), self.key))


class Shard:
    """What one shard holds. Key 0 is its data."""

    def __init__(self, data: Any) -> None:
        self.held: dict[int, Any] = {0: data}

    def run(self, calls: Sequence[Call]) -> list[Any]:
        held, replies = self.held, []
        for function, args, key in calls:
            if function is None:
                held.pop(key or -1, None)
            elif key is None:
                replies.append(self._call(function, args))
            else:
                held[key] = self._call(function, args)
        return replies

    def _call(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        return function(*[self.held[a.number] if type(a) is _Key else a for a in args])


class Shards(ABC):
    """Shard k owns the rows from `bounds[k]` to `bounds[k + 1]`.

    A `ShardHandle` argument reaches a function as the shard's own part, and `data` as the shard's
    data. Rows past the last bound, which hold the coefficients of features, are the last shard's.
    `team` has the threads of the caller's own process, for work on the short side.
    """

    data = _Key(0)
    # Whether `execute` may raise ShardsLost, so that the caller should keep a copy of its point.
    can_fail = False

    def __init__(self, bounds: Sequence[int]) -> None:
        self.bounds, self.team = list(bounds), Team(1)
        self._queue: list[Call] = []
        self._waiting: list[list[Any]] = []
        self._keys = count(1)

    @abstractmethod
    def execute(self, calls: list[list[Call]]) -> list[list[Any]]:
        """Have shard k run `calls[k]`, and return each shard's replies."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def map(self, function: Callable[..., Any], *args: Any) -> ShardHandle:
        """Keep each shard's result on that shard."""
        rows = ShardHandle(self, next(self._keys))
        self._put(function, args, rows.key)
        return rows

    def do(self, function: Callable[..., None], *args: Any) -> None:
        """Change arrays in place."""
        self._ask(function, args)

    def sum_later(self, function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
        """Like `sum`, but calls that are queued before the result is taken share its round trip."""
        replies = self._ask(function, args)

        def result() -> Any:
            if not replies:
                self.flush()
            return self.team.add(replies)

        return result

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Add the shards' results, in a fixed order. They are numbers, new arrays, or tuples."""
        return self.sum_later(function, *args)()

    def collect(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Each shard's result."""
        replies = self._ask(function, args)
        self.flush()
        return replies

    def scatter(
        self, array: np.ndarray, function: Callable[[np.ndarray], Any] = np.array
    ) -> ShardHandle:
        """Keep `function` of each shard's rows of the array."""
        return self.map(function, _Whole(array))

    def flush(self) -> None:
        queue, self._queue = self._queue, []
        waiting, self._waiting = self._waiting, []
        calls = [queue] * (len(self.bounds) - 1)
        if any(call.args and type(call.args[0]) is _Whole for call in queue):
            spans = map(slice, self.bounds, [*self.bounds[1:-1], None])
            calls = [[_own_part(call, span) for call in queue] for span in spans]
        for replies in self.execute(calls):
            for box, reply in zip(waiting, replies, strict=True):
                box.append(reply)

    def _ask(self, function: Callable[..., Any], args: tuple[Any, ...]) -> list[Any]:
        self._put(function, args, None)
        self._waiting.append([])
        return self._waiting[-1]

    def _put(self, function: Callable[..., Any], args: tuple[Any, ...], key: int | None) -> None:
        named = tuple([_Key(a.key) if type(a) is ShardHandle else a for a in args])
        self._queue.append(Call(function, named, key))


def _own_part(call: Call, span: slice) -> Call:
    if call.args and type(call.args[0]) is _Whole:
        return call._replace(args=(call.args[0].array[span],))
    return call
