"""A shard's side of a general entrywise loss.

Near a point, any smooth loss is a weighted squared loss on other values: with slope g and
curvature h at score t, it has those of (h/2)(t − (t − g/h))². So the squared loss's kernels serve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigtrace.objectives import checks, passes
from bigtrace.objectives.custom import Loss, call, first_invalid
from bigtrace.objectives.holdout import Holdout
from bigtrace.objectives.passes import Part
from bigtrace.shards.entries import Entries, Piece
from bigtrace.store import Chunk

# Entries at a time, so that numpy's temporaries stay in cache and out of the memory budget.
BLOCK = 1 << 14
# Where a loss is flat, its curvature is raised so that no Newton step is longer than this.
LONGEST_STEP = 1e4
# A point with a steeper slope would overflow float32, and counts as infinitely bad.
STEEPEST = 1e15
# Finite differences are taken at one entry in this many.
STRIDE = 8


@dataclass(frozen=True)
class Scoring:
    """The loss's z is `mean` + `unit` · t for the solver's t. `size` is the loss's usual size."""

    loss: Loss
    mean: float
    unit: float
    slope_unit: float
    weight_unit: float
    size: float


def survey(entries: Entries, loss: Loss) -> tuple[tuple[int, float] | None, np.ndarray]:
    """The place in the store and the value of the first invalid entry, and a few valid values."""
    sample = [np.empty(0)]
    for piece in entries.pieces:
        values = entries.read(piece).values
        if (at := first_invalid(loss, values)) is not None:
            return (piece.start + at, float(values[at])), sample[0]
        sample.append(np.r_[values.min(), values.max(), values[:: len(values) // 32 + 1]])
    return None, np.concatenate(sample)


def total_slope(entries: Entries, holdout: Holdout | None, loss: Loss, score: float) -> float:
    """The loss's derivative if every training entry had this score."""
    total = 0.0
    for piece in entries.pieces:
        for _, y, w in _blocks(_training(entries, holdout, piece)):
            with np.errstate(all="ignore"):
                total += float(w @ call(loss, "derivatives", np.full(len(y), score), y)[0])
    return total


def gradient(
    part: Part, scoring: Scoring, P: np.ndarray, Q: np.ndarray, GP: np.ndarray, DP: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As for the squared loss, but the sums are f, the squares of S's round-off, and ‖S‖²."""
    working: Any = _Working(part, scoring, P, Q)
    terms = replace(part.terms, shift=(0.0, 1.0, 1.0), holdout=None)
    sums, GQ, DQ = passes.gradient(replace(part, entries=working, terms=terms), P, Q, GP, DP)
    return np.array([working.value, working.noise, sums[2]]), GQ, DQ


class _Working:
    """Entries that read as the squared loss with the true one's derivatives at P Qᵀ."""

    def __init__(self, part: Part, scoring: Scoring, P: np.ndarray, Q: np.ndarray) -> None:
        self._part, self._scoring, self._factors = part, scoring, (P, Q)
        self.value = self.noise = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._part.entries, name)

    def read(self, piece: Piece) -> Chunk:
        s, chunk = self._scoring, _training(self._part.entries, self._part.terms.holdout, piece)
        scores, weights = passes.predict(self._part, piece, *self._factors), np.empty(len(piece))
        for span, y, w in _blocks(chunk):
            t, w = scores[span], w / s.weight_unit
            z = s.mean + s.unit * t
            value, (g, h) = call(s.loss, "value", z, y), call(s.loss, "derivatives", z, y)
            with np.errstate(all="ignore"):
                g, h = g / s.slope_unit, h * (s.unit / s.slope_unit)
                h = np.fmax(h, np.maximum(np.abs(g) / LONGEST_STEP, np.finfo(float).tiny))
                if not (sound := np.isfinite(value + h) & (np.abs(g) < STEEPEST)).all():
                    self.value += np.inf if w[~sound].any() else 0.0
                    value, g, h = (np.where(sound, a, b) for a, b in ((value, 0), (g, 0), (h, 1)))
                self.value += float((w * value).sum()) / (s.unit * s.slope_unit)
                self.noise += float(np.square(w * (np.abs(g) + h * np.abs(t))).sum())
                weights[span] = w * h / 2
                t -= g / h
        scores.flags.writeable = weights.flags.writeable = False
        return Chunk(chunk.indices, scores, weights)


def conjugate(part: Part, s: Scoring, P: np.ndarray, Q: np.ndarray, shrink: float) -> float:
    """Σ w (ℓ*(m) − mean · m) for m = shrink · ℓ′(z), with the loss tested at these very scores."""
    total = 0.0
    for piece in part.entries.pieces:
        scores = passes.predict(part, piece, P, Q)
        for span, y, w in _blocks(_training(part.entries, part.terms.holdout, piece)):
            z = s.mean + s.unit * scores[span]
            if not w.all():
                z, y, w = z[w > 0], y[w > 0], w[w > 0]
            if len(z):
                checks.check_derivatives(s.loss, z[::STRIDE], y[::STRIDE], s.size, bends=False)
                m, values = checks.checked_conjugate(s.loss, z, y, shrink, s.size)
                total += float((w * (values - s.mean * m)).sum())
    return total / (s.unit * s.slope_unit * s.weight_unit)


def _training(entries: Entries, holdout: Holdout | None, piece: Piece) -> Chunk:
    chunk = entries.read(piece)
    if holdout is None:
        return chunk
    return chunk._replace(weights=holdout.training_weights(piece.start, piece.stop, chunk.weights))


def _blocks(chunk: Chunk) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    for start in range(0, len(chunk.values), BLOCK):
        span = slice(start, start + BLOCK)
        y = chunk.values[span].astype(float)
        yield (
            span,
            y,
            np.ones(len(y)) if chunk.weights is None else chunk.weights[span].astype(float),
        )
