"""The normal model's shortcuts, against the plain formulas."""

import numpy as np

from bigtrace.imputation.covariance_fit import fit_covariance, plan_covariance
from bigtrace.imputation.gaussian import Gaussian, Posterior, estimate
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.solving import Runner
from bigtrace.imputation.survey import Survey
from bigtrace.progress import silent

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(5, 5))
MODEL = Gaussian(RNG.normal(size=5), ROOT.T @ ROOT + 0.5 * np.eye(5))
FULL = RNG.multivariate_normal(MODEL.mean, MODEL.covariance, 3000)
VALUES = np.where(RNG.random(FULL.shape) < 0.3, np.nan, FULL)


def conditional(row):
    seen, covariance = ~np.isnan(row), MODEL.covariance
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    return MODEL.mean + gain @ (row - MODEL.mean)[seen], covariance - gain @ covariance[seen]


def test_the_posterior():
    posterior = Posterior(MODEL, VALUES[:40])
    means, covariances = zip(*map(conditional, VALUES[:40]), strict=True)
    np.testing.assert_allclose(posterior.means, means)
    np.testing.assert_allclose(posterior.covariance_sum(), sum(covariances))
    np.testing.assert_allclose(posterior.variances(), list(map(np.diag, covariances)), atol=1e-12)


def test_hiding_one_column():
    hidden = VALUES[:40][~np.isnan(VALUES[:40, 2])] * [1, 1, np.nan, 1, 1]
    means, covariances = zip(*map(conditional, hidden), strict=True)
    found, variances = Posterior(MODEL, VALUES[:40]).without(2)
    np.testing.assert_allclose(found, means)
    np.testing.assert_allclose(variances, [covariance[2, 2] for covariance in covariances])


def test_em_finds_the_covariance():
    found = estimate(VALUES, 1.0, Gaussian.independent(5), 30)
    assert np.linalg.norm(found.covariance - MODEL.covariance) < 0.1 * np.linalg.norm(
        MODEL.covariance
    )


def test_the_fills_are_the_certified_optimum_and_near_the_validated_estimate():
    blocks, runner = [Rows(VALUES[:150])], Runner(Settings(), silent)
    survey = Survey(blocks, 5)
    plan = plan_covariance(survey, runner)
    variables = plan.filler.design.variables(blocks[0])
    before = Posterior(plan.filler.model, variables).deviations
    model = fit_covariance(blocks, survey, runner, plan)
    after, blank = Posterior(plan.filler.model, variables).deviations, np.isnan(variables)
    assert model.certificate.optimal and after[blank].std() > 0.3
    np.testing.assert_allclose(after[blank], (model.U * model.s @ model.V.T)[blank], atol=0.01)
    assert 0 < np.std((after - before)[blank]) < 0.05
