"""A seeded share of a store's entries, left out of a fit without a copy of the store."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from bigtrace.kernels.sampling import draw
from bigtrace.shards.base import Shards
from bigtrace.shards.entries import Entries
from bigtrace.store import Store

# The share held out, which is larger for small data and smaller once it has a million entries.
SHARE, SMALL_SHARE, MIN_SHARE = 0.1, 0.2, 0.01
SMALL_ENTRIES, ENOUGH_HELD_ENTRIES = 2000, 1_000_000


def holdout_share(entries: int) -> float:
    """The fraction of this many entries that a search holds out."""
    if entries < SMALL_ENTRIES:
        return SMALL_SHARE
    return max(min(SHARE, ENOUGH_HELD_ENTRIES / entries), MIN_SHARE)


@dataclass(frozen=True)
class Holdout:
    """Whether an entry is held out depends only on the seed and on its place in the store."""

    share: float
    seed: int

    def mask(self, start: int, stop: int) -> np.ndarray:
        held = np.empty(stop - start, bool)
        draw(np.uint64(self.seed % 2**64), start, self.share, held)
        return held

    def training_weights(self, start: int, stop: int, weights: np.ndarray | None) -> np.ndarray:
        kept = ~self.mask(start, stop)
        weights = kept.astype(np.float32) if weights is None else weights * kept
        weights.flags.writeable = False
        return weights


@dataclass(frozen=True, kw_only=True, eq=False)
class HeldEntries:
    """Held-out entries in the store's order. `long` and `short` are indices as the kernels see
    them, and `weights` are ones for a store that has none."""

    long: np.ndarray
    short: np.ndarray
    values: np.ndarray
    weights: np.ndarray


# Each shard's held-out entries, under the holdout that they were last asked for.
_HELD: WeakKeyDictionary[Entries, tuple[Holdout, HeldEntries]] = WeakKeyDictionary()


def held_entries(entries: Entries, holdout: Holdout) -> HeldEntries:
    """One shard's held-out entries, with `long` counted from the shard's first row."""
    if entries in _HELD and _HELD[entries][0] == holdout:
        return _HELD[entries][1]
    parts = [(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0), np.empty(0))]
    for piece in entries.pieces:
        held = np.flatnonzero(holdout.mask(piece.start, piece.stop))
        indices, values, weights = entries.read(piece)
        rows = piece.rows.start + np.searchsorted(piece.indptr, held, "right") - 1
        own = np.ones(len(held)) if weights is None else weights[held]
        parts.append((rows, indices[held], values[held], own))
    long, short, values, weights = map(np.concatenate, zip(*parts, strict=True))
    _HELD[entries] = holdout, HeldEntries(long=long, short=short, values=values, weights=weights)
    return _HELD[entries][1]


def gather_held_entries(shards: Shards, holdout: Holdout) -> HeldEntries:
    """All the held-out entries, in this process."""
    parts = shards.collect(held_entries, shards.data, holdout)
    long = [part.long + first for part, first in zip(parts, shards.bounds, strict=False)]
    rest = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("short", "values", "weights")
    }
    return HeldEntries(long=np.concatenate(long), **rest)


def training_counts(store: Store, held: HeldEntries | None) -> tuple[np.ndarray, np.ndarray]:
    """The number of entries that are not held out, for each long and each short index."""
    long = np.diff(store.indptr)
    short = (store.row_counts if store.transposed else store.col_counts)[store.short_order]
    if held is None:
        return long, short
    return (
        long - np.bincount(held.long, minlength=len(long)),
        short - np.bincount(held.short, minlength=len(short)),
    )
