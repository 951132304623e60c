"""The exact top N of many dot products: screened in float32, decided in float64."""

from collections.abc import Sequence

import numpy as np

# Scores in one block: 32 MB of float32, and enough rows for the matrix product to run at speed.
BLOCK_SCORES = 2**23
# Only the best groups of this many scores are searched, which is 5 times faster than all of them.
GROUP = 16
# Extra candidates, so that rounding in float32 rarely leaves the cut in doubt.
SPARE = 4


class Ranker:
    """Ranks `items` (m×p) for queries. Ties go to the higher `counts`, then the lower position."""

    def __init__(self, items: np.ndarray, counts: np.ndarray) -> None:
        self._items, self._counts = items, counts
        size, width = items.shape
        self._scale = float(np.linalg.norm(items, axis=1).max()) or 1.0
        self._rough = np.zeros((width, -(-size // GROUP) * GROUP), np.float32)
        self._rough[:, :size] = (items / self._scale).T
        # Bounds the rounding in a float32 dot product of two vectors no longer than 1.
        self._rounding = (width + 3) * float(np.finfo(np.float32).eps)

    def block_rows(self, top: int) -> int:
        """How many queries to pass to `top` at a time."""
        size, width = self._items.shape
        return max(BLOCK_SCORES // (size + 2 * (width + GROUP) * min(top + SPARE, size)), 1)

    def top(
        self,
        queries: np.ndarray,
        top: int,
        excluded: Sequence[np.ndarray],
        allowed: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return positions and scores, best first. Where a query runs out, the score is −inf.

        `excluded` has positions to leave out for each query, and `allowed` is a mask for them all.
        """
        size = len(self._items)
        top, keep = min(top, size), min(top + SPARE, size)
        lengths = np.sqrt(np.einsum("ip,ip->i", queries, queries))[:, None]
        lengths[lengths == 0] = 1
        rough = (queries / lengths).astype(np.float32) @ self._rough
        rough[:, size:] = -np.inf
        if allowed is not None:
            rough[:, :size] += np.where(allowed, 0, -np.inf).astype(np.float32)
        for scores, positions in zip(rough, excluded, strict=False):
            scores[positions] = -np.inf

        each = np.arange(len(queries))[:, None]
        candidates = _largest(rough, keep)
        screened = rough[each, candidates]
        candidates = np.minimum(candidates, size - 1)
        exact = np.einsum("ikp,ip->ik", self._items[candidates], queries)
        exact[screened == -np.inf] = -np.inf
        order = np.lexsort((candidates, -self._counts[candidates], -exact))[:, :top]
        best, scores = candidates[each, order], exact[each, order]

        if keep < size:
            ceiling = (screened.min(axis=1) + self._rounding) * lengths[:, 0] * self._scale
            for k in np.flatnonzero((scores[:, -1] <= ceiling) & (ceiling > -np.inf)):
                best[k], scores[k] = self._exact(queries[k], rough[k, :size] == -np.inf, top)
        return best, scores

    def _exact(
        self, query: np.ndarray, excluded: np.ndarray, top: int
    ) -> tuple[np.ndarray, np.ndarray]:
        scores = np.einsum("kp,p->k", self._items, query)
        scores[excluded] = -np.inf
        leaders = np.flatnonzero(scores >= np.partition(scores, -top)[-top])
        best = leaders[np.lexsort((-self._counts[leaders], -scores[leaders]))[:top]]
        return best, scores[best]


def _largest(scores: np.ndarray, keep: int) -> np.ndarray:
    """Positions of the `keep` largest scores of each row, in no order."""
    rows, groups = len(scores), scores.shape[1] // GROUP
    if groups <= 2 * keep:
        return scores.argpartition(-keep)[:, -keep:]
    each = np.arange(rows)[:, None]
    leaders = scores.reshape(rows, GROUP, groups).max(axis=1).argpartition(-keep)[:, -keep:]
    members = (leaders[:, :, None] + np.arange(GROUP) * groups).reshape(rows, -1)
    return members[each, scores[each, members].argpartition(-keep)[:, -keep:]]
