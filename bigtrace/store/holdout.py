"""Choosing the entries to hold out, in a few passes over their spool.

Each entry has a 64-bit key: its time, or a seeded hash of its pair. Those with the highest keys are
held out, either among all entries or within each row.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from bigtrace.progress import Progress
from bigtrace.store.budget import SORT_BYTES, Budget
from bigtrace.store.gather import Gathered
from bigtrace.store.sorting import bucket_bounds
from bigtrace.store.spool import Block, Scratch, Spool, join, regroup

# Ids written out as text take many times the room of their codes.
BLOCK_LENGTH = 1 << 17
# The cut is found this many bits at a time, by counting.
DIGIT_BITS = 16

# From a block of spooled entries to the key of each, or to whether each is held out.
Keys = Callable[[Block], np.ndarray]
Mask = Callable[[Block], np.ndarray]


def blocks(data: Gathered) -> Iterator[Block]:
    return map(join, regroup(data.spool, BLOCK_LENGTH))


def pair_keys(data: Gathered, seed: int) -> Keys:
    """A hash in which each step can be undone, so that distinct pairs never tie."""
    start, *factors = np.random.SeedSequence(seed).generate_state(4, np.uint64) | np.uint64(1)

    def keys(block: Block) -> np.ndarray:
        cells = data.rows.position.take(block[0]).astype(np.int64) << 32
        mixed = (cells | data.cols.position.take(block[1])).view(np.uint64) + start
        for factor in factors:
            mixed ^= mixed >> np.uint64(31)
            mixed *= factor
        return mixed

    return keys


def time_keys(block: Block) -> np.ndarray:
    """Flipping the sign bit keeps the order of signed times."""
    return block[-1].view(np.uint64) ^ np.uint64(1 << 63)


def overall(data: Gathered, keys: Keys, share: float, report: Progress) -> Mask | None:
    """Cut where the count is nearest to the share. None if either part would be empty."""
    total = data.spool.length
    wanted = min(max(round(share * total), 1), total - 1)
    key = above = equal = 0
    digits = 1 << DIGIT_BITS
    for shift in range(64 - DIGIT_BITS, -1, -DIGIT_BITS):
        report(f"choosing {wanted:,} entries to hold out")
        counts = np.zeros(digits, np.int64)
        for block in blocks(data):
            leading = (keys(block) >> np.uint64(shift)) - np.uint64(key * digits)
            counts += np.bincount(leading[leading < digits].view(np.int64), minlength=digits)
        from_top = above + np.cumsum(counts[::-1])[::-1]
        digit = int(np.flatnonzero(from_top >= max(wanted, 1))[-1])
        key, equal = key * digits + digit, int(counts[digit])
        above = int(from_top[digit]) - equal
    choices = [(above + equal, key), (above, key + 1)]
    usable = [(abs(held - wanted), cut) for held, cut in choices if 0 < held < total]
    if not usable:
        return None
    cut = np.uint64(min(usable)[1])
    return lambda block: keys(block) >= cut


def within_rows(
    data: Gathered,
    keys: Keys,
    ties: Keys,
    quota: Callable[[np.ndarray], np.ndarray],
    scratch: Scratch,
    budget: Budget,
    report: Progress,
) -> Mask | None:
    """Hold out `quota(n)` of a row's n distinct (key, tie) pairs, but never all of them.

    Ratings often share a second, so `ties` orders those of one key. The entries are dealt into
    buckets of whole rows, and each bucket is sorted in memory. None if no row can spare an entry.
    """
    report("choosing the entries to hold out of each row")
    counts, position = data.rows.counts, data.rows.position
    budget.require(SORT_BYTES * int(counts.max()), "sort the longest row")
    bounds = bucket_bounds(counts, budget.block_length(data.spool.length, data.room))
    buckets = [Spool(scratch) for _ in bounds[1:]]
    for block in blocks(data):
        rows = position.take(block[0])
        order = np.argsort(rows)
        columns = rows[order], keys(block)[order], ties(block)[order]
        cuts = np.searchsorted(columns[0], bounds)
        for bucket, (start, stop) in zip(buckets, pairwise(cuts), strict=True):
            if stop > start:
                bucket.append(tuple(column[start:stop] for column in columns))

    # The highest (key, tie) that each row keeps for training.
    last_key, last_tie = np.zeros((2, len(counts)), np.uint64)
    any_held = False
    for bucket in filter(lambda bucket: bucket.length, buckets):
        block = join(list(bucket.drain()))
        order = np.lexsort(block[::-1])
        block = tuple(column[order] for column in block)
        distinct = np.r_[True, np.any([c[1:] != c[:-1] for c in block], axis=0)]
        rows, key, tie = (column[distinct] for column in block)
        present, starts, sizes = np.unique(rows, return_index=True, return_counts=True)
        held = np.minimum(quota(sizes), sizes - 1)
        last = starts + sizes - held - 1
        last_key[present], last_tie[present] = key[last], tie[last]
        any_held = any_held or bool(held.any())

    def is_held(block: Block) -> np.ndarray:
        rows, key = position.take(block[0]), keys(block)
        return (key > last_key[rows]) | ((key == last_key[rows]) & (ties(block) > last_tie[rows]))

    return is_held if any_held else None
