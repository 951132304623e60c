"""An exact test of ‖S‖ ≤ σ, for a point whose core is right and whose other errors are not small.

Split SᵀS by V into the blocks C = VᵀSᵀSV, R = V⊥ᵀSᵀSV and B = V⊥ᵀSᵀSV⊥. By the Schur complement,

    ‖S‖ ≤ σ   if   σ² − C is positive definite   and   B + R (σ² − C)⁻¹ Rᵀ ≤ σ².

The bound from the norms of S's blocks supposes that all of R points along B's top vector, while
this test weighs each part of R by how far its own singular value is from λ.
"""

import math

import numpy as np

from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point
from bigtrace.solver.factors import gram
from bigtrace.solver.spectrum import OutsideOperator

# What round-off, and factors that are not quite orthogonal, can do to C and R, as a fraction of σ².
BLOCK_ERROR = 1e-10


class CoupledOperator(OutsideOperator):
    """B + W Wᵀ over σ², where W Wᵀ = R (σ² − C)⁻¹ Rᵀ. It bounds ‖U⊥ᵀSV⊥‖ from above, too.

    With E = S V + λU, which is small, C = λ² − λ (UᵀE + EᵀU) + EᵀE and R = V⊥ᵀ (SᵀE − λ SᵀU). If
    σ² − C is not `definite`, ‖S‖ may be above σ, and the operator must not be applied.
    """

    def __init__(self, loss: Objective, point: Point, lam: float, sigma: float) -> None:
        super().__init__(loss, point, sigma, np.float64)
        columns, rank, root = point.columns, point.rank, np.sqrt(point.s)
        found, slack = loss.evaluate(point), BLOCK_ERROR * sigma**2
        E = loss.shards.map(_left_error, point.left, found.left, lam, columns, root)
        EtE = loss.shards.sum(gram, E, slice(0, rank))
        right_error = found.right[:, columns] / root + lam * self.V
        UtE = right_error.T @ self.V
        room = ((sigma - lam) * (sigma + lam) - slack) * np.eye(rank) + lam * (UtE + UtE.T) - EtE
        values, vectors = np.linalg.eigh(room)
        self.definite = bool(values[0] > 0)
        if self.definite:
            loss.passes["lanczos"] += 1
            R = self.project(loss.rmatmat(E)[:, :rank] - lam * right_error)
            self._correction, self._sign = R @ (vectors / (sigma * np.sqrt(values))), 1
            error_in_R = self.round_off * math.sqrt(np.trace(EtE)) + slack
            self.round_off += error_in_R / math.sqrt(values[0])


def _left_error(
    P: np.ndarray, G: np.ndarray, lam: float, columns: slice, root: np.ndarray
) -> np.ndarray:
    """E = S V + λU as a padded block, from P = U √s and G = S Q."""
    E = layout.zeros(len(P), layout.padded(len(root)))
    for rows in layout.row_blocks(P):
        E[rows, : len(root)] = (G[rows, columns] + lam * P[rows, columns]) / root
    return E
