"""Filling a table from a trace-norm fit that is weighted by the columns' learned covariance.

The plain trace norm shrinks every direction alike, which on a table of few columns loses much of
what they say about each other. So a normal model N(μ, Σ) of the rows is first estimated on a
sample. With Σ = K + σ²I, its negative log-likelihood and prior are, up to a constant and a factor,

    min over X of  Σ_observed (y − μ − X)² + σ² tr(X K⁻¹ Xᵀ) + σ² g(K),

where g has the log-determinants and the prior. Replace g by its tangent tr(W K) at the estimate,
and minimise over K. That leaves the convex

    Σ_observed (y − μ − X)² + 2σ² ‖X W^½‖_*,

which is fitted to the whole table and certified. It is the usual problem with column features H,
where I + H Hᵀ = w W⁻¹ and λ = 2σ² √w, and w is the largest eigenvalue of W.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bigtrace.fitting.problems.features import ExactFeatures
from bigtrace.fitting.problems.settings import Problem
from bigtrace.imputation.correction import Correction, fit_correction
from bigtrace.imputation.covariance_choice import COLD_STEPS, CrossValidation, Design
from bigtrace.imputation.factor_fit import UNBOUNDED, Range, check_size, column_ranges
from bigtrace.imputation.gaussian import Gaussian, Posterior, estimate, tangent_weights
from bigtrace.imputation.held_out import HeldOutCells, other_cells_means
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.solving import Runner, TableMatrix
from bigtrace.imputation.survey import Survey
from bigtrace.model import Model

# The corrections' landmarks: as many as this many multiplications allow, within these limits.
CORRECTION_WORK, MIN_LANDMARKS, MAX_LANDMARKS = 2e10, 100, 400
# The most elements of the rows × landmarks kernel, of which three copies are held at once.
MAX_KERNEL_ELEMENTS = 3_000_000
# An eigendecomposition of n × n costs about as much as the products of this many times n rows.
EIGH_COST = 25
# Elements of the rows' blank × blank matrices that are held at once while filling.
FILL_ELEMENTS = 1 << 21


@dataclass(kw_only=True, eq=False)
class CovarianceFiller:
    """Fills any row from its own values: the normal model's mean, plus each column's correction.

    `fallbacks` has the mean of each column that the model predicts no better, and otherwise NaN.
    """

    design: Design
    model: Gaussian
    corrections: dict[int, Correction]
    fallbacks: np.ndarray
    limits: Range
    known: np.ndarray

    def fill(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The filled values, and the standard deviation of each blank in standard units."""
        filled, spreads = rows.values.astype(float), np.zeros(rows.values.shape)
        most_blanks = np.isnan(rows.values).sum(axis=1).max(initial=1)
        step = max(1, FILL_ELEMENTS // max(most_blanks**2, MAX_LANDMARKS))
        for start in range(0, len(rows), step):
            span = slice(start, start + step)
            filled[span], spreads[span, self.design.active] = self._fill(
                rows.part(start, start + step)
            )
        return filled, spreads

    def _fill(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        design, blank = self.design, np.isnan(rows.values)
        variables, codes = design.variables(rows), design.categories.codes(rows)
        check_size(variables)
        posterior = Posterior(self.model, variables)
        means = posterior.means
        fills = design.values(means).clip(*self.limits)
        for col, correction in self.corrections.items():
            own = blank[:, col]
            fills[own, col] += correction(means[own], codes[own])
        fills = np.where(np.isnan(self.fallbacks), fills.clip(*self.limits), self.fallbacks)
        spreads = np.sqrt(posterior.variances()[:, : len(design.active)])
        return np.where(blank, fills, rows.values), spreads

    def fill_new(self, values: np.ndarray) -> np.ndarray:
        return self.fill(Rows(values))[0]

    def usable(self, values: np.ndarray) -> np.ndarray:
        """Which cells say something of their row: those with a value, in a column that had any."""
        return ~np.isnan(values) & self.known


@dataclass(frozen=True, kw_only=True, eq=False)
class CovariancePlan:
    """A filler whose model is still the sample's estimate, its errors, and W for the sample."""

    filler: CovarianceFiller
    cells: HeldOutCells
    weights: np.ndarray
    sample_rows: int


def plan_covariance(survey: Survey, runner: Runner) -> CovariancePlan:
    """Choose and estimate the normal model, and fit the corrections to its held-out residuals."""
    validation = CrossValidation(survey, runner)
    chosen, sample = validation.choose(), validation.sample
    design, posteriors = chosen.design, validation.posteriors(chosen)
    variables = design.variables(sample)
    filler = CovarianceFiller(
        design=design,
        model=estimate(variables, chosen.prior_rows, chosen.models[0], COLD_STEPS),
        corrections={},
        fallbacks=np.full(survey.width, np.nan),
        limits=UNBOUNDED if runner.settings.clip is False else column_ranges(survey),
        known=survey.counts > 0,
    )
    order = np.concatenate(validation.folds)
    values, codes = sample.values[order], design.categories.codes(sample)[order]
    row_counts, parts = (~np.isnan(values)).sum(axis=1) - 1, []
    landmarks = _landmark_count(len(sample), len(design.active))
    for k, col in enumerate(design.active.tolist()):
        runner.report(f"correcting: column {k + 1:,} of {len(design.active):,}")
        own = ~np.isnan(values[:, col])
        truth, cols = values[own, col], np.full(own.sum(), col)
        means, variances = map(
            np.concatenate, zip(*(p.without(k) for p in posteriors), strict=True)
        )
        residuals = truth - design.values(means).clip(*filler.limits)[:, col]
        if not runner.must_stop_choosing():
            correction, residuals = fit_correction(means, k, codes[own], residuals, landmarks)
            filler.corrections |= {col: correction} if correction else {}
        low, high = (np.broadcast_to(end, survey.width)[col] for end in filler.limits)
        predictions = (truth - residuals).clip(low, high)
        baselines = other_cells_means(survey, cols, truth)
        if np.linalg.norm(truth - predictions) >= np.linalg.norm(truth - baselines):
            filler.corrections.pop(col, None)
            filler.fallbacks[col], predictions = survey.means[col], baselines
        parts.append((cols, truth, predictions, baselines, np.sqrt(variances), row_counts[own]))
    names = "cols", "values", "predictions", "baselines", "spreads", "row_counts"
    joined = map(np.concatenate, zip(*parts, strict=True))
    return CovariancePlan(
        filler=filler,
        cells=HeldOutCells(**dict(zip(names, joined, strict=True))),
        weights=tangent_weights(filler.model, variables, chosen.prior_rows),
        sample_rows=len(sample),
    )


def _landmark_count(rows: int, columns: int) -> int:
    """The most landmarks L with columns × L² × (rows + EIGH_COST L) within the allowed work."""
    counts = np.arange(MIN_LANDMARKS, min(MAX_LANDMARKS, MAX_KERNEL_ELEMENTS // rows) + 1)
    affordable = counts[columns * counts**2 * (rows + EIGH_COST * counts) <= CORRECTION_WORK]
    return int(affordable.max(initial=MIN_LANDMARKS))


def fit_covariance(
    blocks: Iterable[Rows], survey: Survey, runner: Runner, plan: CovariancePlan
) -> Model:
    """Solve the convex problem on the whole table, and give its optimum to the plan's filler.

    The optimum has X = P Qᵀ, and each row of it is the conditional mean of that row under the
    covariance σ² (I + 2 Q Qᵀ / λ). A fit that is not certified leaves the sample's estimate there.
    """
    filler, estimated = plan.filler, plan.filler.model
    weights, directions = np.linalg.eigh(plan.weights * (survey.height / plan.sample_rows))
    # The largest σ² that Σ allows gives the best conditioned problem.
    noise = np.linalg.eigvalsh(estimated.covariance)[0]
    features = directions * np.sqrt(weights[-1] / weights - 1)
    lam = float(2 * noise * np.sqrt(weights[-1]))
    matrix = TableMatrix(
        blocks,
        (survey.height, len(weights)),
        lambda block, _: filler.design.variables(block) - estimated.mean,
    )
    model = runner.fit(matrix, Problem(col_features=ExactFeatures(features)), lam)
    if model.certificate.optimal:
        factors = model._scorer.columns.factors
        covariance = noise * (np.eye(len(weights)) + 2 / lam * factors @ factors.T)
        filler.model = Gaussian(estimated.mean, covariance)
    return model
