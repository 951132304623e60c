"""A second way to a regression's optimum, for predictors of wildly different scales.

Where d_i is huge, row i of Z is all but fixed at b_i / d_i, and round-off in it swamps the
gradient. Lowering d_i to a cap, with the same target, gives a smaller loss that is well scaled. So
its dual bounds the true optimum from below, and by at most ‖S‖² / 4 cap² too low. Giving the capped
rows back their own d, at the same gradient, makes a point of the true problem that is as close.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigtrace.certificate import Certificate
from bigtrace.kernels import layout
from bigtrace.objectives.base import Objective, Point
from bigtrace.objectives.diagonal import Diagonal
from bigtrace.objectives.regression import KNOWN, RegressionObjective
from bigtrace.solver.factors import gather
from bigtrace.solver.optimality import certify
from bigtrace.solver.solver import Solver

# The shares of the tolerance that go to the cap and to the capped problem's own gap, and that
# which may be given up to drop components that only round-off made.
CAP_SHARE, SOLVE_SHARE, DROP_SHARE = 0.25, 0.5, 0.05


def solve_relaxed(
    problem: Diagonal,
    loss: RegressionObjective,
    earlier: Certificate,
    solver_for: Callable[[Objective, float], Solver],
) -> tuple[Point, Certificate] | None:
    """A point of `problem`'s `loss` and its certificate, or None if no row needs the cap.

    `earlier` is an attempt that fell short. `solver_for` takes a loss and a tolerance.
    """
    lam, d = earlier.lam / loss.weight, problem.d
    allowed = CAP_SHARE * earlier.tol * earlier.objective / loss.weight
    cap = lam * math.sqrt(loss.shape[1] / allowed) if allowed > 0 else math.inf
    capped = (d > cap) & (problem.errors < KNOWN * d)
    if not capped.any():
        return None
    share = np.ones(len(d))
    share[capped] = cap / d[capped]
    scaled = {name: getattr(problem, name) * share for name in ("d", "errors", "mean_errors")}
    milder = replace(problem, B=problem.B * share[:, None], **scaled)
    inner = RegressionObjective(milder, loss.weight, len(loss.shards.bounds) - 1)
    with inner.shards:
        solver = solver_for(inner, SOLVE_SHARE * earlier.tol)
        proof = solver.solve(earlier.lam)
        (P, _), (Q, _) = gather(inner, solver.point)
    Z = inner.units.value * P @ Q.T
    target = problem.B[capped] / d[capped, None]
    Z[capped] = target + share[capped, None] ** 2 * (Z[capped] - target)

    least = DROP_SHARE * earlier.tol * proof.objective / (loss.weight * loss.shape[1])
    basis = np.linalg.qr(np.hstack([Q, Z[capped].T]))[0]
    point, sigma1 = _factorise(problem, loss, Z, basis, lam, least)
    unit = loss.units.objective
    objective = unit * loss.evaluate(point).value + earlier.lam * loss.units.value * float(
        point.s.sum()
    )
    dual = proof.objective - proof.duality_gap - unit * loss.slack
    verdict = certify(objective, dual, earlier.tol, earlier.status)
    counts = ("iterations", "seconds", "gradient_passes", "hessian_passes", "lanczos_passes")
    return point, replace(
        earlier,
        **verdict._asdict(),
        rank=point.rank,
        objective=objective,
        sigma1=sigma1 * loss.weight,
        **{name: getattr(earlier, name) + getattr(proof, name) for name in counts},
    )


def _factorise(
    problem: Diagonal,
    loss: RegressionObjective,
    Z: np.ndarray,
    basis: np.ndarray,
    lam: float,
    least: float,
) -> tuple[Point, float]:
    """Z without the components that gain under `least`, and the norm of its gradient.

    `basis` spans Z's rows, which an SVD could not tell from round-off where they are tiny.
    """
    d, V = problem.d[:, None], basis @ np.linalg.svd(Z @ basis, full_matrices=False)[2].T
    # Unlike the SVD's own U, this product keeps the digits of a tiny row.
    columns, targets = Z @ V, problem.B @ V
    s, fitted = np.linalg.norm(columns, axis=0), d * columns
    useful = np.flatnonzero(np.sum(fitted * (2 * targets - fitted), axis=0) > lam * s + least)
    useful = useful[np.argsort(-s[useful])]
    U, V = columns[:, useful] / s[useful], V[:, useful]
    sigma1 = np.linalg.norm(2 * d * (fitted[:, useful] @ V.T - problem.B), 2)
    s = s[useful] / loss.units.value
    left = loss.shards.scatter(U * np.sqrt(s), layout.pad)
    return Point(left, layout.pad(V * np.sqrt(s)), s, 0), float(sigma1)
