"""How many shards a fit has, where they are cut, and how they share a memory budget."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bigtrace.errors import InputError
from bigtrace.kernels.layout import padded
from bigtrace.memory import format_bytes, parse_memory, resident
from bigtrace.store import Store

# The rank that a fit may reach when no limit is given, if memory allows.
DEFAULT_RANK_MAX = 500
# Columns of the factors that biases take.
BIAS_COLUMNS = 2
# The vector work on a row takes about as long as this many entries.
ROW_COST = 8
# Below this much work for each, threads lose more in handing over than they gain.
LEAST_SHARD_COST = 20_000

# Peak bytes for each element of the long factor: the point, a trial point, the gradient (8 each),
# the diagonal and a float32 copy (4 each), and one more point for a checkpoint or a path.
LONG_BYTES = 40
# For each element of the short factor: a shard's partial sums, and the solver's own arrays.
SHARD_SHORT_BYTES = 20
SOLVER_SHORT_BYTES = 64
# The Lanczos bases, for each index of the short side.
LANCZOS_BYTES = 1600
# Offsets, scales and biases, for each row.
ROW_BYTES = 48
# A shard's chunk in hand and its stream buffers, for each entry of a chunk.
CHUNK_BYTES = 36
# numba's compiler, scipy, and the allocator's slack.
LIBRARY_BYTES = 200_000_000


def shard_bounds(indptr: np.ndarray, shards: int) -> list[int]:
    """Cut the rows into at most this many runs of equal work, none empty."""
    cost = indptr + ROW_COST * np.arange(len(indptr), dtype=np.int64)
    goals = [int(cost[-1]) * k // shards for k in range(shards + 1)]
    return sorted(set(np.searchsorted(cost, goals).tolist()))


def useful_shards(store: Store, most: int) -> int:
    cost = store.entries + ROW_COST * len(store.indptr)
    return max(1, min(most, cost // LEAST_SHARD_COST))


def shard_factor_bytes(rows: int, short: int, width: int) -> int:
    return rows * (ROW_BYTES + LONG_BYTES * width) + short * SHARD_SHORT_BYTES * width


@dataclass(frozen=True)
class Plan:
    """`rooms` are each shard's bytes for factors and entries."""

    bounds: list[int]
    rooms: list[int]
    rank_max: int


def plan_threads(
    store: Store, shards: int, rank_max: int | None, memory: str | int | None, offsets: int
) -> Plan:
    """Divide the whole process's budget. Refuse one that cannot hold the factors."""
    bounds, short = shard_bounds(store.indptr, shards), len(store.short_order)
    sizes = [b - a for a, b in pairwise(bounds)]
    budget = parse_memory(memory)
    chunks = len(sizes) * CHUNK_BYTES * min(store.chunk_length, store.entries)
    fixed = resident() + LIBRARY_BYTES + chunks + LANCZOS_BYTES * short

    def factors(rank: int) -> list[int]:
        return [shard_factor_bytes(rows, short, padded(rank + offsets)) for rows in sizes]

    def needed(rank: int) -> int:
        return fixed + sum(factors(rank)) + SOLVER_SHORT_BYTES * short * padded(rank + offsets)

    rank = largest_rank(needed, budget, short, rank_max)
    spare = (budget - needed(rank)) // len(sizes)
    return Plan(bounds, [own + spare for own in factors(rank)], rank)


def largest_rank(
    needed: Callable[[int], int], budget: int, short: int, rank_max: int | None
) -> int:
    """The rank limit of a fit: the one asked for, or else the most that the budget holds."""
    rank = min(short, DEFAULT_RANK_MAX if rank_max is None else rank_max)
    while rank_max is None and rank > 1 and needed(rank) > budget:
        rank -= 1
    if needed(rank) > budget:
        # With a little over, so that the figure works when it is tried.
        raise InputError(
            f"a memory budget of {format_bytes(budget)} cannot hold the factors at rank {rank}; "
            f"it needs --memory {format_bytes(1.03 * needed(rank))} or more"
            + (", or a smaller --rank-max" if rank > 1 else "")
        )
    return rank
