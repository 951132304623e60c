"""Our implementations of the paper's rivals that threshold singular values.

They follow the paper's account of each method, and are not their authors' codes. Each takes an
instance, λ and `record(X, residuals)`, which it calls at every iterate until that raises.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from benchmarks.paper.setting import Instance, LowRank

Record = Callable[[LowRank, np.ndarray], None]

# Vectors beyond the rank that the partial SVD follows, and its rounds at each call.
SPARE, ROUNDS = 5, 2
# The paper gives Soft-Impute this many singular values.
SOFT_IMPUTE_RANK = 20
# FPCA's step, just under its limit of 2; its fall in λ; and the share of σ₁ that it truncates at.
FPCA_STEP, FPCA_FALL, FPCA_CUT = 1.9, 0.25, 1e-2
# FPCA moves to its next λ when an iteration gains less than this share of the training error.
FPCA_STALL = 1e-2
# APGL's fall in λ, the factor of its line search, and the gap in the spectrum that it truncates at.
APGL_FALL, APGL_SEARCH, APGL_GAP = 0.7, 0.8, 5.0
# Bounds the cost of one line search, so that the time cap holds.
APGL_RANK = 30


class Shrinker:
    """Thresholds the singular values of low rank + sparse.

    The partial SVD is a block power method that starts from the last call's vectors, so it is
    cheap, and becomes exact as the iterates settle. Iterates of nearly full rank need `dense`.
    """

    def __init__(self, instance: Instance, most: int | None = None, dense: bool = False) -> None:
        self._most, self._dense = most or min(instance.shape), dense
        self._random = np.random.default_rng(0)
        self._basis = np.empty((instance.shape[1], 0))

    def __call__(self, X: LowRank, S: sparse.csr_array, level: float) -> LowRank:
        """The result's right factor is orthonormal."""
        if self._dense:
            U, s, Vt = np.linalg.svd(X.left @ X.right.T + S.toarray(), full_matrices=False)
        else:
            U, s, Vt = self._partial(X, S)
        rank = min(np.count_nonzero(s > level), self._most)
        self._basis = Vt[: rank + 1].T
        return LowRank(U[:, :rank] * (s[:rank] - level), Vt[:rank].T)

    def keep(self, X: LowRank, rank: int) -> LowRank:
        """Truncate the last result."""
        self._basis = self._basis[:, : rank + 1]
        return LowRank(X.left[:, :rank], X.right[:, :rank])

    def _partial(self, X: LowRank, S: sparse.csr_array) -> tuple[np.ndarray, ...]:
        block = np.hstack([self._basis, self._random.standard_normal((S.shape[1], SPARE))])
        for _ in range(ROUNDS):
            U = np.linalg.qr(X.left @ (X.right.T @ block) + S @ block)[0]
            block = X.right @ (X.left.T @ U) + S.T @ U
        V, s, Wt = np.linalg.svd(block, full_matrices=False)
        return U @ Wt.T, s, V.T


def _zero(instance: Instance) -> tuple[LowRank, np.ndarray]:
    return LowRank(*(np.empty((size, 0)) for size in instance.shape)), -instance.observed.data


def _lam_max(instance: Instance) -> float:
    start = np.ones(min(instance.shape))
    return 2 * svds(instance.observed, 1, tol=1e-2, v0=start, return_singular_vectors=False)[0]


def _fixed_point(
    instance: Instance, lam: float, record: Record, step: float, shrink: Shrinker
) -> None:
    X, residuals = _zero(instance)
    while True:
        X = shrink(X, instance.spread(-step * residuals), step * lam / 2)
        record(X, residuals := instance.residuals(X))


def soft_impute(instance: Instance, lam: float, record: Record) -> None:
    """Mazumder, Hastie and Tibshirani (2010)."""
    _fixed_point(instance, lam, record, 1.0, Shrinker(instance, SOFT_IMPUTE_RANK))


def plain_fpca(instance: Instance, lam: float, record: Record) -> None:
    """FPCA without continuation or truncation."""
    _fixed_point(instance, lam, record, FPCA_STEP, Shrinker(instance, dense=True))


def fpca(instance: Instance, lam: float, record: Record) -> None:
    """Ma, Goldfarb and Chen (2011): fixed-point steps with continuation and truncation."""
    (X, residuals), shrink = _zero(instance), Shrinker(instance)
    stage = FPCA_FALL * _lam_max(instance)
    while True:
        before = residuals @ residuals
        X = shrink(X, instance.spread(-FPCA_STEP * residuals), FPCA_STEP * max(stage, lam) / 2)
        s = np.linalg.norm(X.left, axis=0)
        X = shrink.keep(X, np.count_nonzero(s > FPCA_CUT * s.max(initial=0)))
        record(X, residuals := instance.residuals(X))
        if residuals @ residuals > (1 - FPCA_STALL) * before:
            stage *= FPCA_FALL


def svt(instance: Instance, lam: float, record: Record) -> None:
    """Cai, Candès and Shen (2010), which interpolates the data and so takes no λ."""
    (nothing, _), shrink = _zero(instance), Shrinker(instance)
    level, step = 5 * np.sqrt(np.prod(instance.shape)), 1.2 / instance.share
    # Skip the first iterations, which would all give zero.
    dual = np.ceil(2 * level / (step * _lam_max(instance))) * step * instance.observed.data
    while True:
        X = shrink(nothing, instance.spread(dual), level)
        record(X, residuals := instance.residuals(X))
        dual -= step * residuals


def apg(instance: Instance, lam: float, record: Record, heuristics: bool = False) -> None:
    """Toh and Yun (2010): accelerated proximal gradient."""
    (X, residuals), shrink = (
        _zero(instance),
        Shrinker(instance, APGL_RANK if heuristics else None, not heuristics),
    )
    previous, earlier, t, momentum = X, residuals, 1.0, 0.0
    stage, step = (_lam_max(instance), 1 / instance.share) if heuristics else (lam, 1.0)
    while True:
        # If λ falls while the rank is changing, the gap can close and the rank run away.
        if X.left.shape == previous.left.shape:
            stage = max(APGL_FALL * stage, lam)
        Z = LowRank((1 + momentum) * X.left, X.right).plus(-momentum, previous)
        slope = residuals + momentum * (residuals - earlier)
        previous, earlier = X, residuals
        while True:
            X = shrink(Z, instance.spread(-step * slope), step * stage / 2)
            X = shrink.keep(X, _before_gap(X)) if heuristics else X
            residuals = instance.residuals(X)
            if step <= 1 or step * np.sum((residuals - slope) ** 2) <= X.plus(-1, Z).norm() ** 2:
                break
            step = max(APGL_SEARCH * step, 1.0)
        record(X, residuals)
        if heuristics and residuals @ residuals > earlier @ earlier:
            t = 1.0
        following = (1 + np.sqrt(1 + 4 * t * t)) / 2
        t, momentum = following, (t - 1) / following


def apgl(instance: Instance, lam: float, record: Record) -> None:
    """APG with continuation, truncation and a line search. Restarts of the momentum are ours."""
    apg(instance, lam, record, heuristics=True)


def _before_gap(X: LowRank) -> int:
    s = np.linalg.norm(X.left, axis=0)
    gaps = np.flatnonzero(s[:-1] > APGL_GAP * s[1:])
    return gaps[0] + 1 if len(gaps) else len(s)
