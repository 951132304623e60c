"""The warnings of a fit that is optimal and useless, and their silence on sensible fits."""

import re
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from scipy.sparse import block_diag, coo_array
from scipy.sparse.csgraph import connected_components

import bigtrace
from bigtrace.fitting import diagnostics, diagnostics_groups
from bigtrace.fitting.problems.settings import Problem
from tests import clicks, dense
from tests.model.examples import store_of

STARS = np.rint(3.5 + 0.55 * dense.noisy(80, 60, share=0.2)).clip(1, 5)
RANDOM = np.random.default_rng(0)


def said(function, *args, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bigtrace.DiagnosticWarning)
        function(*args, **keywords)
    return "\n".join(str(warning.message) for warning in caught)


def said_of_data(source):
    return said(diagnostics.check_data, bigtrace.ingest(source), Problem())


@pytest.mark.parametrize("sign", [1, -1])
def test_an_uncentred_fit_is_unchanged_and_names_biases(sign):
    with pytest.warns(bigtrace.DiagnosticWarning, match="worse than the mean; add biases=True"):
        model = bigtrace.fit(sign * STARS, lam=30)
    dense.assert_certified(model, sign * STARS)


def test_the_command_line_names_flags(cli):
    pyarrow.csv.write_csv(dense.table(STARS), "stars.csv")
    assert "add --biases" in cli("fit", "stars.csv", "--lam", 30).err


@pytest.mark.parametrize(
    "Y, settings",
    [
        (STARS, {}),
        (STARS, {"lam": 5, "biases": True}),
        (dense.noisy(60, 40), {"lam": 25}),
        (dense.noisy(60, 40, noise=0, share=0.8), {"lam": 1e-5}),
        (dense.noisy(60, 40, noise=0, share=0.8, offset=10), {"lam": 1e-3}),
        (np.sign(dense.noisy(60, 40)), {"lam": 2, "loss": "logistic"}),
    ],
)
def test_sensible_fits_raise_nothing(Y, settings):
    assert said(bigtrace.fit, Y, **settings) == ""


def test_a_lambda_above_the_largest_gives_the_largest():
    message = said(bigtrace.fit, STARS, lam=1000)
    lam_max = float(re.search(r"λ_max = ([\d.]+)", message)[1])
    assert lam_max == pytest.approx(2 * np.linalg.norm(np.nan_to_num(STARS), 2), rel=1e-2)
    assert "0 everywhere" in message and "\n" not in message
    assert "λ_max is about" in said(bigtrace.fit, STARS, lam=0.95 * lam_max)
    X = np.nan_to_num(STARS)
    assert "λ_max" in said(bigtrace.regress, X, X[:, :3], lam=1e6, intercept=True)


@pytest.mark.parametrize("blank", [0, -1, 99, -999])
def test_a_placeholder_for_blanks_names_the_option_that_works(blank):
    padded = np.nan_to_num(STARS, nan=blank)
    assert f"missing={blank}" in said(bigtrace.fit, padded, lam=60, biases=True)
    assert said(bigtrace.fit, padded, lam=5, biases=True, missing=blank) == ""


def test_zeros_that_pad_heavy_tailed_counts():
    counts = np.ceil(RANDOM.lognormal(3, 2, (80, 60))) * (RANDOM.random((80, 60)) < 0.05)
    assert "missing=0" in said_of_data(counts)


@pytest.mark.parametrize(
    "Y",
    [
        *(RANDOM.poisson(rate, (80, 60)) for rate in (0.2, 1, 2, 4)),
        RANDOM.integers(0, 2, (80, 60)),
        RANDOM.integers(-1, 2, (80, 60)),
        RANDOM.integers(0, 11, (80, 60)),
        RANDOM.integers(0, 100, (80, 60)),
        RANDOM.normal(size=(80, 60)).clip(0),
        STARS - 1,
    ],
)
def test_real_zeros_pass(Y):
    assert said_of_data(Y.astype(float)) == ""


def test_a_table_of_measurements_is_not_a_list_of_entries():
    people = {"row": np.arange(50), "col": RANDOM.integers(20, 60, 50), "value": RANDOM.random(50)}
    assert "layout='wide'" in said_of_data(pa.table(people))


def test_clicks_fitted_as_ratings_name_implicit():
    assert "implicit=True" in said(bigtrace.fit, STARS * 0 + 1, lam=5, implicit=False)


def test_heavy_tailed_counts_name_implicit():
    plays = clicks.table(clicks.counts(200, 150, liked=0.2, other=0.02))
    with pytest.warns(bigtrace.DiagnosticWarning, match="look like counts.*implicit=True"):
        bigtrace.fit(plays, lam=500, biases=True)
    assert bigtrace.fit(plays, lam=500, biases=True, implicit=False).certificate.optimal


def test_large_groups_are_counted_and_small_ones_are_not():
    block = np.nan_to_num(STARS)
    assert "3 large groups" in said_of_data(block_diag([coo_array(block)] * 3))
    assert said_of_data(block_diag([coo_array(block), *[[[3.0, 4.0]]] * 30])) == ""


@pytest.mark.parametrize("seed", range(4))
def test_groups_agree_with_scipy_across_chunks(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(diagnostics_groups, "FIRST_BLOCK", 3)
    random = np.random.default_rng(seed)
    shape = (30, 45) if seed % 2 else (45, 30)
    A = block_diag([coo_array(random.random(shape) < 0.05) for _ in range(3)]).tocoo()
    i, j = random.permutation(A.shape[0])[A.row], random.permutation(A.shape[1])[A.col]
    graph = coo_array((np.ones(len(i)), (i, j + A.shape[0])), shape=(sum(A.shape),) * 2)
    sizes = np.bincount(connected_components(graph, directed=False)[1][i])
    store = store_of(pa.table({"row": i, "col": j, "value": 1.0 + i}), tmp_path / "store", 7)
    expected = sorted(sizes[sizes >= diagnostics_groups.MIN_LARGE_ENTRIES], reverse=True)
    assert diagnostics_groups.large_groups(store).tolist() == expected and len(expected) > 1
