"""Each kernel against its numpy twin."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from numba.core.codegen import get_host_cpu_features
from numpy.testing import assert_allclose

from bigtrace.kernels import layout, updates
from bigtrace.kernels.gradient import WORK_LENGTH, predictions, squared_gradient
from bigtrace.kernels.hessian import hessian_product
from bigtrace.kernels.products import block_product, gram_product
from bigtrace.kernels.sampling import draw

ROWS, COLS = 45, 37
ranks = pytest.mark.parametrize("rank", [1, 8, 9, 50, 500])


class Pattern:
    """Rows of every length from 0 up, so that each remainder of a run occurs."""

    def __init__(self):
        self.rng = rng = np.random.default_rng(0)
        lengths = np.arange(ROWS) % (COLS + 1)
        self.indptr = np.concatenate([[0], np.cumsum(lengths)])
        self.i = np.repeat(np.arange(ROWS), lengths)
        self.j = np.concatenate([np.sort(rng.permutation(COLS)[:n]) for n in lengths])
        self.indices = frozen(self.j.astype(np.int32))

    def stream(self):
        """What lies past the end must not matter."""
        return np.append(self.rng.uniform(0.5, 2, len(self.i)), [np.nan] * 3).astype(np.float32)

    def dense(self, data):
        matrix = np.zeros((ROWS, COLS))
        matrix[self.i, self.j] = data[: len(self.i)]
        return matrix

    def blocks(self, rows, rank, count, dtype):
        return [layout.pad(self.rng.standard_normal((rows, rank)), dtype) for _ in range(count)]


def frozen(array):
    array.flags.writeable = False
    return array


def close(found, expected, tolerance):
    assert np.abs(expected).max() > 0
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@ranks
@pytest.mark.parametrize("general", [False, True])
def test_gradient(rank, general):
    x, n = Pattern(), len(Pattern().i)
    (P,), (Q,) = x.blocks(ROWS, rank, 1, float), x.blocks(COLS, rank, 1, float)
    values, weights = frozen(x.stream()[:n]), frozen(x.stream()[: n * general])
    r, c = x.rng.uniform(0.5, 2, ROWS), x.rng.uniform(0.5, 2, COLS * general)
    out = [layout.like(X, dtype) for X in (P, Q) for dtype in (np.float64, np.float32)]
    slopes, curvatures = x.stream(), x.stream()[: (n + 3) * general]
    sums = squared_gradient(
        *(x.indptr, x.indices, values, weights, (0.3, 0.25, 4.0), r, c),
        *(P, *out[:2], Q, *out[2:], slopes, curvatures, np.empty(WORK_LENGTH)),
        *(layout.lanes(P), 8 * general),
    )
    w = x.dense(4.0 * weights if general else np.ones(n))
    scale, Y = np.outer(r, c) if general else 1.0, x.dense(0.25 * (values.astype(float) - 0.3))
    E = scale * (P @ Q.T) - Y
    S, H = 2 * w * scale * E, 2 * w * scale**2
    assert_allclose(sums, [(w * E**2).sum(), (2 * w * E * Y).sum(), (S**2).sum()], rtol=1e-11)
    for found, twin in zip(out, (S @ Q, H @ Q**2, S.T @ P, H.T @ P**2), strict=True):
        close(found, twin, 1e-13 if found.dtype == float else 1e-6)
    close(x.dense(slopes), S, 1e-7)
    if general:
        close(x.dense(curvatures), H, 1e-7)


@ranks
@pytest.mark.parametrize("general", [False, True])
def test_hessian(rank, general):
    x = Pattern()
    (P, dP, HP), (Q, dQ, HQ) = (x.blocks(n, rank, 3, np.float32) for n in (ROWS, COLS))
    slopes, curvatures = x.stream(), x.stream()
    S, H = x.dense(slopes), x.dense(curvatures if general else np.full(len(slopes), 2))
    T = H * (dP @ Q.T + P @ dQ.T)
    twins = HP + T @ Q + S @ dQ, HQ + T.T @ P + S.T @ dP
    data = x.indptr, x.indices, slopes, curvatures if general else curvatures[:0]
    hessian_product(*data, P, dP, HP, Q, dQ, HQ, layout.lanes(P), 8 * general)
    close(HP, twins[0], 1e-5)
    close(HQ, twins[1], 1e-5)


@ranks
def test_predictions_and_products(rank):
    x = Pattern()
    (P,), (Q,) = x.blocks(ROWS, rank, 1, float), x.blocks(COLS, rank, 1, float)
    out, data = np.empty(len(x.i) + 3), x.stream()
    predictions(x.indptr, x.indices, P, Q, out, layout.lanes(P))
    close(out[:-3], (P @ Q.T)[x.i, x.j], 1e-13)

    S, X = x.dense(data), layout.pad(Q, np.float32)
    left, right, gram = layout.like(P, np.float32), layout.like(Q, np.float32), np.zeros(COLS)
    block_product(x.indptr, x.indices, data, X, left, right, layout.lanes(X))
    close(left, S @ X, 1e-6)
    close(right, S.T @ S @ X, 1e-6)
    gram_product(x.indptr, x.indices, data, Q[:, 0].copy(), gram)
    close(gram, S.T @ S @ Q[:, 0], 1e-13)


def test_products_with_a_side_too_long_for_the_cache():
    rng, cols = np.random.default_rng(0), layout.CACHED_BYTES // 8 + 1
    S = scipy.sparse.random_array((30, cols), density=2e-5, format="csr", dtype=np.float32, rng=rng)
    matrix = S.indptr.astype(np.int64), S.indices.astype(np.int32), S.data
    x, gram = rng.standard_normal(cols), np.zeros(cols)
    gram_product(*matrix, x, gram)
    close(gram, S.T @ (S @ x), 1e-13)
    X = layout.pad(x[:, None], np.float32)
    left, right = layout.zeros(30, X.shape[1], np.float32), layout.like(X, np.float32)
    block_product(*matrix, X, left, right, layout.lanes(X))
    close(left, S @ X, 1e-6)
    close(right, S.T @ (S @ X), 1e-6)


@ranks
def test_vector_updates(rank):
    x, rows = Pattern(), 150
    X, G = x.blocks(rows, rank, 2, float)
    D, step, r, d, Hd = x.blocks(rows, rank, 5, np.float32)
    D **= 2
    ridge, sums = x.rng.uniform(1, 2, X.shape[1]), np.zeros((3, X.shape[1]))
    E, inverse = G + ridge * X, 1 / (D + ridge)
    updates.column_sums(X, G, D, ridge, sums, layout.lanes(X))
    close(sums, [(E * E).sum(0), (E * X).sum(0), (D * X * X).sum(0)], 1e-13)
    updates.cg_start(X, G, D, ridge, 0.5, r, layout.lanes(X))
    close(r, 0.5 * E, 1e-7)
    close(D, inverse, 1e-6)
    twins = [(d * Hd).sum(), (D * r * r).sum(), (D * r * Hd).sum(), (D * Hd * Hd).sum()]
    close(updates.inner_products(r, d, Hd, D, layout.lanes(r)), twins, 1e-5)
    new = 0.7 * d - D * (r + 0.3 * Hd)
    mean, ridge32 = layout.pad(2 * d, np.float32), ridge.astype(np.float32)
    twins = step + 0.3 * d, 0.25 * (step + 0.3 * d) + 0.75 * mean, r + 0.3 * Hd, new, ridge * new
    updates.cg_update(step, mean, r, d, Hd, D, ridge32, 0.3, 0.7, 0.25, layout.lanes(r))
    for found, twin in zip((step, mean, r, d, Hd), twins, strict=True):
        close(found, twin, 1e-6)


def test_a_draw_depends_only_on_the_seed_and_the_position():
    def twin(seed, position):
        z = (seed * 0xBF58476D1CE4E5B9 + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return (z ^ z >> 31) / 2**64 < 0.25

    out = np.empty(4000, bool)
    draw(np.uint64(3), 2**33, 0.25, out)
    assert out.tolist() == [twin(3, 2**33 + k) for k in range(4000)]
    assert 900 < out.sum() < 1100


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")
@pytest.mark.parametrize(
    "name, features", [("generic", ""), ("haswell", "+avx,+avx2,+fma")], ids=["generic", "avx2"]
)
def test_the_kernels_are_right_on_other_processors(name, features):
    if features and "+avx2" not in get_host_cpu_features().split(","):
        pytest.skip("this processor cannot run AVX2 code")
    settings = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "not other_processors"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
