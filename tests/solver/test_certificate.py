"""A reported gap is never below the one from a dense SVD, whatever ended the fit."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigtrace
from bigtrace.errors import DiagnosticWarning
from tests import dense

ENDINGS = [{}, {"rank_max": 1}, {"rank_max": 3}, {"tol": 0.05}, {"tol": 1e-9}, {"max_time": 1e-9}]


def fit_and_compare(Y, share, **options):
    lam = share * 2 * np.linalg.norm(np.nan_to_num(Y), 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bigtrace.fit(Y, lam=lam, **options)
    proof, (primal, gap) = model.certificate, dense.objective_and_gap(model, Y)
    assert proof.objective == pytest.approx(primal, rel=1e-9)
    assert proof.duality_gap >= gap - 1e-11 * primal
    assert proof.optimal == (proof.relative_gap <= proof.tol)
    kinds = [w.category for w in caught if w.category is not DiagnosticWarning]
    assert kinds == [bigtrace.UncertifiedWarning] * (not proof.optimal)
    return proof


@settings(max_examples=150)
@given(
    # Past 64 columns the bound comes from Lanczos.
    shape=st.sampled_from([(2, 3), (9, 5), (20, 35), (90, 75), (70, 120)]),
    observed=st.sampled_from([0.05, 0.3, 0.9]),
    noise=st.sampled_from([0.0, 0.1, 2.0]),
    share=st.sampled_from([1.5, 0.9, 0.4, 0.1, 0.02]),
    biases=st.booleans(),
    weighting=st.sampled_from([0.0, 0.5, 1.0]),
    ending=st.sampled_from(ENDINGS),
    seed=st.integers(0, 1000),
)
def test_the_gap_is_an_upper_bound(shape, observed, noise, share, biases, weighting, ending, seed):
    Y = dense.noisy(*shape, share=observed, noise=noise, offset=seed % 3, seed=seed)
    proof = fit_and_compare(Y, share, biases=biases, weighting=weighting, seed=seed, **ending)
    if not ending:
        assert proof.optimal


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("excess", [1e-2, 1e-3, 1e-4])
def test_one_singular_value_above_a_crowd_is_not_missed(seed, excess):
    rng, size = np.random.default_rng(seed), 150
    U, V = (np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    s = np.concatenate([[5, 4, 3, 1 + excess], 1 - 1e-4 * np.arange(1, size - 3)])
    Y = (U * s) @ V.T
    with pytest.warns(bigtrace.UncertifiedWarning):
        capped = bigtrace.fit(Y, lam=2, rank_max=3, tol=1e-9, seed=seed).certificate
    assert capped.status == "rank_limit"
    assert capped.sigma1 >= 2 * (1 + excess) - 1e-12
    assert bigtrace.fit(Y, lam=2, tol=1e-9, seed=seed).rank == 4
