"""The bound on the top eigenvalue, and solves whose spectrum has no gap at its top."""

import numpy as np
import pytest
import scipy.sparse

import bigtrace
from bigtrace.fitting.control import Control
from bigtrace.solver import certification, lanczos
from bigtrace.solver.lanczos import Lanczos

pytestmark = pytest.mark.filterwarnings("ignore::bigtrace.errors.DiagnosticWarning")
SIZE = 400
SPECTRA = {
    "isolated": np.append(np.linspace(0, 0.5, SIZE - 1), 1),
    "continuous": np.linspace(0, 1, SIZE),
    "just above a crowd": np.append(np.full(SIZE - 1, 1 - 1e-6), 1),
    "just above a converged value": np.append(np.linspace(0, 0.1, SIZE - 2), [1 - 1e-7, 1]),
    "one value": np.ones(SIZE),
    "zero": np.zeros(SIZE),
}


def run_on(values, start):
    return Lanczos(lambda x: values * x, lambda x: x, start)


@pytest.mark.parametrize("values", SPECTRA.values(), ids=SPECTRA)
@pytest.mark.parametrize("overlap", [1.0, 1e-9])
def test_every_step_brackets_the_top_eigenvalue(values, overlap):
    start = np.random.default_rng(0).standard_normal(SIZE)
    start[-1] = overlap
    run = run_on(values, start)
    while run.steps < 400:
        run.advance()
        assert run.lower - 1e-13 <= values[-1] <= run.upper + 1e-13
    assert run.upper - run.lower < 1e-9


def test_the_bound_fails_no_more_often_than_it_is_allowed_to(monkeypatch):
    monkeypatch.setattr(lanczos, "MIN_OVERLAP", 0.2 * np.sqrt(np.pi / 2))
    rng, misses = np.random.default_rng(0), 0
    for _ in range(300):
        run, least = run_on(SPECTRA["isolated"], rng.standard_normal(SIZE)), np.inf
        for _ in range(5):
            run.advance()
            least = min(least, run.upper)
        misses += least < 1
    assert 10 < misses < 0.25 * 300


def test_the_ritz_vector_attains_the_lower_bound():
    values = SPECTRA["continuous"]
    run = run_on(values, np.random.default_rng(0).standard_normal(SIZE))
    while run.steps < 20:
        run.advance()
    vector = run.ritz_vector(lambda: None)
    assert vector @ (values * vector) == pytest.approx(run.lower, rel=1e-10)


def test_an_operator_that_overflows_proves_nothing():
    run = run_on(np.full(SIZE, np.nan), np.ones(SIZE))
    run.advance()
    assert run.upper == np.inf


@pytest.fixture(scope="module")
def band():
    """Ones, five wide, for which the singular values of S at X = 0 crowd up to 10."""
    return scipy.sparse.diags_array([1.0] * 5, offsets=range(5), shape=(3000, 3004)).tocsr()


def test_a_band_is_certified_in_few_passes(band):
    proof = bigtrace.fit(band, lam=10.5, threads=1).certificate
    assert proof.optimal and proof.rank == 0 and proof.lanczos_passes < 400
    assert 10 - 1e-4 < proof.sigma1 < 10.02


def test_a_spectrum_that_is_not_resolved_says_so(band, monkeypatch):
    monkeypatch.setattr(certification, "MAX_PROOF_STEPS", 100)
    with pytest.warns(bigtrace.UncertifiedWarning, match="too close together"):
        proof = bigtrace.fit(band, lam=10, tol=1e-10, threads=1).certificate
    assert proof.status == "spectrum_limit" and proof.lanczos_passes < 150
    assert proof.sigma1 > 10 and proof.relative_gap > 1e-10


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_stop_is_heard_inside_a_long_run(band, monkeypatch, status):
    steps, step = [], Lanczos._step
    monkeypatch.setattr(Lanczos, "_step", lambda run: steps.append(step(run)))
    monkeypatch.setattr(Control, "stop", lambda _: status if len(steps) >= 60 else None)
    with pytest.warns(bigtrace.UncertifiedWarning, match=status):
        proof = bigtrace.fit(band, lam=10, tol=1e-10, threads=1).certificate
    assert proof.status == status and len(steps) < 65 and proof.sigma1 > 10
