"""What a caller gives the solver, and what it gets back besides a certificate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The limits and stopping rules of a solve, in the user's units.

    Attributes
    ----------
    rank_max : int
        The rank that the point may not exceed.
    tol : float
        The relative duality gap at which a point counts as optimal.
    gap_tol, sigma_tol : float or None
        The paper's other two stopping rules: limits on the duality gap itself, and on σ₁ − λ.
    rank_start : int
        The rank of the first point after X = 0. With 0, the solver chooses it.
    seed : int
        The seed of the random starts of Lanczos runs.
    smooth : bool
        Whether solves without a certificate take the steps of least residual.
    """

    rank_max: int
    tol: float = 1e-5
    gap_tol: float | None = None
    sigma_tol: float | None = None
    rank_start: int = 0
    seed: int = 0
    smooth: bool = False


@dataclass(frozen=True)
class ApproximateSolution:
    """The result of a rough solve. Checkpoints hold these fields by name.

    Attributes
    ----------
    rank : int
        The rank of the point.
    relative_gap : float
        An estimate of the relative duality gap, and not a bound.
    capped : bool
        Whether the optimum needs a higher rank than the limit allows.
    """

    rank: int
    relative_gap: float
    capped: bool
