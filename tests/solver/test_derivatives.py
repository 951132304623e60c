"""The completion loss's gradient and Hessian, by the slopes of their Taylor remainders."""

import numpy as np
import pytest

import bigtrace
from bigtrace.kernels import layout
from bigtrace.objectives.base import Point
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.holdout import Holdout
from bigtrace.shards.entries import Entries
from bigtrace.shards.threads import ThreadShards
from tests import dense


@pytest.mark.parametrize(
    "variant, weighted, holdout",
    [(Variant(), False, None), (Variant(5.0, 0.5), True, Holdout(0.2, 1))],
)
def test_taylor_slopes(variant, weighted, holdout):
    rng, Y, rank = np.random.default_rng(0), dense.noisy(offset=2), 4
    source = dense.table(Y, rng.uniform(0.5, 3, Y.shape) if weighted else None)
    store = bigtrace.ingest(source, weight="w" if weighted else None)
    data = [Entries(store, first, last, 10**9) for first, last in ((0, 11), (11, 30))]
    with ThreadShards([0, 11, 30], data) as shards:
        loss = CompletionObjective(shards, store, variant, holdout)
        P, Q = (np.hstack([own, rng.standard_normal((len(own), rank))]) for own in loss.origin())
        dP, dQ = rng.standard_normal(P.shape), rng.standard_normal(Q.shape)
        if loss.offsets:
            dP[:, 1] = dQ[:, 0] = 0

        def at(t):
            left = shards.scatter(P + t * dP, layout.pad)
            return loss.evaluate(Point(left, layout.pad(Q + t * dQ), np.ones(rank), loss.offsets))

        def along(left, right):
            left = np.vstack(shards.collect(np.array, left))
            return np.vdot(layout.pad(dP), left) + np.vdot(layout.pad(dQ), right)

        here = at(0)
        slope = along(here.left, here.right)
        d = shards.scatter(dP, lambda rows: layout.pad(rows, np.float32))
        out = shards.map(layout.like, d, np.float32)
        curvature = along(out, loss.hessian(d, layout.pad(dQ, np.float32), out)())
        steps = np.array([4e-3, 2e-3, 1e-3])
        first = np.array([at(t).value for t in steps]) - here.value - steps * slope
    for remainder, order in ((first, 2), (first - steps**2 * curvature / 2, 3)):
        fitted = np.polyfit(np.log(steps), np.log(np.abs(remainder)), 1)[0]
        assert fitted == pytest.approx(order, abs=0.1)
