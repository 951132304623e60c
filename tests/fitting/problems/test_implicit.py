import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.fitting.problems.features import ExactFeatures
from tests import clicks
from tests.clicks import DenseProblem

C = clicks.counts()
ONES = clicks.table(C > 0)


@pytest.mark.parametrize(
    ("transposed", "weighting", "power", "weighted", "features"),
    [
        (False, 0.0, 0.0, False, False),
        (True, 0.5, 1.0, False, False),
        (False, 1.0, 0.5, True, True),
        (True, 0.3, 0.0, True, True),
    ],
)
def test_the_optimum_is_cvxpys(transposed, weighting, power, weighted, features):
    counts, rng = C.T if transposed else C, np.random.default_rng(2)
    W = rng.uniform(0.2, 5, counts.shape) if weighted else None
    F, H = (rng.normal(0, 0.4, (n, 2)).astype(np.float32) for n in counts.shape)
    tables = {"row_features": ExactFeatures(F), "col_features": ExactFeatures(H)}
    model = bigtrace.fit(
        clicks.table(counts, W),
        weight="weight" if weighted else None,
        lam=3,
        implicit=True,
        unobserved_weight=0.4,
        weighting=weighting,
        confidence=power,
        tol=1e-8,
        threads=2,
        **tables if features else {},
    )
    weights = clicks.confidences(counts, power) * (W if weighted else 1)
    problem = DenseProblem(weights, 0.4, 3, weighting, *(F, H) if features else ())
    problem.assert_certifies(model)
    objective, X = problem.cvxpy_optimum()
    assert model.certificate.objective == pytest.approx(objective, rel=1e-6)
    np.testing.assert_allclose(clicks.dense(model), X, atol=1e-3)


@pytest.mark.parametrize("geometry", ["balanced", "polar"])
def test_the_gap_is_a_true_bound_where_lanczos_is_needed(geometry):
    counts = clicks.counts(150, 110, liked=0.3, other=0.03)
    settings = {"unobserved_weight": 0.2, "weighting": 0.5, "geometry": geometry, "threads": 3}
    model = bigtrace.fit(clicks.table(counts), lam=9, **settings)
    assert model.implicit and model.rank < 110 - 64
    DenseProblem(clicks.confidences(counts, 1), 0.2, 9, 0.5).assert_certifies(model)


def test_learned_features_are_certified_as_they_were_used():
    model = bigtrace.fit(ONES, lam=3, unobserved_weight=0.4, weighting=0.5, reweight=1.5)
    problem = DenseProblem(1.0 * (C > 0), 0.4, 3, 0.5, H=model.col_features.matrix)
    problem.assert_certifies(model)


def test_a_zero_count_is_an_unobserved_cell():
    i, j = np.indices(C.shape).reshape(2, -1)
    store = bigtrace.ingest(pa.table({"row": i, "col": j, "value": C.ravel()}))
    for power in (0, 1):
        model = bigtrace.fit(store, lam=3, unobserved_weight=0.4, confidence=power)
        DenseProblem(clicks.confidences(C, power), 0.4, 3).assert_certifies(model)


def test_the_defaults_are_kept_with_the_model(tmp_path):
    bigtrace.fit(clicks.table(C), lam=3, implicit=True).save(tmp_path / "model")
    model = bigtrace.load(tmp_path / "model")
    weights = clicks.confidences(C, 1)
    np.testing.assert_allclose(model.confidence.weights(C), weights)
    DenseProblem(weights, model.unobserved_weight, 3).assert_certifies(model)
    again = bigtrace.fit(clicks.table(C), lam=3, **model.problem_settings())
    assert again.certificate.objective == pytest.approx(model.certificate.objective)


def test_every_point_of_a_path_is_certified():
    path = bigtrace.path(ONES, lams=[8, 5, 3], implicit=True, unobserved_weight=0.4)
    for k, lam in enumerate([8, 5, 3]):
        DenseProblem(1.0 * (C > 0), 0.4, lam).assert_certifies(path.model(k))


def test_ones_with_a_given_lam_stay_the_plain_problem():
    with pytest.warns(BigtraceWarning, match="implicit=True"):
        assert not bigtrace.fit(ONES, lam=3).implicit


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"implicit": True, "biases": True}, "biases=True does not apply"),
        ({"unobserved_weight": 1, "bias_penalty": 2}, "bias_penalty= does not apply"),
        ({"implicit": True, "loss": "logistic"}, "loss= does not apply"),
        ({"implicit": False, "confidence": 1}, "implicit=False rules out"),
        ({"confidence": 100}, "at most 8"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        bigtrace.fit(ONES, lam=1, **settings)


def test_a_negative_count_in_a_store_is_refused():
    with pytest.raises(InputError, match="is negative"):
        bigtrace.fit(bigtrace.ingest(clicks.table(-C)), lam=1, implicit=True)


def test_confidence_in_equal_values_is_warned_of():
    with pytest.warns(BigtraceWarning, match="confidence= has no effect"):
        bigtrace.fit(ONES, lam=3, confidence=1)
