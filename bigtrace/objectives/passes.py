"""A shard's side of the completion objective: each function is one pass over its entries."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigtrace.kernels import dense, layout
from bigtrace.kernels.gradient import WORK_LENGTH, predictions, squared_gradient
from bigtrace.kernels.hessian import hessian_product
from bigtrace.kernels.products import block_product, gram_product
from bigtrace.kernels.transposed import transposed_product
from bigtrace.objectives.holdout import Holdout, held_entries
from bigtrace.shards.entries import OVERRUN, Entries, Piece

# A shard keeps a float32 copy of a long factor with at most this many elements. A larger one is
# converted a run at a time in each Hessian product.
MAX_COPIED = 1 << 20

_NONE = np.empty(0, np.float32)
_NO_WEIGHTS = np.frombuffer(b"", np.float32)
_NO_BLOCK = np.empty((0, 0), np.float32)


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What every shard knows of the objective.

    `shift` is (μ, a, b), for the kernel's targets a (value − μ) and weights b · weight. `col_scale`
    is C^-½, or empty without weighting. `shifted` says that multipliers have moved the targets.
    """

    shift: tuple[float, float, float]
    col_scale: np.ndarray
    holdout: Holdout | None
    constant_curvature: bool
    shifted: bool = False


@dataclass
class Part:
    """A shard's entries, its rows of R^-½, and the current factors in float32.

    `P` is made from the point's own array, `source`, only when it is needed whole.
    """

    entries: Entries
    terms: Terms
    row_scale: np.ndarray
    P: np.ndarray | None = None
    Q: np.ndarray | None = None
    source: "weakref.ref[np.ndarray] | None" = None

    def long_factor(self, *, whole_copy: bool) -> np.ndarray:
        """P, which is in float32 if that is asked for, or if it is small."""
        if self.P is None:
            source = None if self.source is None else self.source()
            assert source is not None, "the latest point must be kept until its products are done"
            if source.size > MAX_COPIED and not whole_copy:
                return source
            self.P = layout.pad(source, np.float32)
        return self.P

    def curvatures(self, piece: Piece) -> np.ndarray:
        return _NONE if self.terms.constant_curvature else self.entries.stream(piece, "curvatures")


def moments(entries: Entries, factor: float, holdout: Holdout | None) -> list[float]:
    """The sum of the weights, the weighted sum of `factor` times the values, the largest weight."""
    total = weighted = largest = 0.0
    for piece in entries.pieces:
        _, values, weights = entries.read(piece)
        if holdout is not None:
            weights = holdout.training_weights(piece.start, piece.stop, weights)
        scaled = np.multiply(values, factor, dtype=float)
        total += len(values) if weights is None else weights.sum(dtype=float)
        weighted += scaled.sum() if weights is None else scaled @ weights
        largest = max(largest, 1.0 if weights is None else float(weights.max()))
    return [total, weighted, largest]


def gradient(
    part: Part, P: np.ndarray, Q: np.ndarray, GP: np.ndarray, DP: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill GP and DP. Return the kernel's three sums, and this shard's share of GQ and DQ."""
    entries, terms, Q = part.entries, part.terms, layout.aligned(Q)
    GQ, DQ = layout.like(Q), layout.like(Q, np.float32)
    sums, work = np.zeros(3), np.empty(WORK_LENGTH)
    for piece in entries.pieces:
        rows, (indices, values, weights) = piece.rows, entries.read(piece)
        if terms.holdout is not None:
            weights = terms.holdout.training_weights(piece.start, piece.stop, weights)
        if terms.shifted:
            shifts = entries.stream(piece, "shifts")[: len(piece)]
            values = values + np.divide(shifts, terms.shift[1], dtype=float)
            values.flags.writeable = False
        slopes = entries.blank(piece, "slopes")
        curvatures = _NONE if terms.constant_curvature else entries.blank(piece, "curvatures")
        data = piece.indptr, indices, values, _NO_WEIGHTS if weights is None else weights
        scales = terms.shift, part.row_scale[rows], terms.col_scale
        factors = P[rows], GP[rows], DP[rows], Q, GQ, DQ
        sums += squared_gradient(
            *data, *scales, *factors, slopes, curvatures, work, layout.lanes(Q), layout.ahead(Q)
        )
        entries.save(piece, "slopes", slopes)
        if len(curvatures):
            entries.save(piece, "curvatures", curvatures)
    return sums, GQ, DQ


def update_multipliers(part: Part, terms: Terms, share: float) -> None:
    """Move each target by this share of its latest residual, the other way."""
    entries, part.terms = part.entries, terms
    for piece in entries.pieces if terms.shifted else ():
        n, curvatures = len(piece), part.curvatures(piece)
        # A slope is 2 w scale × the residual, and a curvature 2 w scale².
        moves = entries.stream(piece, "slopes")[:n] * np.float32(-share)
        divisors = curvatures[:n] if len(curvatures) else 2
        np.divide(moves, divisors, out=moves, where=divisors != 0)
        shifts = entries.blank(piece, "shifts")
        shifts[:n] = _scaled(part, piece, moves)
        entries.save(piece, "shifts", shifts)


def forget_point(part: Part) -> None:
    """Free the factors of the latest point, before the next one's derivatives come."""
    part.P = part.Q = part.source = None
    part.entries.make_room()


def keep_point(part: Part, P: np.ndarray, Q: np.ndarray, temporary: bool) -> None:
    """Keep the factors for Hessian products, without holding a refused point in memory."""
    part.source, part.Q = weakref.ref(P), layout.pad(Q, np.float32)
    part.P = layout.pad(P, np.float32) if temporary else None


def hessian(part: Part, dP: np.ndarray, dQ: np.ndarray, HP: np.ndarray) -> np.ndarray:
    """Add the Hessian's product with (dP, dQ) to HP, and return this shard's share of HQ."""
    entries, P = part.entries, part.long_factor(whole_copy=False)
    dQ, HQ = layout.aligned(dQ), layout.like(dQ, np.float32)
    converting = P.dtype != np.float32
    for piece in entries.pieces:
        data = entries.read(piece).indices, entries.stream(piece, "slopes"), part.curvatures(piece)
        own, moves, out = P[piece.rows], dP[piece.rows], HP[piece.rows]
        for rows in dense.runs(own) if converting else [slice(0, len(own))]:
            single = layout.pad(own[rows], np.float32) if converting else own
            indptr = piece.indptr[rows.start : rows.stop + 1]
            factors = single, moves[rows], out[rows], part.Q, dQ, HQ
            hessian_product(indptr, *data, *factors, layout.lanes(HQ), layout.ahead(HQ))
    return HQ


def _slopes(part: Part) -> Iterator[tuple[slice, tuple[np.ndarray, ...]]]:
    """Each piece's rows, and its part of S in compressed rows."""
    entries = part.entries
    for piece in entries.pieces:
        yield (
            piece.rows,
            (piece.indptr, entries.read(piece).indices, entries.stream(piece, "slopes")),
        )


def column_squares(part: Part) -> np.ndarray:
    """This shard's share of the squared length of each column of S."""
    total = np.zeros(part.entries.cols)
    for _, (_, indices, slopes) in _slopes(part):
        total += np.bincount(indices, np.square(slopes[: len(indices)]), len(total))
    return total


def normal_matmat(part: Part, block: np.ndarray) -> np.ndarray:
    """This shard's share of SᵀS times a vector or a block."""
    if block.ndim == 1:
        block, out = np.array(block), np.zeros(len(block))
        for _, matrix in _slopes(part):
            gram_product(*matrix, block, out)
        return out
    block, out = layout.aligned(block), layout.like(block, np.float32)
    for _, matrix in _slopes(part):
        block_product(*matrix, block, _NO_BLOCK, out, layout.lanes(out))
    return out


def rmatmat(part: Part, block: np.ndarray) -> np.ndarray:
    """This shard's share of Sᵀ times a block, of which it is given its own rows."""
    out = layout.zeros(part.entries.cols, block.shape[1], block.dtype)
    for rows, matrix in _slopes(part):
        transposed_product(*matrix, block[rows], out, layout.lanes(out))
    return out


def matmat(part: Part, block: np.ndarray) -> np.ndarray:
    """This shard's rows of S times a block."""
    block, out = layout.aligned(block), layout.zeros(part.entries.rows, block.shape[1], np.float32)
    for rows, matrix in _slopes(part):
        block_product(*matrix, block, out[rows], _NO_BLOCK, layout.lanes(out))
    return out


def curvatures(part: Part, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Σ_ij H_ij u_i² v_j² for each pair of columns."""
    squares, total = layout.pad(V * V, np.float32), np.zeros(V.shape[1])
    for piece in part.entries.pieces:
        H, u = part.curvatures(piece), U[piece.rows]
        H = H if len(H) else np.full(len(piece), 2, np.float32)
        out, indices = layout.like(u, np.float32), part.entries.read(piece).indices
        block_product(piece.indptr, indices, H, squares, out, _NO_BLOCK, layout.lanes(out))
        total += np.einsum("ik,ik,ik->k", out, u, u)
    return total


def predict(part: Part, piece: Piece, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The model's value at each of a piece's entries, in the solver's units, without the mean."""
    out, indices = np.empty(len(piece) + OVERRUN), part.entries.read(piece).indices
    predictions(piece.indptr, indices, P[piece.rows], layout.aligned(Q), out, layout.lanes(Q))
    return _scaled(part, piece, out[: len(piece)])


def _scaled(part: Part, piece: Piece, numbers: np.ndarray) -> np.ndarray:
    """Multiply a number for each entry by its r_i c_j, in place."""
    if len(part.terms.col_scale):
        numbers *= np.repeat(part.row_scale[piece.rows], np.diff(piece.indptr))
        numbers *= part.terms.col_scale.take(part.entries.read(piece).indices)
    return numbers


def held_out_scores(part: Part, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The model's value at each held-out entry, in the solver's units, without the mean."""
    assert part.terms.holdout is not None
    held = held_entries(part.entries, part.terms.holdout)
    rows, indices = held.long, held.short
    indptr, out = np.searchsorted(rows, np.arange(len(P) + 1)), np.empty(len(rows) + OVERRUN)
    # Read-only, as a store's indices are, so that the kernel is compiled only once.
    indices.flags.writeable = False
    predictions(indptr, indices, P, layout.aligned(Q), out, layout.lanes(Q))
    out = out[: len(rows)]
    if len(part.terms.col_scale):
        out *= part.row_scale[rows] * part.terms.col_scale[indices]
    return out
