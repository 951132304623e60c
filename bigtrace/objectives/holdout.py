"""A seeded share of a store's entries, left out of a fit without a copy of the store."""

from dataclasses import dataclass

import numpy as np

from bigtrace.kernels.sampling import draw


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
