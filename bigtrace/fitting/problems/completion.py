"""Fitting a store: its shards, the variants of its problem, and its models."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from bigtrace.certificate import Certificate, Step
from bigtrace.cores import available_cores
from bigtrace.errors import InputError
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.fitter import Fitter
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.features import FeatureSources, learned_features
from bigtrace.fitting.problems.settings import Problem
from bigtrace.kernels.dense import runs
from bigtrace.metrics import rmse
from bigtrace.model import Model, load
from bigtrace.objectives.base import Objective, Point
from bigtrace.objectives.biases import LONG_COLUMN, SHORT_COLUMN
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.composition import compose
from bigtrace.objectives.holdout import HeldEntries, Holdout, holdout_share
from bigtrace.objectives.maps import SideMap
from bigtrace.shards.base import Shards
from bigtrace.shards.entries import Entries
from bigtrace.shards.plan import (
    BIAS_COLUMNS,
    ROW_COST,
    BudgetTooSmall,
    Extras,
    Plan,
    WorkerTooSmall,
    plan_threads,
    useful_shards,
)
from bigtrace.shards.threads import ThreadShards
from bigtrace.solver.factors import gather, scatter
from bigtrace.solver.solver import Solver
from bigtrace.store import Store

# A row's products with this many features take as long as one of its entries.
FEATURES_PER_ENTRY = 8
# A search sets memory aside for features only if that leaves room for this rank.
MIN_RANK_WITH_FEATURES = 48


class CompletionFitter(Fitter):
    """Solves `variant` on the entries that `holdout` leaves in. `use` changes either.

    The problem's feature tables must have been read, as `dispatch.prepare` does. `choosing` says
    that the variant may change, so that memory must allow for whatever was left open. Another kind
    of completion overrides `_data_term` and `_model_keywords`.
    """

    smooth = True
    # These exist while the shards are open. `maps` are those of the long and the short side.
    data_term: CompletionObjective
    objective: Objective
    maps: tuple[SideMap, SideMap]
    # The held-out predictions whose RMSE was last measured.
    latest_predictions: np.ndarray

    def __init__(
        self,
        store: Store,
        problem: Problem,
        options: Options,
        control: Control,
        checkpoint: Checkpoint,
        *,
        choosing: bool = False,
    ) -> None:
        super().__init__(options, control, checkpoint)
        self.store, self.problem, self.variant = store, problem, problem.variant()
        self.holdout: Holdout | None = None
        self.location = store.location
        tables = problem.row_features, problem.col_features
        self.features = FeatureSources(store, tables, options.seed)
        # The λ of the first stage, or None for that of each solve; and the one that last ran.
        self.first_lam: float | None = problem.reweight_lam
        self._learned_at: float | None = None
        self._held = round(holdout_share(store.entries) * store.entries) if choosing else 0
        self._needed = problem.variant(biases=True) if choosing else self.variant
        # Memory is planned for the widest variant if there is room, and else for the needed one.
        self._widest = self._needed
        if choosing:
            self._widest = problem.variant(biases=True, pattern=1, reweight=1)
        self._roomy = True
        self._shards: Shards | None = None

    def room_for_features(self) -> bool:
        """Whether memory holds the features that were left open. The shards are opened to see."""
        return self._measure(lambda solver: self._roomy)

    def check_budget(self) -> None:
        """Refuse a budget that cannot hold the fit on threads, without reading any entry."""
        self._plan(self._extras(self._needed))

    def use(self, variant: Variant, holdout: Holdout | None, start: Estimate | None) -> None:
        """Turn to another problem, and go on from `start` or from zero."""
        if holdout != self.holdout:
            self.features.learned = None
        self.variant, self.holdout = variant, holdout
        self.restart(start)

    def resume_from(self, start: Estimate, lam: float) -> None:
        """Go on from a checkpoint's point of the solve at `lam`, which may be in either stage."""
        self.restart(start)
        if start.learned is not None:
            self.features.learned, self._learned_at = start.learned, self.first_lam or lam

    def start_from_model(self, model: Any) -> None:
        model = model if hasattr(model, "certificate") else load(model)
        if not isinstance(model, Model):
            raise InputError("a warm start needs one completion model, or one point of a path")
        rows = model.row_map.find(self.store.row_map.arrow)
        cols = model.col_map.find(self.store.col_map.arrow)
        if rows.max() < 0 or cols.max() < 0:
            side = "row" if rows.max() < 0 else "column"
            raise InputError(f"the warm start's model shares no {side} id with this data")
        biases = model.mean, model.row_bias, model.col_bias
        self.restart(Estimate(model.U, model.s, model.V, model.lam, *biases).moved(rows, cols))

    def solve(self, lam: float, *, predict: bool = False) -> Model:
        """The model at this λ, after the first stage if the variant has learned features."""
        first_lam = self.first_lam or lam
        stale = self.features.learned is None or self._learned_at != first_lam
        if self.variant.reweight and stale:
            if self.features.learned is not None:
                self.features.learned = None
                self.restart(replace(self.estimate(), learned=None))
            first = self.solve_closely(first_lam)
            if not self.stop():
                self.learn_from(first, first_lam)
            del first
        return super().solve(lam, predict=predict)

    def learn_from(self, first: Estimate, first_lam: float) -> None:
        """Take the learned features from a first stage's point, and go on from that point."""
        self.features.learned, self._learned_at = learned_features(first), first_lam
        self.restart(replace(first, learned=self.features.learned))

    def noise_edge(self) -> float:
        """About the λ below which noise alone would add components, at the current point."""

        def job(solver: Solver) -> float:
            self.objective.evaluate(solver.point)
            return self.data_term.noise_edge()

        return self._measure(job)

    def column_length(self, place: int) -> float:
        """The length of the gradient's column that has this place among the longest, as a λ."""

        def job(solver: Solver) -> float:
            self.objective.evaluate(solver.point)
            return self.data_term.column_length(place)

        return self._measure(job)

    def held_entries(self) -> HeldEntries:
        """The entries that `holdout` leaves out."""
        held = self.data_term.held if "data_term" in vars(self) else None
        held = held or self._measure(lambda solver: self.data_term.held)
        assert held is not None
        return held

    def held_out_predictions(self, point: Point) -> np.ndarray:
        """The prediction for each entry of `data_term.held`."""
        return self.data_term.held_out_predictions(self.objective.data_point(point))

    def close(self) -> None:
        super().close()
        shards, self._shards = self._shards, None
        self._drop_objective()
        if shards is not None:
            shards.close()

    def _drop_objective(self) -> None:
        for name in ("data_term", "objective", "maps"):
            vars(self).pop(name, None)

    def _open(self) -> tuple[Objective, int]:
        self._drop_objective()
        if self._shards is None:
            self._shards, self._rank_max = self._open_shards()
        else:
            # The last objective's arrays go before the next one's come.
            self._shards.flush()
        self.data_term = self._data_term(self._shards)
        self.maps = self.features.maps(self.data_term, self.variant)
        self.objective = compose(self.data_term, *self.maps, self.variant.bias_penalty)
        return self.objective, self._rank_max

    def _data_term(self, shards: Shards) -> CompletionObjective:
        """The loss on the entries, before features and the biases' penalty are added."""
        parts = shards, self.store, self.variant, self.holdout
        if self.problem.loss is None:
            return CompletionObjective(*parts)
        from bigtrace.objectives.entrywise import EntrywiseObjective

        return EntrywiseObjective(*parts, self.problem.loss)

    def _extras(self, variant: Variant) -> Extras:
        """What a fit of this variant holds beside its factors."""
        long, short = self.features.max_widths(variant)
        return Extras(
            row_cost=ROW_COST + long // FEATURES_PER_ENTRY,
            held_entries=self._held,
            offsets=0 if variant.bias_penalty is None else BIAS_COLUMNS,
            long_features=long,
            short_features=short,
        )

    def _plan(self, extras: Extras) -> Plan:
        o = self.options
        count = o.threads or useful_shards(self.store, available_cores())
        return plan_threads(self.store, count, o.rank_max, o.memory, extras)

    def _open_shards(self) -> tuple[Shards, int]:
        if self._roomy and self._widest != self._needed:
            extras = replace(self._extras(self._widest), min_rank=MIN_RANK_WITH_FEATURES)
            with suppress(BudgetTooSmall, WorkerTooSmall):
                return self._open_shards_for(extras)
            self._roomy = False
        # After a resume or a lost worker, a search may have features in use already.
        now, needed = self.variant, self._needed
        in_use = (now.pattern and not needed.pattern) or (now.reweight and not needed.reweight)
        return self._open_shards_for(self._extras(self._widest if in_use else self._needed))

    def _open_shards_for(self, extras: Extras) -> tuple[Shards, int]:
        o, store = self.options, self.store
        if o.client is not None:
            from bigtrace.shards.cluster import open_cluster

            return open_cluster(o.client, store, o.threads, o.rank_max, o.memory, extras)
        plan = self._plan(extras)
        spans = zip(pairwise(plan.bounds), plan.rooms, strict=True)
        data = [Entries(store, first, last, room) for (first, last), room in spans]
        return ThreadShards(plan.bounds, data), plan.rank_max

    def _held_out_rmse(self, point: Point) -> float:
        held = self.data_term.held
        assert held is not None
        self.latest_predictions = self.held_out_predictions(point)
        return rmse(self.latest_predictions, held.values, held.weights)

    def _to_estimate(self, point: Point, lam: float) -> Estimate:
        unit, vectors, biases = self.objective.units.value, [], []
        sides = zip(
            gather(self.objective, point), self.maps, (LONG_COLUMN, SHORT_COLUMN), strict=True
        )
        for (factor, offsets), side, column in sides:
            vectors.append(side.apply(factor))
            vectors[-1] /= np.sqrt(point.s)
            if point.offsets:
                biases.append(unit * side.apply(offsets)[:, column])
        to_ids = self.features.orientation.to_ids
        U, V = to_ids(*vectors)
        row_bias, col_bias = to_ids(*biases) if biases else (None, None)
        learned = self.features.learned if self.variant.reweight else None
        return Estimate(U, unit * point.s, V, lam, self.data_term.mean, row_bias, col_bias, learned)

    def _to_point(self, estimate: Estimate) -> Point:
        objective, (long_map, short_map) = self.objective, self.maps
        unit, to_kernels = objective.units.value, self.features.orientation.to_kernels
        if not objective.offsets:
            estimate = estimate.without_biases()
        kept = np.sort(np.argsort(-estimate.s, kind="stable")[: self._rank_max])
        root = np.sqrt(estimate.s[kept] / unit)
        left, right = objective.origin()
        if objective.offsets and estimate.row_bias is not None and estimate.col_bias is not None:
            long, short = to_kernels(estimate.row_bias, estimate.col_bias)
            long = long + estimate.mean - self.data_term.mean
            left[:, LONG_COLUMN] = long_map.bias_preimage(long / unit)
            right[:, SHORT_COLUMN] = short_map.bias_preimage(short / unit)
        long, short = to_kernels(estimate.U, estimate.V)
        return scatter(
            objective,
            _factor(long_map, left, long, kept, root),
            _factor(short_map, right, short, kept, root),
        )

    def _model(self, estimate: Estimate, certificate: Certificate, history: list[Step]) -> Model:
        store = self.store
        model = Model(
            U=estimate.U,
            s=estimate.s,
            V=estimate.V,
            row_bias=estimate.row_bias,
            col_bias=estimate.col_bias,
            mean=estimate.mean,
            row_map=store.row_map,
            col_map=store.col_map,
            certificate=certificate,
            row_counts=store.row_counts,
            col_counts=store.col_counts,
            history=history,
            bias_penalty=self.variant.bias_penalty,
            weighting=self.variant.weighting,
            seen=store,
            loss=self.problem.loss_name,
            **self._model_keywords(estimate),
        )
        if self.problem.loss is not None:
            model.use_loss(self.problem.loss)
        return model

    def _model_keywords(self, estimate: Estimate) -> dict[str, Any]:
        """The arguments of Model that depend on the kind of completion."""
        rows, cols = self.features.of_model(self.maps, self.variant, estimate)
        settings = self.options.record()
        if keywords := self.problem.further_keywords(self.variant, self.first_lam):
            settings["problem"] = keywords
        return {
            "value_range": self.store.value_range,
            "data_mean": self.data_term.data_mean,
            "row_features": rows,
            "col_features": cols,
            "settings": settings,
        }


def _factor(
    side: SideMap, offsets: np.ndarray, vectors: np.ndarray, kept: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """The offsets, beside the preimage of the `kept` vectors times `root`, with no other copy."""
    factor = np.empty((len(offsets), offsets.shape[1] + len(kept)))
    factor[:, : offsets.shape[1]], own = offsets, factor[:, offsets.shape[1] :]
    for rows in runs(vectors):
        own[rows] = vectors[rows, kept] * root
    side.take_preimage(own)
    return factor
