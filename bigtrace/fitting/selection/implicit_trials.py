"""Running and comparing the trials of an implicit problem, and refitting the best of them."""

import math
from dataclasses import asdict, replace
from functools import reduce
from typing import Any

from bigtrace.errors import DiagnosticWarning, warn
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.problems.implicit import ImplicitFitter
from bigtrace.fitting.selection.implicit_ranking import HeldOutLists
from bigtrace.fitting.selection.search import Metric, Result, Search
from bigtrace.fitting.selection.stages import Stages
from bigtrace.metrics import RankingSums
from bigtrace.model import Model
from bigtrace.model.evaluation import Evaluation
from bigtrace.objectives.base import Point
from bigtrace.objectives.completion import CompletionObjective
from bigtrace.objectives.holdout import Holdout

# Each stage, and the share of the time that has usually passed at its start.
STAGES = (
    ("choosing λ by NDCG", 0.0),
    ("choosing the other settings", 0.12),
    ("choosing the rank", 0.3),
    ("fitting", 0.65),
)
# A trial displaces the best so far only by this relative gain in NDCG. Less is noise, or comes from
# how the threads cut the sums.
MIN_GAIN = 0.003
# An uncertified model must rank better than a certified one by this fraction, or by the second over
# the root of the rows judged, which is about two standard errors of their difference.
MIN_CAPPED_LEAD, LEAD_IN_ONE_ROW = 0.015, 0.5
# Above this rank a certificate is slow to reach, so each doubling must gain the second fraction.
CHEAP_RANK, DOUBLING_GAIN = 128, 0.015


class RankingSearch(Search):
    """A search by held-out NDCG, in which a trial that the rank limit held back may still win.

    The next trial has the settings `variant` and the rank limit `rank_cap`. `start` is the
    checkpoint's point, when resuming.
    """

    fitter: ImplicitFitter

    def __init__(self, fitter: ImplicitFitter, holdout: Holdout, start: Estimate | None) -> None:
        metric = Metric(field="validation_ndcg", score=self._score, higher_is_better=True)
        super().__init__(fitter, holdout.share, metric)
        self.variant = replace(fitter.variant, reweight=0.0)
        self.rank_cap: int | None = None
        self.stages = Stages(STAGES)
        self._holdout, self._start = holdout, start
        self._lists: HeldOutLists | None = None
        # The sums of the latest trial's lists and of popularity's.
        self._sums: tuple[RankingSums, RankingSums] | None = None
        self._capped_lead = MIN_CAPPED_LEAD
        # The λ of the first stage that trials with learned features build on.
        self.first_lam = 0.0

    def survey(self) -> tuple[int, float]:
        """The highest rank that the options and the memory allow, and the entries' mean weight."""

        def job(data_term: CompletionObjective) -> list[Any]:
            assert data_term.held is not None
            weight = float(data_term.held.weights.mean())
            return [self.fitter.allowed_rank, weight, self._held_out_lists().rows]

        allowed, weight, rows = self.logged(lambda: self.fitter.on_data_term(job))
        self._capped_lead = max(MIN_CAPPED_LEAD, LEAD_IN_ONE_ROW / math.sqrt(rows + 1))
        return allowed, weight

    def merit(self, result: Result) -> float:
        """The NDCG, less the lead that an uncertified model or one of high rank needs."""
        if result.capped:
            return -result.error / (1 + self._capped_lead)
        doublings = math.log2(max(result.rank / CHEAP_RANK, 1))
        return -result.error / (1 + min(DOUBLING_GAIN * doublings, self._capped_lead - MIN_GAIN))

    def beats(self, result: Result, other: Result) -> bool:
        """Whether a result is clearly better. Any model is better than one of rank 0."""
        if not (result.rank and other.rank):
            return result.rank > 0
        if self.fitter.problem.reweight and result.variant.reweight != other.variant.reweight:
            return result.variant.reweight > 0
        margin = 0.0 if other.capped and not result.capped else MIN_GAIN
        return self.merit(result) > (1 + margin) * self.merit(other)

    def best_of(self, results: list[Result]) -> Result:
        """The last result that clearly beat the best before it."""
        return reduce(lambda best, result: result if self.beats(result, best) else best, results)

    @property
    def best(self) -> Result:
        return self.best_of(self.results)

    def prepare(self) -> None:
        fitter, wanted = self.fitter, (self.variant, self._holdout, self.rank_cap)
        if (fitter.variant, fitter.holdout, fitter.rank_cap) == wanted:
            return
        fitter.rank_cap = self.rank_cap
        fitter.use(self.variant, self._holdout, self.best_point or self._start)
        if self.variant.reweight and fitter.features.learned is None:
            fitter.solve_roughly(self.first_lam * self.lam_scale)
            fitter.learn_from(fitter.estimate(), self.first_lam)

    def announce(self) -> None:
        self.stages.show(self.fitter.control)

    def keep_best(self) -> None:
        super().keep_best()
        assert self._lists is not None and self._sums is not None
        figures = Evaluation._of_ranking(self._lists.entries, *self._sums)
        self._start, self.fitter.checkpoint.state["validation"] = None, asdict(figures)

    def finish(self, lam: float) -> Model:
        """Fit the best settings to all the entries, or `lam` if no trial was finished."""
        fitter, capped = self.fitter, False
        variant = replace(self.variant, reweight=fitter.problem.reweight or 0.0)
        if self.results:
            best = self.best
            lam, capped = best.lam, best.capped
            variant = replace(best.variant, reweight=best.variant.reweight or variant.reweight)
        fitter.rank_cap = self.best.rank if capped and fitter.options.rank_max is None else None
        fitter.first_lam = self.first_lam or fitter.problem.reweight_lam
        fitter.expects_rank_limit = capped
        self.stages.show_last(fitter.control)
        fitter.use(variant, None, self.best_point or self._start)
        self.best_point = self._start = self._lists = None
        model = fitter.solve(lam)
        self.record(model)
        fitter.problem.warn_if_idle(variant)
        model.chosen = {"lam": lam, **self._chosen(model)}
        if self.results and (figures := fitter.checkpoint.state.get("validation")):
            model.validation = _checked(Evaluation(**figures))
        return model

    def _chosen(self, model: Model) -> dict[str, Any]:
        chosen = model.problem_settings()
        if chosen.get("reweight_lam") == model.lam:
            del chosen["reweight_lam"]
        if self.fitter.store.value_range[0] == self.fitter.store.value_range[1]:
            del chosen["confidence"]
        if model.certificate.status == "rank_limit":
            chosen["rank_max"] = self.fitter.rank_limit
        return {"implicit": True, **chosen}

    def _held_out_lists(self) -> HeldOutLists:
        """Call this only within a job, while the fitter's shards are open."""
        fitter = self.fitter
        described = fitter.problem.row_features is not None
        self._lists = self._lists or HeldOutLists(fitter.data_term, fitter.options.seed, described)
        return self._lists

    def _score(self, fitter: ImplicitFitter, point: Point) -> float:
        lists = self._held_out_lists()
        popularity = self._sums[1] if self._sums else lists.popularity()
        self._sums = lists.judge(fitter._to_estimate(point, 0.0)), popularity
        return self._sums[0].ndcg if lists.rows else 0.0


def _checked(figures: Evaluation) -> Evaluation | None:
    """Warn of a model that ranks no better than popularity."""
    if not figures.ranked_rows:
        return None
    assert figures.ndcg is not None and figures.popularity_ndcg is not None
    if figures.ndcg <= figures.popularity_ndcg:
        warn(
            f"on held-out entries the model ranks no better than a list of the most popular "
            f"columns (NDCG {figures.ndcg:.3g} against {figures.popularity_ndcg:.3g}); the rows "
            "may have too few entries to show their tastes",
            DiagnosticWarning,
        )
    return figures
