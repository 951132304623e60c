"""One pass over a regression's observations, within a memory budget."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.fitting.options import Options
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.observations import Names, Side, paired
from bigtrace.memory import format_bytes, parse_memory, resident
from bigtrace.objectives.completion import LARGEST_VALUE
from bigtrace.objectives.summary import Summary
from bigtrace.progress import Progress, reporting
from bigtrace.shards.blas import one_blas_thread
from bigtrace.shards.plan import LIBRARY_BYTES
from bigtrace.spelling import option
from bigtrace.store.budget import MIN_WORKING_BYTES

# One observation at random in each run of this many is held out, so that sorted data is fair.
HELD_OUT_OF = 5
# The draws repeat after this many runs: a prime, so as not to fall in step with the data.
RUNS = 10_007
FEW = 10
# At the SVD's peak, the copies of a summary's rows of X, of Y, and of a square of its height.
X_COPIES, Y_COPIES, SQUARE_COPIES = 5, 6, 5


@dataclass
class Observations:
    """`held` judges λ. With `returns`, it is training data that goes back in for the last fit."""

    training: Summary
    held: Summary | None
    returns: bool
    x_names: Names
    y_names: Names
    identity: dict[str, str | None]

    @property
    def count(self) -> int:
        return self.training.count + (self.held.count if self.held and self.returns else 0)


def read_observations(
    X: Any,
    Y: Any,
    validation: Any,
    reading: ReadOptions,
    options: Options,
    *,
    intercept: bool,
    choosing: bool,
    progress: bool | Progress,
) -> Observations:
    """When `choosing` λ without `validation`, a share of the rows is held out."""
    if validation is not None and not (
        isinstance(validation, tuple | list) and len(validation) == 2
    ):
        raise InputError("validation must be a pair (X, Y)")
    budget = parse_memory(options.memory)
    sides = Side("X", X, reading, budget), Side("Y", Y, reading, budget)
    training, held = (Summary(sides[0].width, sides[1].width, intercept) for _ in range(2))
    returns, others = choosing and validation is None, []
    for name, source, side in zip("XY", validation or (), sides, strict=False):
        others.append(Side(f"validation {name}", source, reading, budget))
        others[-1].match(side.width, side.names, side.title)
    draws = np.random.default_rng(options.seed).integers(HELD_OUT_OF, size=RUNS)
    # On a busy machine, BLAS threads wait for each other far longer than a block takes.
    with reporting(progress) as report, one_blas_thread():
        reader, identity = _Reader(budget, report), dict.fromkeys(("data", "validation"))
        for x, y in reader.blocks(*others) if others else ():
            held.add(x, y)
        identity["validation"] = reader.fingerprint
        for x, y in reader.blocks(*sides):
            if returns:
                run, place = np.divmod(training.count + held.count + np.arange(len(x)), HELD_OUT_OF)
                out = draws[run % RUNS] == place
                held.add(x[out], y[out])
                x, y = x[~out], y[~out]
            training.add(x, y)
        identity["data"] = reader.fingerprint
    names = sides[0].names, sides[1].names
    data = Observations(training, held if held.count else None, returns, *names, identity)
    if returns and data.count < HELD_OUT_OF:
        raise InputError(
            f"λ cannot be chosen from fewer than {HELD_OUT_OF} observations; "
            f"give it with {option('lam')}"
        )
    if choosing and held.count < FEW:
        warn(f"λ is chosen on only {held.count} held-out observations, so trust it little")
    return data


class _Reader:
    """Passes blocks on, while it checks their size and that of the summary they will make."""

    def __init__(self, budget: int, report: Progress) -> None:
        self._budget, self._report = budget, report
        self.fingerprint: str | None = None

    def blocks(self, X: Side, Y: Side) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        q, k, count, before = X.width, Y.width, 0, resident()
        digests, largest = [hashlib.sha256(b"%d" % width) for width in (q, k)], [0.0, 0.0]

        def needed() -> int:
            height = min(count, q)
            numbers = height * (X_COPIES * q + Y_COPIES * k + SQUARE_COPIES * height)
            return before + LIBRARY_BYTES + MIN_WORKING_BYTES + 8 * numbers

        for pair in paired(X, Y):
            count += len(pair[0])
            self._report(f"reading: {count:,} observations")
            if needed() > self._budget:
                # Only counting goes on, so that the refusal can name a budget that works.
                if count >= q:
                    break
                continue
            for at, (side, values) in enumerate(zip((X, Y), pair, strict=True)):
                digests[at].update(np.ascontiguousarray(values).data)
                largest[at] = max(largest[at], values.max(), -values.min())
                if largest[at] > LARGEST_VALUE:
                    raise _rescale(side, largest[at])
            yield pair
        if needed() > self._budget:
            raise InputError(
                f"a memory budget of {format_bytes(self._budget)} is too small for "
                f"{q:,} predictors and {k:,} responses; "
                f"it needs {option('memory', format_bytes(1.03 * needed()))} or more"
            )
        for side, size in zip((X, Y), largest, strict=True):
            if 0 < size < 1 / LARGEST_VALUE:
                raise _rescale(side, size)
        self.fingerprint = hashlib.sha256(digests[0].digest() + digests[1].digest()).hexdigest()


def _rescale(side: Side, size: float) -> InputError:
    return InputError(f"{side.title} reaches {size:g}, too far from 1 to square; rescale it")
