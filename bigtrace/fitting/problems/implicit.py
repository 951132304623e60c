"""Fitting implicit feedback: its settings, their defaults, and its fitter."""

from dataclasses import replace
from typing import Any

import numpy as np

from bigtrace.errors import InputError, warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.options import check_number
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.objectives.confidence import Confidence
from bigtrace.objectives.implicit import ImplicitObjective, typical_value
from bigtrace.shards.base import Shards
from bigtrace.spelling import option
from bigtrace.store import Store

# The power of the confidence, where the values differ and none was given or chosen.
DEFAULT_CONFIDENCE = 1.0
# Above this power, a few entries with large counts would outweigh all the rest.
MAX_CONFIDENCE = 8.0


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


class ImplicitFitter(CompletionFitter):
    """Solves an implicit problem. The store and the problem must have been prepared."""

    def __init__(self, store: Store, problem: Problem, *rest: Any, choosing: bool = False) -> None:
        super().__init__(store, problem, *rest, choosing=choosing)
        self.variant = problem.variant(biases=False, **default_settings(store))
        self._typical: float | None = None

    @property
    def confidence(self) -> Confidence:
        """How the current variant weighs values. The shards must have been opened once."""
        if not self.variant.confidence:
            return Confidence()
        assert self._typical is not None
        return Confidence(power=self.variant.confidence, typical=self._typical)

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
