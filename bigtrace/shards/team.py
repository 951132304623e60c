"""The threads of one process, which also share out the dense work on the short side.

The shards are idle while the solver works on the short side's arrays. So where those are large,
each thread takes a run of their rows. The runs depend only on the arrays' shapes and on the number
of threads, and sums are taken in a fixed order, which keeps reruns identical.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np

from bigtrace.kernels import dense
from bigtrace.shards.blas import accelerate_on_this_thread

# A thread's run must take as long as this many multiply-adds, which is twice the time to wake it.
MIN_WORK = 5_000_000
# Reading and writing an element of a few arrays takes as long as this many multiply-adds, and
# adding one array to another as long as the second number.
ELEMENT_WORK, ADD_WORK = 24, 8
# Runs start at multiples of this many rows, so that those of a padded block start on a cache line.
ALIGNED_ROWS = 16


class Team:
    """The calling thread, and `size` − 1 others.

    `depth` is the number of multiply-adds that a function does for each element of its first block.
    Plain queues hand over in half the time of an executor, which shows on small problems.
    """

    def __init__(self, size: int) -> None:
        self._lines: list[tuple[SimpleQueue[Any], SimpleQueue[Any], Thread]] = []
        for _ in range(size - 1):
            jobs: SimpleQueue[Any] = SimpleQueue()
            results: SimpleQueue[Any] = SimpleQueue()
            thread = Thread(target=_serve, args=(jobs, results), name="bigtrace", daemon=True)
            thread.start()
            self._lines.append((jobs, results, thread))

    def close(self) -> None:
        """End the other threads. Any later work runs on the caller's."""
        lines, self._lines = self._lines, []
        for jobs, _, thread in lines:
            jobs.put(None)
            thread.join()

    def run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """Each job's result. All have ended by the time that the first one's error is raised."""
        lines = self._lines[: len(jobs) - 1]
        own = len(jobs) - len(lines)
        for (queue, _, _), job in zip(lines, jobs[own:], strict=True):
            queue.put(job)
        replies = [_attempt(job) for job in jobs[:own]]
        replies += [results.get() for _, results, _ in lines]
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        return replies

    def each(self, function: Callable[..., Any], parts: Sequence[Any], *args: Any) -> list[Any]:
        """`function(part, *args)` for each part, of which there is one for each of some `spans`."""
        if len(parts) == 1:
            return [function(parts[0], *args)]
        return self.run([partial(function, part, *args) for part in parts])

    def spans(self, block: np.ndarray, depth: int = 0) -> list[slice]:
        """Runs of the block's rows, for as many threads as the work is worth."""
        work, size = block.size * (ELEMENT_WORK + depth) * block.itemsize // 4, len(block)
        count = max(min(len(self._lines) + 1, work // MIN_WORK, size // ALIGNED_ROWS), 1)
        starts = [size * k // count // ALIGNED_ROWS * ALIGNED_ROWS for k in range(count)]
        return [slice(a, b) for a, b in pairwise([*starts, size])]

    def collect(
        self, function: Callable[..., Any], blocks: Sequence[np.ndarray], *args: Any, depth: int = 0
    ) -> list[Any]:
        """`function(*blocks, *args)` on each run of the rows that the blocks have in common."""
        parts = [[block[rows] for block in blocks] for rows in self.spans(blocks[0], depth)]
        return self.each(lambda own: function(*own, *args), parts)

    def sum(
        self, function: Callable[..., Any], blocks: Sequence[np.ndarray], *args: Any, depth: int = 0
    ) -> Any:
        """The sum of `collect`'s results."""
        return self.add(self.collect(function, blocks, *args, depth=depth))

    def add(self, terms: Sequence[Any]) -> Any:
        """Add up numbers, new arrays, or tuples of them. The first array may be overwritten."""
        first = terms[0]
        if len(terms) == 1:
            return first
        if isinstance(first, tuple):
            return tuple(map(self.add, zip(*terms, strict=True)))
        if isinstance(first, np.ndarray) and first.ndim and first.flags.writeable:
            self.collect(_add_to, terms, depth=(len(terms) - 1) * ADD_WORK - ELEMENT_WORK)
            return first
        return reduce(lambda total, term: total + term, terms)

    def inner(self, tall: np.ndarray, block: np.ndarray) -> np.ndarray:
        """tallᵀ @ block, in the block's precision."""
        depth = block[:1].size
        return self.sum(dense.transposed_product, (tall, block), block.dtype, depth=depth)

    def product(self, tall: np.ndarray, small: np.ndarray, out: Any = None) -> np.ndarray:
        """tall @ small, in a new array or in `out`."""
        out = np.empty((len(tall), *small.shape[1:]), tall.dtype) if out is None else out
        self.collect(dense.product, (out, tall), small, depth=len(small))
        return out

    def add_product(self, out: np.ndarray, tall: np.ndarray, small: np.ndarray) -> None:
        """out += tall @ small, in out's precision."""
        depth = len(small) if out.ndim > 1 else ELEMENT_WORK * len(small)
        self.collect(dense.add_product, (out, tall), small, depth=depth)

    def copy(self, tall: np.ndarray, out: np.ndarray, factors: Any = 1) -> np.ndarray:
        """Set `out` to the array times a factor, or one for each column, and return it."""
        self.collect(dense.copy_scaled, (out, tall), factors)
        return out


def _add_to(total: np.ndarray, *terms: np.ndarray) -> None:
    for term in terms:
        total += term


@accelerate_on_this_thread()
def _serve(jobs: SimpleQueue[Any], results: SimpleQueue[Any]) -> None:
    while (job := jobs.get()) is not None:
        results.put(_attempt(job))
        del job


def _attempt(job: Callable[[], Any]) -> Any:
    try:
        return job()
    except Exception as error:
        return error
