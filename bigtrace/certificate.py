"""What a fit proves about its answer, and the record of how it got there."""

from dataclasses import dataclass
from typing import Literal

from bigtrace.spelling import option

Status = Literal[
    "optimal",
    "rank_limit",
    "precision_limit",
    "iteration_limit",
    "spectrum_limit",
    "stopping_rule",
    "time_limit",
    "interrupted",
]
# A fit that ends with one of these could have gone on, and keeps its checkpoint.
CUT_SHORT = ("time_limit", "interrupted")


@dataclass(frozen=True)
class Certificate:
    """The objective of a fit, and a bound on how far it lies above the global optimum.

    The gap is a true bound under every status.

    Attributes
    ----------
    status : str
        ``"optimal"`` if the relative gap is at most `tol`. Otherwise what ended the fit:
        ``"rank_limit"``, ``"precision_limit"``, ``"iteration_limit"``, ``"spectrum_limit"``,
        ``"stopping_rule"``, ``"time_limit"`` or ``"interrupted"``.
    lam : float
        The weight λ of the trace norm.
    rank : int
        The rank of the model.
    objective : float
        The loss plus the penalties.
    duality_gap : float
        No model has an objective more than this far below `objective`.
    relative_gap : float
        The objective is within this fraction of the best possible.
    sigma1 : float
        An upper bound on the largest singular value of the loss's gradient. At the optimum, that
        value is at most `lam`.
    tol : float
        The relative gap that was asked for.
    iterations : int
        The number of trust-region steps.
    seconds : float
        The time that the solver took.
    gradient_passes, hessian_passes, lanczos_passes : int
        The passes over the data, by their purpose.

    Examples
    --------
    >>> import bigtrace
    >>> certificate = bigtrace.fit([[1.0, 2.0], [2.0, 4.0]], lam=1).certificate
    >>> certificate.status, certificate.rank, round(certificate.objective, 3)
    ('optimal', 1, 4.75)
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
        """Whether the model is certified to be the global optimum, within `tol`."""
        return self.status == "optimal"

    def explain(self, *, resumable: bool = False) -> str:
        """Say in plain words what the status means and what to try.

        Parameters
        ----------
        resumable : bool, default False
            Whether the fit left a checkpoint, so that resuming it is worth advising.

        Returns
        -------
        str
            A few sentences on one line.

        Examples
        --------
        >>> import bigtrace
        >>> bigtrace.fit([[1.0, 2.0], [2.0, 4.0]], lam=1).certificate.explain()[:34]
        'Certified global optimum at rank 1'
        """
        gap = f"the relative duality gap is {self.relative_gap:.2g}"
        if self.optimal:
            return f"Certified global optimum at rank {self.rank}: {gap}."
        if self.status in CUT_SHORT and self.relative_gap <= self.tol:
            advice = self._how_to_go_on(resumable)
            return f"Not finished ({self.status}): the choice of λ was cut short. {advice}"
        reason = self._reason(resumable)
        return f"Not certified ({self.status}): {gap}, above the tolerance {self.tol:g}. {reason}"

    def _how_to_go_on(self, resumable: bool) -> str:
        if resumable:
            return f"Run it again with {option('resume', True)} to go on from here."
        if self.status == "time_limit":
            return f"Run it again with a larger {option('max_time')} to let it finish."
        return "Run it again to let it finish."

    def _reason(self, resumable: bool) -> str:
        lam = option("lam")
        loosen = f"Try a larger {lam} or a looser {option('tol')}."
        # σ₁ far above λ shows that the rank limit is all that holds the fit back.
        overfit = "will overfit and predict badly" if self.sigma1 > 2 * self.lam else "may overfit"
        return {
            "rank_limit": (
                f"The optimum at λ = {self.lam:g} needs a rank above {self.rank}. On noisy data, "
                f"such as ratings, a λ this small {overfit}. Try a larger {lam}, leave {lam} out "
                f"to have it chosen on held-out data, or raise {option('rank_max')}."
            ),
            "precision_limit": (
                "Round-off keeps the gap from closing further, so the answer is as good as "
                f"float64 can show. {loosen}"
            ),
            "iteration_limit": f"The solver ran out of iterations. {loosen}",
            "spectrum_limit": (
                "The largest singular values of the gradient lie too close together to be told "
                f"apart, as they do when the entries form a long band or chain. {loosen}"
            ),
            "stopping_rule": (
                f"The fit stopped earlier, as {option('gap_tol')} or {option('sigma_tol')} asked."
            ),
            "time_limit": f"The time limit was reached. {self._how_to_go_on(resumable)}",
            "interrupted": f"The fit was interrupted. {self._how_to_go_on(resumable)}",
        }[self.status]


@dataclass(frozen=True)
class Step:
    """One line of a fit's history.

    Attributes
    ----------
    iteration : int
        The number of trust-region steps so far.
    seconds : float
        The time since the solve began.
    lam : float
        The λ of the current stage, which comes down to the one that was asked for.
    rank : int
        The rank of the point.
    cost : float
        The objective at the stage's λ.
    relative_gap, sigma1 : float or None
        As in `Certificate`, or None where the step did not look at the spectrum. They are
        estimates on all lines but the last.

    Examples
    --------
    >>> import bigtrace
    >>> history = bigtrace.fit([[1.0, 2.0], [2.0, 4.0]], lam=1).history
    >>> history[0].rank, history[-1].rank
    (0, 1)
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
    """One point of a path, or one of the settings that an automatic fit tried.

    Attributes
    ----------
    lam : float
        The weight λ of the trace norm.
    rank : int
        The rank of the solution.
    relative_gap : float
        Its relative duality gap. In an automatic fit this is an estimate.
    validation_rmse, validation_ndcg : float or None
        The error, or for implicit feedback the ranking quality, on held-out entries.
    chosen : bool
        Whether these are the settings that were chosen.
    biases, weighting, bias_penalty, pattern, reweight, feature_weight, unobserved_weight
        The problem's settings, as in `bigtrace.fit`.
    confidence : float
        How much a count raises an entry's weight, for implicit feedback.

    Examples
    --------
    >>> Trial(lam=20.0, rank=12, relative_gap=1e-3, validation_rmse=0.91).chosen
    False
    """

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
