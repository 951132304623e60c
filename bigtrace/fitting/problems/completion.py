"""Fitting a store: its shards, its variants of the problem, and its models."""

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
from bigtrace.fitting.problems.settings import Problem
from bigtrace.model import Model, load
from bigtrace.objectives.base import Point
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.base import Shards
from bigtrace.shards.entries import Entries
from bigtrace.shards.plan import BIAS_COLUMNS, plan_threads, useful_shards
from bigtrace.shards.threads import ThreadShards
from bigtrace.solver.factors import gather, scatter
from bigtrace.store import Store


class CompletionFitter(Fitter):
    """`choosing` says that the variant may change, so that memory must allow for biases."""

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
        self.store, self.problem = store, problem
        self.variant = problem.variant(biases=choosing)
        self.holdout: Holdout | None = None
        self._offsets = 0 if self.variant.bias_penalty is None else BIAS_COLUMNS
        self._shards: Shards | None = None

    def use(self, variant: Variant, holdout: Holdout | None, start: Estimate | None) -> None:
        self.variant, self.holdout = variant, holdout
        self.restart(start)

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

    def close(self) -> None:
        super().close()
        shards, self._shards = self._shards, None
        vars(self).pop("_loss", None)
        if shards is not None:
            shards.close()

    def _open(self) -> tuple[CompletionObjective, int]:
        vars(self).pop("_loss", None)
        if self._shards is None:
            self._shards, self._rank_max = self._open_shards()
        parts = self._shards, self.store, self.variant, self.holdout
        if self.problem.loss is None:
            self._loss = CompletionObjective(*parts)
        else:
            from bigtrace.objectives.entrywise import EntrywiseObjective

            self._loss = EntrywiseObjective(*parts, self.problem.loss)
        return self._loss, self._rank_max

    def _open_shards(self) -> tuple[Shards, int]:
        o, store = self.options, self.store
        if o.client is not None:
            from bigtrace.shards.cluster import open_cluster

            return open_cluster(o.client, store, o.threads, o.rank_max, o.memory, self._offsets)
        count = o.threads or useful_shards(store, available_cores())
        plan = plan_threads(store, count, o.rank_max, o.memory, self._offsets)
        spans = zip(pairwise(plan.bounds), plan.rooms, strict=True)
        data = [Entries(store, first, last, room) for (first, last), room in spans]
        return ThreadShards(plan.bounds, data), plan.rank_max

    def _held_out_rmse(self, point: Point) -> float:
        return self._loss.held_out_rmse(point)

    def _to_estimate(self, point: Point, lam: float) -> Estimate:
        loss, unit, offsets = self._loss, self._loss.units.value, point.offsets
        (long, long_own), (short, short_own) = gather(loss, point)
        short_scale = loss.short_scale
        for X, scale in ((long, loss.long_scale), (short, short_scale)):
            X *= scale[:, None]
            X /= np.sqrt(point.s)
        back = np.argsort(self.store.short_order)
        sides: list[tuple[np.ndarray, Any]] = [(long, None), (short[back], None)]
        if offsets:
            sides[0] = long, unit * loss.long_scale * long_own[:, 0]
            sides[1] = sides[1][0], (unit * short_scale * short_own[:, 1])[back]
        (U, row_bias), (V, col_bias) = sides[:: -1 if self.store.transposed else 1]
        return Estimate(U, unit * point.s, V, lam, loss.mean, row_bias, col_bias)

    def _to_point(self, estimate: Estimate) -> Point:
        loss, unit, order = self._loss, self._loss.units.value, self.store.short_order
        if not loss.offsets:
            estimate = estimate.without_biases()
        rank = min(len(estimate.s), self._rank_max)
        kept = np.sort(np.argsort(-estimate.s, kind="stable")[:rank])
        root = np.sqrt(estimate.s[kept] / unit)
        sides = [(estimate.U, estimate.row_bias), (estimate.V, estimate.col_bias)]
        (long, long_bias), (short, short_bias) = sides[:: -1 if self.store.transposed else 1]
        left, right = loss.origin()
        if loss.offsets and long_bias is not None and short_bias is not None:
            left[:, 0] = (long_bias + estimate.mean - loss.mean) / (unit * loss.long_scale)
            right[:, 1] = short_bias[order] / (unit * loss.short_scale)
        left = np.hstack([left, long[:, kept] * root / loss.long_scale[:, None]])
        right = np.hstack([right, short[order][:, kept] * root / loss.short_scale[:, None]])
        return scatter(loss, left, right)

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
            value_range=store.value_range,
            data_mean=self._loss.data_mean,
            history=history,
            bias_penalty=self.variant.bias_penalty,
            weighting=self.variant.weighting,
            seen=store,
            loss=self.problem.loss_name,
            settings=self.options.record(),
        )
        if self.problem.loss is not None:
            model.use_loss(self.problem.loss)
        return model
