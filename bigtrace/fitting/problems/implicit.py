"""Fitting implicit feedback: its settings, their defaults, and its fitter."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bigtrace.certificate import Status, Step
from bigtrace.errors import InputError, warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.options import check_number
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.model import Model
from bigtrace.objectives.base import Objective
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.confidence import Confidence
from bigtrace.objectives.implicit import ROW_COST, ImplicitObjective, typical_value
from bigtrace.shards.base import Shards
from bigtrace.shards.plan import Extras
from bigtrace.solver.solver import ApproximateSolution, Solver
from bigtrace.spelling import option
from bigtrace.store import Store

T = TypeVar("T")

# The power of the confidence, where the values differ and none was given or chosen.
DEFAULT_CONFIDENCE = 1.0
# Above this power, a few entries with large counts would outweigh all the rest.
MAX_CONFIDENCE = 8.0
# A rough solve that ends less stationary than this has not yet worked at its own λ.
ROUGH_STATIONARITY = 0.2
# At the rank limit, recall stops rising once this many steps gain only this fraction of the cost.
SETTLED_STEPS, SETTLED_GAIN = 3, 2e-4


def rating_settings(problem: Problem) -> list[str]:
    """The options given that only a model of values has."""
    given = {
        option("biases", True): problem.biases,
        option("bias_penalty"): problem.bias_penalty not in (None, DEFAULT_BIAS_PENALTY),
        option("loss"): problem.loss is not None,
    }
    return [name for name, used in given.items() if used]


def settle_implicit(problem: Problem) -> Problem:
    """Let the settings of implicit feedback imply it, and refuse those that do not go together."""
    own = [n for n in ("unobserved_weight", "confidence") if getattr(problem, n) is not None]
    if own and problem.implicit is False:
        raise InputError(
            f"{option(own[0])} is for implicit feedback, "
            f"which {option('implicit', False)} rules out"
        )
    if not (own or problem.implicit):
        return problem
    if others := rating_settings(problem):
        asked = option(own[0]) if own else option("implicit", True)
        raise InputError(
            f"{others[0]} does not apply to implicit feedback, which has the squared loss, no mean "
            f"and no biases; leave out either it or {asked}"
        )
    check_number("confidence", problem.confidence, MAX_CONFIDENCE, zero=True)
    return replace(problem, implicit=True, biases=None, bias_penalty=None)


def check_counts(store: Store, problem: Problem) -> Problem:
    """Refuse values that are not counts, and drop a confidence that they give no use to."""
    low, high = store.value_range
    if low < 0:
        raise InputError(
            f"implicit feedback needs counts or ratings of at least 0, but the lowest value is "
            f"{low:g}; to count every pair as one click, read the data with "
            f"{option('value', 'none')}"
        )
    if high == 0:
        raise InputError("every value is 0, so there is no implicit feedback to learn from")
    if low == high and problem.confidence:
        warn(f"{option('confidence')} has no effect, since every value is {low:g}")
        return replace(problem, confidence=0.0)
    return problem


def default_unobserved_weight(store: Store) -> float:
    """A weight that suits the data's density."""
    cells = np.count_nonzero(store.row_counts) * np.count_nonzero(store.col_counts)
    return float(f"{min(3 * (store.entries / cells) ** 0.6, 1.0):.1g}")


def default_settings(store: Store) -> dict[str, float]:
    """The settings of implicit feedback that a fit takes if they are neither given nor chosen."""
    low, high = store.value_range
    return {
        "unobserved_weight": default_unobserved_weight(store),
        "confidence": DEFAULT_CONFIDENCE if low < high else 0.0,
    }


def explain(model: Model) -> str:
    """What the status "rank_limit" means for an implicit model."""
    proof = model.certificate
    facts = (
        f"Not certified (rank_limit): the optimum at λ = {proof.lam:g} needs a rank above "
        f"{proof.rank}, and the relative duality gap is {proof.relative_gap:.2g}."
    )
    if model.trials:
        return (
            f"{facts} This is usual for sparse implicit feedback. The model was kept because it "
            "ranked held-out entries better than any that could be certified."
        )
    return (
        f"{facts} On implicit feedback such a model may still rank well. For a certificate, try a "
        f"larger {option('lam')} or {option('rank_max')}."
    )


class ImplicitFitter(CompletionFitter):
    """Solves an implicit problem. The store and the problem must have been prepared.

    Attributes
    ----------
    allowed_rank : int
        The rank limit that the options and the memory set. It is known once the shards are open.
    rank_cap : int or None
        A lower limit, which takes effect with the next `use`.
    expects_rank_limit : bool
        Whether a solve should end as soon as it has settled at the rank limit.
    """

    # On clicks, steps of least residual measured no faster.
    smooth = False

    def __init__(self, store: Store, problem: Problem, *rest: Any, choosing: bool = False) -> None:
        super().__init__(store, problem, *rest, choosing=choosing)
        self.variant = problem.variant(biases=False, **default_settings(store))
        self._needed = self._widest = problem.variant(reweight=float(choosing))
        self.allowed_rank = 0
        self.rank_cap: int | None = None
        self.expects_rank_limit = self._settled = False
        self._typical: float | None = None

    @property
    def rank_limit(self) -> int:
        """The rank limit in force."""
        return min(self.allowed_rank, self.rank_cap or self.allowed_rank)

    @property
    def confidence(self) -> Confidence:
        """How the current variant weighs values. The shards must have been opened."""
        if not self.variant.confidence:
            return Confidence()
        assert self._typical is not None
        return Confidence(power=self.variant.confidence, typical=self._typical)

    def on_data_term(self, job: Callable[[CompletionObjective], T]) -> T:
        """Run a job that uses the shards, and run it again if they are lost."""
        return self._measure(lambda solver: job(self.data_term))

    def solve_roughly(self, lam: float) -> tuple[ApproximateSolution, float]:
        """Solve roughly and score the point, even if the rank limit keeps it from the optimum."""

        def job(solver: Solver) -> tuple[ApproximateSolution, float]:
            solution = solver.solve_approximately(lam)
            assert solver.state is not None
            # A solve that meets the limit on its way down to λ ends there, without a step.
            if solution.capped and solver.state.stationarity > ROUGH_STATIONARITY:
                solution = solver.solve_approximately(lam)
            return solution, self.held_out_score(solver.point)

        return self._measure(job)

    def step(self, step: Step, solver: Solver) -> None:
        super().step(step, solver)
        state = solver.state
        if self.expects_rank_limit and state is not None and step.rank == self.rank_limit:
            at_target = state.current_lam == state.target_lam
            self._settled = at_target and has_settled(state.history)

    def stop(self) -> Status | None:
        return super().stop() or ("rank_limit" if self._settled else None)

    def _with_recovery(self, job: Callable[[Solver], T]) -> T:
        try:
            return super()._with_recovery(job)
        finally:
            self._settled = False

    def _extras(self, variant: Variant) -> Extras:
        extras = super()._extras(variant)
        return replace(extras, row_cost=extras.row_cost + ROW_COST)

    def _open_shards(self) -> tuple[Shards, int]:
        shards, self.allowed_rank = super()._open_shards()
        return shards, self.allowed_rank

    def _open(self) -> tuple[Objective, int]:
        objective, _ = super()._open()
        self._rank_max = self.rank_limit
        return objective, self._rank_max

    def _data_term(self, shards: Shards) -> ImplicitObjective:
        if self.variant.confidence and self._typical is None:
            self._typical = typical_value(shards)
        return ImplicitObjective(shards, self.store, self.variant, self.holdout, self.confidence)

    def _model_keywords(self, estimate: Estimate) -> dict[str, Any]:
        keywords = super()._model_keywords(estimate)
        keywords["settings"]["problem"]["confidence"] = self.variant.confidence
        return keywords | {
            "unobserved_weight": self.variant.unobserved_weight,
            "confidence": self.confidence,
        }


def has_settled(history: Sequence[Step]) -> bool:
    """Whether the last few steps, at one λ and one rank, gained too little to change any list."""
    last = history[-1]
    earlier = [step for step in history if step.iteration == last.iteration - SETTLED_STEPS]
    if not earlier or (earlier[-1].lam, earlier[-1].rank) != (last.lam, last.rank):
        return False
    return earlier[-1].cost - last.cost <= SETTLED_GAIN * last.cost
