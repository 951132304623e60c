from itertools import pairwise

import numpy as np
import pytest

import bigtrace
from bigtrace.kernels import layout
from bigtrace.objectives.completion import Variant
from bigtrace.objectives.confidence import Confidence
from bigtrace.objectives.holdout import Holdout
from bigtrace.objectives.implicit import ImplicitObjective
from bigtrace.shards.entries import Entries
from bigtrace.shards.threads import ThreadShards
from bigtrace.solver.factors import gather, scatter
from tests import clicks

PULL = 0.3


def test_confidence_is_one_at_the_typical_value_and_grows_slowly():
    values = np.array([0, 1, 50, 150, 50 * (2**20 - 1)])
    assert Confidence().weights(values).tolist() == [0, 1, 1, 1, 1]
    weights = Confidence(power=1, typical=50).weights(values)
    np.testing.assert_allclose(weights, [0, np.log2(1.02), 1, 2, 20])
    np.testing.assert_allclose(Confidence(power=0.5, typical=50).weights(values), weights**0.5)


@pytest.mark.parametrize("holdout", [None, Holdout(0.3, 1)])
def test_derivatives_and_products_match_dense_formulas(holdout):
    C, rng = clicks.counts(), np.random.default_rng(1)
    W = 100 * rng.uniform(0.5, 2, C.shape)
    # The last shard's rows have no entries, so they are in none of its pieces.
    store = bigtrace.ingest(clicks.table(C, W), weight="weight").with_ids(row_ids=[90, 91])
    confidence, bounds = Confidence(power=1, typical=3), [0, 10, 24, 26]
    data = [Entries(store, a, b, 10**9) for a, b in pairwise(bounds)]
    with ThreadShards(bounds, data) as shards:
        variant = Variant(weighting=0.7, unobserved_weight=PULL, confidence=1)
        loss = ImplicitObjective(shards, store, variant, holdout, confidence)
        W = np.pad((W * np.log2(1 + C / 3))[:, store.short_order], [(0, 2), (0, 0)])
        if holdout is not None:
            assert len(loss.held.long) > 10
            W[loss.held.long, loss.held.short] = 0
        W, pull = W / loss.units.objective, PULL / loss.units.objective
        scale = np.outer(loss.long_scale, loss.short_scale)
        point = scatter(loss, *(rng.standard_normal((size, 3)) for size in loss.shape))
        (P, _), (Q, _) = gather(loss, point)
        X = scale * (P @ Q.T)
        S, H = scale * (2 * W * (X - 1) + 2 * pull * X), 2 * (W + pull) * scale**2

        def check(found, expected):
            if not isinstance(found, np.ndarray):
                found = np.vstack(shards.collect(np.array, found))
            found = found[..., : expected.shape[-1]]
            np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())

        found = loss.evaluate(point)
        assert found.value == pytest.approx((W * (X - 1) ** 2).sum() + pull * (X**2).sum())
        check(found.left, S @ Q)
        check(found.right, S.T @ P)
        check(found.left_diagonal, H @ Q**2)
        check(found.right_diagonal, H.T @ P**2)

        dP, dQ = (rng.standard_normal(M.shape) for M in (P, Q))
        left = shards.map(layout.pad, shards.scatter(dP), np.float32)
        right, out = layout.pad(dQ, np.float32), shards.map(layout.like, left, np.float32)
        T = H * (dP @ Q.T + P @ dQ.T)
        check(loss.hessian(left, right, out)(), T.T @ P + S.T @ dP)
        check(out, T @ Q + S @ dQ)
        check(loss.matmat(right), S @ dQ)
        check(loss.rmatmat(left), S.T @ dP)
        check(loss.rmatmat(shards.scatter(dP, layout.pad)), S.T @ dP)
        check(loss.normal_matmat(right), S.T @ S @ dQ)
        check(loss.normal_matmat(dQ[:, 0].copy()), S.T @ S @ dQ[:, 0])
        check(loss.curvatures(left, right), np.einsum("ij,ik,jk->k", H, dP**2, dQ**2))
