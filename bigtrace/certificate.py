"""What a fit proves about its answer, and the record of how it got there."""

from dataclasses import dataclass
from typing import Literal

Status = Literal[
    "optimal",
    "rank_limit",
    "precision_limit",
    "iteration_limit",
    "stopping_rule",
    "time_limit",
    "interrupted",
]
# A fit that ends with one of these could have gone on, and keeps its checkpoint.
CUT_SHORT = ("time_limit", "interrupted")


@dataclass(frozen=True)
class Certificate:
    """The objective, and a bound on how far it lies above the global optimum.

    The gap is true under every status. `sigma1` is an upper estimate of the largest singular
    value of the loss's gradient, which is at most `lam` at the optimum.
    """

    status: Status
    lam: float
    rank: int
    objective: float
    duality_gap: float
    relative_gap: float
    sigma1: float
    tol: float
    iterations: int
    seconds: float
    gradient_passes: int = 0
    hessian_passes: int = 0
    lanczos_passes: int = 0

    @property
    def optimal(self) -> bool:
        return self.status == "optimal"

    def explain(self) -> str:
        """Say in plain words what the status means and what to try."""
        gap = f"the relative duality gap is {self.relative_gap:.2g}"
        if self.optimal:
            return f"Certified global optimum at rank {self.rank}: {gap}."
        resume = "Run it again with --resume to go on from here."
        if self.status in CUT_SHORT and self.relative_gap <= self.tol:
            return f"Not finished ({self.status}): the choice of λ was cut short. {resume}"
        # σ₁ far above λ shows that the rank limit is all that holds the fit back.
        overfit = "will overfit and predict badly" if self.sigma1 > 2 * self.lam else "may overfit"
        reason = {
            "rank_limit": (
                f"The optimum at λ = {self.lam:g} needs a rank above {self.rank}. On noisy data, "
                f"such as ratings, a λ this small {overfit}. Try a larger "
                "--lam, leave --lam out to have it chosen on held-out data, or raise --rank-max."
            ),
            "precision_limit": (
                "Round-off keeps the gap from closing further, so the answer is as good as "
                "float64 can show. Try a larger --lam or a looser --tol."
            ),
            "iteration_limit": (
                "The solver ran out of iterations. Try a larger --lam or a looser --tol."
            ),
            "stopping_rule": "The fit stopped earlier, as --gap-tol or --sigma-tol asked.",
            "time_limit": f"The time limit was reached. {resume}",
            "interrupted": f"The fit was interrupted. {resume}",
        }[self.status]
        return f"Not certified ({self.status}): {gap}, above the tolerance {self.tol:g}. {reason}"


@dataclass(frozen=True)
class Step:
    """One line of a fit's history. `lam` and `cost` are those of the continuation stage.

    `relative_gap` and `sigma1` are None except where the step looked at the spectrum, and are
    estimates on all lines but the last.
    """

    iteration: int
    seconds: float
    lam: float
    rank: int
    cost: float
    relative_gap: float | None = None
    sigma1: float | None = None


@dataclass(frozen=True)
class Trial:
    """One λ of a path or of an automatic choice, with its held-out error if there is one."""

    lam: float
    rank: int
    relative_gap: float
    validation_rmse: float | None = None
    biases: bool = False
    weighting: float = 0.0
    chosen: bool = False
    bias_penalty: float | None = None
    pattern: float = 0.0
    reweight: float = 0.0
    feature_weight: float = 0.0
    unobserved_weight: float = 0.0
    confidence: float = 0.0
    validation_ndcg: float | None = None
