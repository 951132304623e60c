"""How many shards a fit has, where they are cut, and how they share a memory budget."""

import ctypes
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigtrace.errors import ClusterError, InputError
from bigtrace.kernels.layout import padded
from bigtrace.memory import format_bytes, parse_memory, resident
from bigtrace.spelling import option
from bigtrace.store import Store

# The rank that a fit may reach when no limit is given, if memory allows.
DEFAULT_RANK_MAX = 500
# Columns of the factors that biases take.
BIAS_COLUMNS = 2
# The vector work on a row takes about as long as this many entries.
ROW_COST = 8
# Below this much work for each, threads lose more in handing over than they gain.
MIN_SHARD_COST = 20_000

# Peak bytes for each element of the long factor. In conjugate gradients they hold the point (8) and
# six vectors (4 each). At the end of a step they hold the point, a trial point and its gradient (8
# each), and its diagonal and the step (4 each). Points that are kept for later wait on disk.
LONG_BYTES = 32
# The preconditioner's coarse space takes this much more, for each element of so many columns.
COARSE_BYTES, COARSE_COLUMNS = 8, 32
# For each element of the short factor: a shard's partial sums, and the solver's own arrays.
SHARD_SHORT_BYTES = 20
SOLVER_SHORT_BYTES = 44
# For each element of a factor with features: its image, and three blocks of a Hessian product.
MAPPED_BYTES = 16
# For each element of the long side's features: the copy that a model keeps. If that side is the
# columns, the model has a basis of the same size too.
LONG_FEATURE_BYTES = 4
# For each feature and each index of the short side: the features and SᵀF, in both precisions.
SHORT_FEATURE_BYTES = 24
# A Lanczos basis and its blocks, for each element of so many columns of the short factor.
LANCZOS_BYTES, LANCZOS_COLUMNS = 50, 32
# Offsets, scales and biases, for each row.
ROW_BYTES = 48
# The solver's own counts and scales, for each row.
SOLVER_ROW_BYTES = 32
# For each element of the long factor, away from the shards: two copies, and two in the making.
GATHERED_BYTES = 32
# For each held-out entry: its indices and value twice, and the predictions of a search's trials.
HELD_BYTES = 300
# Dask pauses a worker at 80% of its limit, and kills it at 95%.
WORKER_SHARE = 0.8
# A shard's chunk in hand and its stream buffers, for each entry of a chunk.
CHUNK_BYTES = 36
# numba's compiler, scipy, and the allocator's slack.
LIBRARY_BYTES = 200_000_000
# A refusal advises this much more than it found, so that the figure works when it is tried.
ADVICE_FACTOR = 1.05


def shard_bounds(indptr: np.ndarray, shards: int, row_cost: int = ROW_COST) -> list[int]:
    """Cut the rows into at most this many runs of equal work, none empty."""
    cost = indptr + row_cost * np.arange(len(indptr), dtype=np.int64)
    goals = [int(cost[-1]) * k // shards for k in range(shards + 1)]
    return sorted(set(np.searchsorted(cost, goals).tolist()))


def useful_shards(store: Store, most: int) -> int:
    cost = store.entries + ROW_COST * len(store.indptr)
    return max(1, min(most, cost // MIN_SHARD_COST))


def shard_factor_bytes(rows: int, short: int, width: int) -> int:
    row = ROW_BYTES + LONG_BYTES * width + COARSE_BYTES * min(width, COARSE_COLUMNS)
    return rows * row + short * SHARD_SHORT_BYTES * width


def solver_short_bytes(short: int, width: int) -> int:
    return short * (LANCZOS_BYTES * min(width, LANCZOS_COLUMNS) + SOLVER_SHORT_BYTES * width)


@dataclass(frozen=True, kw_only=True)
class Extras:
    """What a fit holds beside the factors of its rank: biases, features and held-out entries.

    `row_cost` is a row's dense work in entries. Where no rank limit is given, a budget is refused
    unless it holds `min_rank`.
    """

    row_cost: int = ROW_COST
    min_rank: int = 1
    held_entries: int = 0
    offsets: int = 0
    long_features: int = 0
    short_features: int = 0

    def width(self, rank: int) -> int:
        return padded(rank + self.offsets)

    def shard_bytes(self, rows: int, width: int) -> int:
        """The long side's features on the shards, and the factors that they are mapped to."""
        return rows * (4 * self.long_features + MAPPED_BYTES * width) if self.long_features else 0

    def solver_bytes(self, store: Store, width: int) -> int:
        """What the solver's process holds of all this, beyond what its own shards do."""
        long, short = len(store.indptr), len(store.short_order)
        mapped = MAPPED_BYTES * width if self.long_features or self.short_features else 0
        products = SHORT_FEATURE_BYTES * (self.long_features + self.short_features)
        kept = LONG_FEATURE_BYTES * self.long_features * (1 + store.transposed)
        features = long * kept + short * (products + mapped)
        return features + HELD_BYTES * self.held_entries


class BudgetTooSmall(InputError):
    """The message says how much is needed."""


class WorkerTooSmall(ClusterError):
    """A worker's memory limit cannot hold its share of the factors."""


@dataclass(frozen=True)
class Plan:
    """`rooms` are each shard's bytes for factors and entries."""

    bounds: list[int]
    rooms: list[int]
    rank_max: int


class _Needs:
    """What the shards between these bounds take, apart from the entries that they keep."""

    def __init__(self, store: Store, bounds: list[int]) -> None:
        self._sizes, self._short = [b - a for a, b in pairwise(bounds)], len(store.short_order)
        self.chunks = len(self._sizes) * CHUNK_BYTES * min(store.chunk_length, store.entries)

    def factors(self, width: int) -> list[int]:
        return [shard_factor_bytes(rows, self._short, width) for rows in self._sizes]

    def rooms(self, total: int) -> list[int]:
        """Divide by the factors' sizes, so that all shards can reach the same rank."""
        least, slope = self.factors(0), np.subtract(self.factors(1), self.factors(0))
        shares = (total - sum(least)) * (slope / slope.sum())
        return [own + int(share) for own, share in zip(least, shares, strict=True)]


def _solver_bytes(store: Store, width: int, extras: Extras) -> int:
    short, long = len(store.short_order), len(store.indptr)
    own = solver_short_bytes(short, width) + long * SOLVER_ROW_BYTES
    return own + extras.solver_bytes(store, width)


def plan_threads(
    store: Store, shards: int, rank_max: int | None, memory: str | int | None, extras: Extras
) -> Plan:
    """Divide the whole process's budget. Refuse one that cannot hold the factors."""
    return_freed_memory()
    bounds, budget = shard_bounds(store.indptr, shards, extras.row_cost), parse_memory(memory)
    needs = _Needs(store, bounds)
    fixed = resident() + LIBRARY_BYTES + needs.chunks

    def outside_rooms(width: int) -> int:
        return fixed + _solver_bytes(store, width, extras) + extras.shard_bytes(bounds[-1], width)

    def needed(rank: int) -> int:
        return outside_rooms(extras.width(rank)) + sum(needs.factors(extras.width(rank)))

    rank = largest_rank(needed, budget, len(store.short_order), rank_max, extras.min_rank)
    return Plan(bounds, needs.rooms(budget - outside_rooms(extras.width(rank))), rank)


def solver_bytes(store: Store, replies: int, rank: int, extras: Extras) -> int:
    """What the solver takes away from its shards, with the gathered point and their replies."""
    width, long, short = extras.width(rank), len(store.indptr), len(store.short_order)
    column = GATHERED_BYTES * long + replies * SHARD_SHORT_BYTES * short
    return column * width + _solver_bytes(store, width, extras) + extras.shard_bytes(long, 0)


def client_rank(
    store: Store, workers: int, rank_max: int | None, memory: str | int | None, extras: Extras
) -> int:
    """The rank limit of the process that drives a cluster."""
    return_freed_memory()
    fixed = resident() + LIBRARY_BYTES

    def needed(rank: int) -> int:
        return fixed + solver_bytes(store, workers, rank, extras)

    budget = parse_memory(memory)
    return largest_rank(needed, budget, len(store.short_order), rank_max, extras.min_rank)


class WorkerMemory:
    """A Dask worker's memory `limit`, of which it `used` this much without any fit."""

    def __init__(self, limit: int | None, used: int) -> None:
        self._limit = limit or int(parse_memory(None) / WORKER_SHARE)
        self._fixed, self._features = used + LIBRARY_BYTES, 0

    def rooms(self, store: Store, bounds: list[int], fits: int, reserved: int = 0) -> list[int]:
        """Each shard's room, while this many fits share the worker."""
        needs, own = _Needs(store, bounds), (WORKER_SHARE * self._limit - self._fixed) // fits
        return needs.rooms(
            int(own) - needs.chunks - _store_bytes(store) - self._features - reserved
        )

    def plan(
        self,
        store: Store,
        bounds: list[int],
        rank_max: int | None,
        extras: Extras,
        fits: int,
        solver: Callable[[int], int] = lambda rank: 0,
    ) -> Plan:
        """`solver` gives the bytes of a solver that runs on this worker, at each rank."""
        needs, short = _Needs(store, bounds), len(store.short_order)
        fixed, rows = needs.chunks + _store_bytes(store), bounds[-1] - bounds[0]

        def needed(rank: int) -> int:
            width = extras.width(rank)
            own = fixed + sum(needs.factors(width)) + extras.shard_bytes(rows, width) + solver(rank)
            return int((self._fixed + fits * own) / WORKER_SHARE)

        rank = largest_rank(needed, self._limit, short, rank_max, extras.min_rank, "--memory-limit")
        self._features = extras.shard_bytes(rows, extras.width(rank))
        return Plan(bounds, self.rooms(store, bounds, fits, solver(rank)), rank)


def _store_bytes(store: Store) -> int:
    ids = store.row_map.arrow.nbytes + store.col_map.arrow.nbytes
    sent = 0 if store.location else store.entries * sum(a.itemsize for a in store.chunk(0)[:2])
    # The offsets and counts, and the messages that bring a store in memory.
    return ids + 16 * (store.rows + store.cols) + 2 * sent


def largest_rank(
    needed: Callable[[int], int],
    budget: int,
    short: int,
    rank_max: int | None,
    min_rank: int = 1,
    flag: str | None = None,
) -> int:
    """The rank limit of a fit: the one asked for, or else the most that the budget holds."""
    rank = min(short, DEFAULT_RANK_MAX if rank_max is None else rank_max)
    while rank_max is None and rank > min_rank and needed(rank) > budget:
        rank -= 1
    if needed(rank) > budget:
        size = format_bytes(ADVICE_FACTOR * needed(rank))
        enough = option("memory", size) if flag is None else f"{flag} {size}"
        raise BudgetTooSmall(
            f"a memory budget of {format_bytes(budget)} cannot hold the factors at rank {rank}; "
            f"it needs {enough} or more"
            + (f", or a smaller {option('rank_max')}" if rank > 1 else "")
        )
    return rank


def return_freed_memory() -> None:
    """glibc keeps freed blocks for reuse, and they count as resident until it is asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
