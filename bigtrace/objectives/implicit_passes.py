"""A shard's side of the implicit objective: the sparse passes, plus the term of all cells.

That term is α tr(A B), with the Gram matrices A = Pᵀ diag(r²) P and B = Qᵀ diag(c²) Q. Its formulas
are the same on both sides. A shard applies them to its own rows of P and to a slice of Q's rows, so
no dense product is left to the solver's thread. Gram matrices that arrive here include the factor
2α.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from bigtrace.kernels import layout
from bigtrace.kernels.dense import BLOCK_ROWS, transposed_product
from bigtrace.kernels.sparse_plus_low_rank import normal_product
from bigtrace.objectives import passes
from bigtrace.objectives.confidence import Confidence
from bigtrace.shards.entries import Entries, Piece
from bigtrace.store import Chunk

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Rows:
    """A run of one factor's rows. `squares` has r² or c² for all the rows of the arrays passed."""

    span: range
    squares: np.ndarray

    def blocks(self, dtype: Any) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of rows that stay in cache, each with its `squares` as a column."""
        for start in self.span[::BLOCK_ROWS]:
            rows = slice(start, min(start + BLOCK_ROWS, self.span.stop))
            yield rows, self.squares[rows, None].astype(dtype, copy=False)

    def gram(self, X: np.ndarray) -> np.ndarray:
        """Xᵀ diag(squares) X."""
        total = np.zeros((X.shape[1],) * 2)
        for rows, squares in self.blocks(float):
            scaled = X[rows] * np.sqrt(squares)
            total += scaled.T @ scaled
        return total

    def gram_change(self, X: np.ndarray, dX: np.ndarray) -> np.ndarray:
        """The derivative of `gram` along dX, in float32."""
        total = np.zeros((X.shape[1],) * 2, np.float32)
        for rows, squares in self.blocks(np.float32):
            total += X[rows].T @ (dX[rows] * squares)
        return total + total.T

    def add_gradient(self, X: np.ndarray, other: np.ndarray, G: np.ndarray, D: np.ndarray) -> None:
        """Given the other side's Gram matrix, add to the gradient G and the Hessian's diagonal."""
        diagonal = other.diagonal().astype(np.float32)
        for rows, squares in self.blocks(float):
            product = X[rows] @ other
            product *= squares
            G[rows] += product
            D[rows] += squares.astype(np.float32) * diagonal

    def add_hessian(self, X: np.ndarray, dX: np.ndarray, other: Pair, H: np.ndarray) -> None:
        """H += diag(squares) (dX B + X dB), where `other` is (B, dB)."""
        for rows, squares in self.blocks(np.float32):
            product = dX[rows] @ other[0]
            product += X[rows] @ other[1]
            product *= squares
            H[rows] += product


@dataclass
class Part:
    """The sparse term's part, this shard's rows of both factors, and what one round leaves for the
    next: the short factor or direction that it was sent, and the Gram matrices in float32."""

    sparse: passes.Part
    confidence: Confidence
    long: Rows
    short: Rows
    sent: np.ndarray | None = None
    grams: Pair | None = None


def open_part(
    sparse: passes.Part, confidence: Confidence, short_scale: np.ndarray, bounds: list[int]
) -> Part:
    """`bounds` are those of all the shards, which divide the short side evenly among them."""
    count, size = len(bounds) - 1, len(short_scale)
    index = bounds.index(sparse.entries.first)
    short = Rows(range(size * index // count, size * (index + 1) // count), short_scale**2)
    return Part(sparse, confidence, Rows(range(sparse.entries.rows), sparse.row_scale**2), short)


class _Clicks:
    """A view of a shard's entries in which each has the value 1, and its confidence as a weight."""

    def __init__(self, entries: Entries, confidence: Confidence, uniform: bool) -> None:
        self._entries, self._confidence, self._uniform = entries, confidence, uniform

    def __getattr__(self, name: str) -> Any:
        return getattr(self._entries, name)

    def read(self, piece: Piece) -> Chunk:
        indices, values, weights = self._entries.read(piece)
        if not self._uniform:
            confidences = self._confidence.weights(values)
            weights = confidences if weights is None else confidences * weights
            weights.flags.writeable = False
        ones = np.ones(len(values), np.float32)
        ones.flags.writeable = False
        return Chunk(indices, ones, weights)


def log_sums(entries: Entries) -> np.ndarray:
    """The sum of the logarithms of the positive values, and their number."""
    total = np.zeros(2)
    for piece in entries.pieces:
        values = entries.read(piece).values
        logs = np.log(values[values > 0], dtype=float)
        total += logs.sum(), len(logs)
    return total


def grams(part: Part, P: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This shard's shares of A and B, and of the squared Frobenius norms of r² P and c² Q."""
    norms = np.zeros(2)
    for side, (own, X) in enumerate(((part.long, P), (part.short, Q))):
        rows = slice(own.span.start, own.span.stop)
        norms[side] = np.einsum("ik,ik->i", X[rows], X[rows]) @ own.squares[rows] ** 2
    return part.long.gram(P), part.short.gram(Q), norms


def gradient(
    part: Part, uniform: bool, both: Pair, P: np.ndarray, Q: np.ndarray, *long: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Like `passes.gradient`, whose GP and DP are `long`. The sums leave out the dense term."""
    clicks = cast(Entries, _Clicks(part.sparse.entries, part.confidence, uniform))
    sums, GQ, DQ = passes.gradient(replace(part.sparse, entries=clicks), P, Q, *long)
    A, B = both
    part.long.add_gradient(P, B, *long)
    part.short.add_gradient(Q, A, GQ, DQ)
    part.grams = A.astype(np.float32), B.astype(np.float32)
    return sums, GQ, DQ


def gram_changes(part: Part, dP: np.ndarray, dQ: np.ndarray) -> Pair:
    """This shard's shares of dA and dB. It keeps dQ, so that `hessian` need not be sent it."""
    P, Q = _factors(part)
    part.sent = dQ
    return part.long.gram_change(P, dP), part.short.gram_change(Q, dQ)


def hessian(part: Part, dP: np.ndarray, dA: np.ndarray, dB: np.ndarray, HP: np.ndarray) -> Any:
    """Add the Hessian's product with (dP, dQ) to HP, and return this shard's share of HQ."""
    (P, Q), dQ, part.sent = _factors(part), part.sent, None
    assert dQ is not None and part.grams is not None
    HQ = passes.hessian(part.sparse, dP, dQ, HP)
    part.long.add_hessian(P, dP, (part.grams[1], dB), HP)
    part.short.add_hessian(Q, dQ, (part.grams[0], dA), HQ)
    return HQ


def matmat(part: Part, block: np.ndarray, core: np.ndarray) -> np.ndarray:
    """This shard's rows of S times a block, given core = 2α Qᵀ diag(c²) block."""
    out, P = passes.matmat(part.sparse, block), _factors(part)[0]
    for rows, squares in part.long.blocks(np.float32):
        out[rows] += squares * (P[rows] @ core)
    return out


def rmatmat(part: Part, block: np.ndarray) -> Pair:
    """This shard's shares of the sparse term's Sᵀ block, and of Pᵀ diag(r²) block."""
    scaled = block * part.long.squares[:, None].astype(block.dtype)
    core = transposed_product(_factors(part)[0], scaled, block.dtype)
    return passes.rmatmat(part.sparse, block), core


def normal_matmat(part: Part, block: np.ndarray, core: np.ndarray) -> Pair:
    """`rmatmat` of `matmat`, for a float32 block or a float64 vector."""
    if block.ndim == 2:
        return rmatmat(part, matmat(part, block, core))
    P, entries, squares = _factors(part)[0], part.sparse.entries, part.long.squares
    x, t = np.array(block), layout.pad(core[None])
    out_x, out_t, idle = np.zeros(len(x)), layout.like(t), np.ones(len(P), bool)
    for piece in entries.pieces:
        rows = piece.rows
        matrix = piece.indptr, entries.read(piece).indices, entries.stream(piece, "slopes")
        normal_product(*matrix, squares[rows], P[rows], x, t, out_x, out_t, layout.lanes(t))
        idle[rows] = False
    # A run of rows without entries may be in no piece. With features its factors are not zero.
    scaled = P[idle] * squares[idle, None]
    return out_x, out_t[0] + scaled.T @ (scaled @ core)


def weighted_squares(part: Part, U: np.ndarray) -> np.ndarray:
    """Σ_i r_i² u_i² for each column."""
    return np.einsum("i,ik,ik->k", part.long.squares.astype(U.dtype), U, U).astype(float)


def _factors(part: Part) -> Pair:
    assert part.sparse.Q is not None
    return part.sparse.long_factor(whole_copy=True), part.sparse.Q
