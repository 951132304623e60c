"""myFM's Bayesian SVD++, with the pattern of the entries on both sides. It has nothing to tune."""

from collections.abc import Callable
from contextlib import redirect_stderr
from io import StringIO

import numpy as np
from scipy import sparse

from benchmarks.peers.ratings import Ratings
from benchmarks.peers.solvers import import_peer

SWEEPS, BURN_IN = 200, 5
# Data with this many entries gets the higher rank.
RANK, LARGE_RANK, LARGE_ENTRIES = 16, 32, 500_000


def rank_for(train: Ratings) -> int:
    return LARGE_RANK if len(train.values) >= LARGE_ENTRIES else RANK


def _features(pattern: sparse.csr_matrix) -> sparse.csr_matrix:
    """Each row's indicator, and its pattern at length 1. An empty last row is any unknown id."""
    lengths = np.sqrt(np.maximum(pattern.getnnz(axis=1), 1))
    known = sparse.hstack([sparse.identity(pattern.shape[0]), sparse.diags(1 / lengths) @ pattern])
    return sparse.vstack([known, sparse.csr_matrix((1, known.shape[1]))], format="csr")


def myfm(train: Ratings, test: Ratings) -> Callable[[], Callable[[], np.ndarray]]:
    """A job that samples on one thread, and returns a function that predicts the test entries."""
    module = import_peer("myfm", "myfm")
    ones = np.ones(len(train.values))
    pattern = sparse.csr_matrix((ones, (train.rows, train.cols)), train.shape)
    sides = _features(pattern), _features(pattern.T.tocsr())

    def blocks(data: Ratings) -> list:
        pairs = zip((data.rows, data.cols), sides, strict=True)
        return [module.RelationBlock(ids % side.shape[0], side) for ids, side in pairs]

    def job() -> Callable[[], np.ndarray]:
        model = module.MyFMRegressor(rank=rank_for(train), random_seed=0)
        with redirect_stderr(StringIO()):
            model.fit(
                None,
                train.values,
                X_rel=blocks(train),
                n_iter=SWEEPS,
                n_kept_samples=SWEEPS - BURN_IN,
                group_shapes=[*train.shape, *train.shape[::-1]],
            )
        return lambda: model.predict(None, X_rel=blocks(test), n_workers=2)

    return job
