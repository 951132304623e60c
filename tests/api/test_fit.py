import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

import bigtrace
from bigtrace.io.readers import ReadOptions
from bigtrace.store.build import build_store
from data_tools.synthetic import paper
from tests import dense


def matrix(model):
    return (model.U * model.s) @ model.V.T


def passes(model):
    return model.certificate.gradient_passes + model.certificate.hessian_passes


@pytest.mark.parametrize(
    "biases, weighting, weighted", list(itertools.product([False, True], [0.0, 0.5], [False, True]))
)
def test_agrees_with_cvxpy(biases, weighting, weighted):
    Y = dense.noisy(11, 14, offset=2)
    W = np.random.default_rng(1).uniform(0.2, 4, Y.shape) if weighted else None
    options = {"biases": biases, "weighting": weighting, "weight": "w" if weighted else None}
    model = bigtrace.fit(dense.table(Y, W), lam=2, tol=1e-8, **options)
    value, X = dense.cvxpy_optimum(Y, 2, W, biases, weighting)
    assert 1 < model.rank < 11
    assert model.certificate.objective == pytest.approx(value, rel=1e-7)
    assert_allclose(matrix(model), X, atol=1e-4)
    dense.assert_certified(model, Y, W)


def test_every_kind_of_source_gives_the_same_model():
    Y = dense.noisy()
    Y[0, 0] = 0
    table = dense.table(Y)
    row, col, value = (column.to_numpy() for column in table.columns)
    columns = table.to_pydict()
    sparse = scipy.sparse.coo_array((value, (row, col)))
    expected = bigtrace.fit(Y, lam=3)
    assert expected.rank > 0
    for source in (table, pd.DataFrame(columns), pl.DataFrame(columns), sparse, sparse.tocsc()):
        assert_array_equal(matrix(bigtrace.fit(source, lam=3)), matrix(expected))


@pytest.mark.parametrize("chunk, threads, transpose", [(7, 1, 0), (64, 3, 1), (1000, 5, 0)])
def test_chunks_threads_and_transposition_leave_the_optimum(tmp_path, chunk, threads, transpose):
    Y, options = dense.noisy(offset=1), {"lam": 3, "biases": True, "weighting": 0.5, "tol": 1e-9}
    expected = bigtrace.fit(Y, threads=1, **options)
    settings = ReadOptions(), "last", None, False, ExitStack(), chunk
    store = build_store(Y.T if transpose else Y, tmp_path / "store.zarr", *settings)
    first, again = (bigtrace.fit(store, threads=threads, **options) for _ in range(2))
    assert first.rank == expected.rank > 0
    assert_allclose(matrix(first).T if transpose else matrix(first), matrix(expected), atol=1e-6)
    assert_array_equal(first.U, again.U)
    assert first.certificate.duality_gap == again.certificate.duality_gap


@pytest.mark.parametrize("lam", [0.01, 3, 12])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (6, 6), (12, 7), (80, 70)])
def test_a_full_matrix_is_soft_thresholded(shape, lam):
    Y = np.random.default_rng(0).standard_normal(shape) + 2
    U, s, Vt = np.linalg.svd(Y, full_matrices=False)
    model = bigtrace.fit(Y, lam=lam, rank_max=1000, tol=1e-8)
    assert model.rank == np.count_nonzero(s > lam / 2)
    assert_allclose(matrix(model), (U * (s - lam / 2).clip(0)) @ Vt, atol=1e-6)
    dense.assert_certified(model, Y)


def test_lam_max_is_where_the_rank_leaves_zero():
    Y = dense.noisy(90, 80)
    top = 2 * np.linalg.norm(np.nan_to_num(Y), 2)
    models = [bigtrace.fit(Y, lam=top * share, tol=1e-9) for share in (1e30, 1, 0.999)]
    assert [model.rank for model in models] == [0, 0, 1]
    assert models[0].predict(3, 4) == 0
    assert models[0].certificate.objective == pytest.approx(np.nansum(Y**2))


@pytest.mark.parametrize("size", [4, 100])
@pytest.mark.parametrize("value, biases", [(0.0, False), (0.0, True), (3.5, True)])
@pytest.mark.parametrize("lam", [1, None])
@pytest.mark.filterwarnings("ignore:every value is")
@pytest.mark.filterwarnings("ignore:λ is chosen on only")
def test_nothing_to_explain(size, value, biases, lam):
    model = bigtrace.fit(np.full((size, size), value), lam=lam, biases=biases)
    assert (model.rank, model.certificate.status, model.certificate.objective) == (0, "optimal", 0)
    assert model.predict(1, 2) == value


def test_one_entry_among_empty_rows():
    Y = np.full((4, 3), np.nan)
    Y[2, 1] = 5
    expected = np.where(np.isnan(Y), 0, 4.5)
    assert_allclose(matrix(bigtrace.fit(Y, lam=1, tol=1e-9, weighting=1)), expected, atol=1e-7)


@pytest.mark.parametrize("size", [10, 50])
def test_disconnected_blocks_are_solved_apart(size):
    blocks = [dense.noisy(size, size, seed=0), dense.noisy(size, size, seed=1)]
    blocks.append(blocks[0])
    Y = np.full((3 * size + 2, 3 * size), np.nan)
    for k, block in enumerate(blocks):
        Y[k * size : (k + 1) * size, k * size : (k + 1) * size] = block
    model = bigtrace.fit(Y, lam=3)
    dense.assert_certified(model, Y)
    apart = sum(bigtrace.fit(block, lam=3).certificate.objective for block in blocks)
    assert model.certificate.objective == pytest.approx(apart, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e9, 1e-60, 1e60])
@pytest.mark.parametrize("biases", [False, True])
def test_the_scale_of_the_values_does_not_matter(scale, biases):
    Y = dense.noisy(offset=2)
    expected = bigtrace.fit(Y, lam=3, biases=biases, tol=1e-9)
    model = bigtrace.fit(Y * scale, lam=3 * scale, biases=biases, tol=1e-9)
    assert model.rank == expected.rank > 0
    assert_allclose(matrix(model) / scale, matrix(expected), atol=1e-6)
    dense.assert_certified(model, Y * scale)


@pytest.mark.parametrize("rank_max", [4, 50])
def test_noiseless_data_is_recovered_in_few_passes(rank_max):
    problem = paper(1500, 1500, 4)
    train, test = problem.tables()
    model = bigtrace.fit(train, lam=1e-5, rank_max=rank_max)
    assert (model.certificate.status, model.rank) == ("optimal", 4)
    assert model.evaluate(test).rmse < 1e-6
    assert passes(model) < 150


def test_a_rank_limit_is_reported_with_its_true_gap():
    Y = dense.noisy(90, 80, noise=1)
    with pytest.warns(bigtrace.UncertifiedWarning, match="will overfit") as caught:
        model = bigtrace.fit(Y, lam=1e-5, rank_max=5)
    assert caught[0].filename == __file__
    assert (model.certificate.status, model.rank) == ("rank_limit", 5)
    gap = dense.objective_and_gap(model, Y)[1]
    assert gap <= model.certificate.duality_gap <= 1.001 * gap


@pytest.mark.parametrize("lam", [1e-10, 1e-14, 1e-40])
def test_round_off_ends_a_fit_promptly(lam):
    train, test = paper(100, 100, 10, entries=8000).tables()
    with pytest.warns(bigtrace.UncertifiedWarning, match="Round-off"):
        model = bigtrace.fit(train, lam=lam)
    assert (model.certificate.status, model.rank) == ("precision_limit", 10)
    assert model.evaluate(test).rmse < 1e-9
    assert model.certificate.iterations < 100


def test_the_other_stopping_rules():
    Y = dense.noisy(90, 80)
    with pytest.warns(bigtrace.UncertifiedWarning, match="stopped earlier"):
        by_gap = bigtrace.fit(Y, lam=5, tol=1e-13, gap_tol=0.5).certificate
        by_sigma = bigtrace.fit(Y, lam=5, tol=1e-13, sigma_tol=1e-3).certificate
    assert by_gap.status == by_sigma.status == "stopping_rule"
    assert by_gap.duality_gap <= 0.5
    assert by_sigma.sigma1 - 5 <= 1e-3


@pytest.mark.parametrize("start", [2, 15])
def test_a_starting_rank(start):
    Y = dense.noisy(60, 50)
    model = bigtrace.fit(Y, lam=4, rank_start=start)
    assert next(step.rank for step in model.history if step.rank) == start
    dense.assert_certified(model, Y)


@pytest.mark.parametrize("biases", [False, True])
def test_a_refit_on_grown_data_takes_fewer_passes(tmp_path, biases):
    Y, options = dense.noisy(300, 120, share=0.2, offset=3), {"lam": 8, "biases": biases}
    named = dense.table(Y).to_pandas().astype({"row": str, "col": str})
    older = named[(named["row"] != "17") & (named["col"] != "5")].sample(frac=0.98, random_state=0)
    bigtrace.fit(older, **options).save(tmp_path / "old.zarr")
    cold = bigtrace.fit(named, **options)
    warm = bigtrace.fit(named, warm_start=tmp_path / "old.zarr", **options)
    assert warm.rank == cold.rank
    assert warm.certificate.objective == pytest.approx(cold.certificate.objective, rel=1e-7)
    assert passes(warm) < passes(cold)


@pytest.mark.parametrize("earlier", [{"lam": 0.5}, {"lam": 1e6, "biases": True}, {"lam": 30}])
@pytest.mark.parametrize("later", [{}, {"biases": True, "weighting": 1}, {"rank_max": 6}])
def test_any_model_is_a_valid_start(earlier, later):
    Y = dense.noisy(offset=2)
    model = bigtrace.fit(Y, lam=6, warm_start=bigtrace.fit(Y, **earlier), **later)
    dense.assert_certified(model, Y)


def test_fits_on_several_threads_agree_and_restore_blas(capsys):
    Y = dense.noisy()
    expected = bigtrace.fit(Y, lam=3)
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for model in pool.map(lambda _: bigtrace.fit(Y, lam=3), range(8)):
            assert_array_equal(model.U, expected.U)
    assert threadpool_info() == before
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "options, words",
    [
        *(({"lam": lam}, "lam= .* above 0") for lam in (0, -1, np.nan, np.inf, "1", True)),
        ({"rank_max": 0}, "rank_max="),
        ({"rank_max": 2.5}, "whole number"),
        ({"rank_max": 2, "rank_start": 3}, "rank_start="),
        ({"tol": 0}, "tol="),
        ({"weighting": 1.5}, "at most 1"),
        ({"biases": "yes"}, "biases"),
        ({"bias_penalty": 0}, "bias_penalty="),
        ({"geometry": "flat"}, "balanced or polar"),
        ({"threads": 0}, "threads="),
        ({"memory": "lots"}, "memory"),
        ({"resume": True}, "checkpoint="),
        ({"lam": None, "warm_start": "model.zarr"}, "no model at"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(bigtrace.BigtraceError, match=words):
        bigtrace.fit(dense.noisy(), **{"lam": 1} | options)


def test_a_misspelt_keyword_is_named():
    with pytest.raises(TypeError, match=r"fit\(\).*'rank'"):
        bigtrace.fit(dense.noisy(), lam=1, rank=5)


@pytest.mark.parametrize("general", [False, True])
def test_a_tiny_lam_that_interpolates_noise_is_certified(general):
    Y = dense.noisy(60, 40, share=0.3, offset=3)
    W = np.random.default_rng(0).uniform(0.5, 2, Y.shape) if general else None
    options = {"biases": True, "weighting": 0.5, "weight": "w", "threads": 2} if general else {}
    model = bigtrace.fit(dense.table(Y, W), lam=1e-4, **options)
    dense.assert_certified(model, Y, W)
    assert model.certificate.hessian_passes < 5000


@pytest.mark.parametrize("steps", [20, 30, 40])
def test_a_fit_cut_short_among_moved_targets_reports_the_true_gap(monkeypatch, steps):
    monkeypatch.setattr("bigtrace.solver.iterate.MAX_ITERATIONS", steps)
    Y = dense.noisy(60, 40, share=0.3, offset=3)
    with pytest.warns(bigtrace.UncertifiedWarning, match="iteration_limit"):
        model = bigtrace.fit(Y, lam=1e-4, biases=True)
    primal, gap = dense.objective_and_gap(model, Y)
    assert model.certificate.objective == pytest.approx(primal, rel=1e-9)
    assert model.certificate.duality_gap >= gap * (1 - 1e-9)
