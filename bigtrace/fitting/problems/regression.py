"""Fitting a regression: its loss and its models."""

import math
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
from bigtrace.fitting.problems.regression_data import Observations
from bigtrace.kernels.layout import padded
from bigtrace.memory import parse_memory, resident
from bigtrace.model.loading import load_one
from bigtrace.model.regression import RegressionModel
from bigtrace.objectives.base import Point
from bigtrace.objectives.diagonal import Diagonal, diagonalise
from bigtrace.objectives.regression import RegressionObjective
from bigtrace.shards.blas import one_blas_thread
from bigtrace.shards.plan import LIBRARY_BYTES, largest_rank
from bigtrace.solver.factors import gather, scatter

# Peak bytes for each element of Z, of the solver's factors, and of a model's.
DENSE_BYTES, FACTOR_BYTES, MODEL_BYTES = 24, 112, 24


class RegressionFitter(Fitter):
    def __init__(
        self,
        data: Observations,
        scaled: bool,
        options: Options,
        control: Control,
        checkpoint: Checkpoint,
    ) -> None:
        super().__init__(options, control, checkpoint)
        self.data, self.scaled = data, scaled
        self.weight = 1 / (data.count * data.training.responses) if scaled else 1.0
        self.problem: Diagonal = self._diagonalise()
        self._budget = parse_memory(options.memory)
        self._loss: RegressionObjective | None = None

    @property
    def identity(self) -> dict[str, Any]:
        problem = {"intercept": self.data.training.centred, "scaled": self.scaled}
        return {**self.data.identity, **problem, **self.options.record()}

    def use_all_rows(self, start: Estimate | None) -> None:
        """Put the held-out training rows back."""
        data = self.data
        if data.returns and data.held is not None:
            self.close()
            del self.problem
            data.training.absorb(data.held)
            data.held = None
            self.problem = self._diagonalise()
        self.restart(start)

    def resume_from(self, start: Estimate, lam: float) -> None:
        self.restart(start)

    def start_from_model(self, model: Any) -> None:
        model = model if hasattr(model, "certificate") else load_one(model)
        if not isinstance(model, RegressionModel):
            raise InputError("a warm start needs one regression model, or one point of its path")
        shape = self.data.training.predictors, self.data.training.responses
        if model.shape != shape:
            raise InputError(
                f"the warm start has {model.shape[0]:,} × {model.shape[1]:,} coefficients, "
                f"and this regression has {shape[0]:,} × {shape[1]:,}"
            )
        lam = model.lam * (model.observations * shape[1] if model.scaled else 1) * self.weight
        self.restart(Estimate(model.U, model.s, model.V, lam))

    def held_out_rmse(self, fitted: Estimate | RegressionModel) -> float:
        assert self.data.held is not None
        return self.data.held.rmse(fitted.U * fitted.s, fitted.V, self._intercept(fitted))

    def close(self) -> None:
        super().close()
        loss, self._loss = self._loss, None
        if loss is not None:
            loss.shards.close()

    def _diagonalise(self) -> Diagonal:
        with one_blas_thread():
            return diagonalise(self.data.training)

    def _open(self) -> tuple[RegressionObjective, int]:
        self.close()
        summary, (long, short) = self.data.training, self.problem.B.shape
        fixed = resident() + DENSE_BYTES * long * short
        row = FACTOR_BYTES * (long + short) + MODEL_BYTES * (summary.predictors + summary.responses)
        if not hasattr(self, "_rank_max"):
            self._rank_max = largest_rank(
                lambda rank: fixed + LIBRARY_BYTES + row * padded(rank),
                self._budget,
                min(summary.predictors, summary.responses, self.data.count),
                self.options.rank_max,
            )
        threads = self.options.threads or available_cores()
        self._loss = RegressionObjective(self.problem, self.weight, threads)
        return self._loss, self._rank_max

    def _held_out_rmse(self, point: Point) -> float:
        return self.held_out_rmse(self._to_estimate(point, math.nan))

    def _to_estimate(self, point: Point, lam: float) -> Estimate:
        assert self._loss is not None
        (P, _), (Q, _) = gather(self._loss, point)
        root, right = np.sqrt(point.s), self.problem.right
        U, V = self.problem.left @ (P / root), Q / root if right is None else right @ (Q / root)
        return Estimate(U, point.s * self._loss.units.value, V, lam)

    def _to_point(self, estimate: Estimate) -> Point:
        assert self._loss is not None
        kept = np.argsort(-estimate.s)[: min(self._rank_max, self._loss.shape[1])]
        root, right = np.sqrt(estimate.s[kept] / self._loss.units.value), self.problem.right
        P, Q = self.problem.left.T @ estimate.U[:, kept] * root, estimate.V[:, kept] * root
        return scatter(self._loss, P, Q if right is None else right.T @ Q)

    def _intercept(self, fitted: Estimate | RegressionModel) -> np.ndarray:
        summary = self.data.training
        if not summary.centred:
            return np.zeros(summary.responses)
        x_mean, y_mean = np.split(summary.means, [summary.predictors])
        return y_mean - (x_mean @ fitted.U * fitted.s) @ fitted.V.T

    def _model(
        self, estimate: Estimate, certificate: Certificate, history: list[Step]
    ) -> RegressionModel:
        summary = self.data.training
        return RegressionModel(
            U=estimate.U,
            s=estimate.s,
            V=estimate.V,
            intercept=self._intercept(estimate),
            y_mean=summary.means[summary.predictors :].copy(),
            x_names=self.data.x_names,
            y_names=self.data.y_names,
            observations=summary.count,
            has_intercept=summary.centred,
            scaled=self.scaled,
            certificate=certificate,
            settings=self.options.record(),
            history=tuple(history),
        )
