"""The Hessian, the retraction and the inner iterations, on real kernels and two shards."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

import bigtrace
from bigtrace.kernels import layout
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.composition import compose
from bigtrace.objectives.maps import SideMap
from bigtrace.shards.entries import Entries
from bigtrace.shards.threads import ThreadShards
from bigtrace.solver.factors import balance, scatter
from bigtrace.solver.geometries.polar import Polar
from bigtrace.solver.geometries.polar_model import Hessian
from bigtrace.solver.geometries.polar_retraction import overlap, retraction
from bigtrace.solver.optimality import cost, evaluate_iterate
from bigtrace.solver.solver import Callback, Settings, Solver
from bigtrace.solver.trust_region import trust_region_step
from tests.solver.polar_reference import Reference, rotated

ROWS, COLS, RANK, LAM = 30, 20, 4, 1.0
BOUNDS = [0, 13, ROWS]
BIASED = Variant(bias_penalty=2.0, weighting=0.7)
VARIANTS = pytest.mark.parametrize("loss", [Variant(), BIASED], indirect=True)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((ROWS, RANK)) @ rng.standard_normal((RANK, COLS))
    values[rng.random(values.shape) > 0.7] = np.nan
    return values, bigtrace.ingest(values, tmp_path_factory.mktemp("polar") / "store.zarr")


@pytest.fixture
def loss(data, request):
    store = data[1]
    with ThreadShards(
        BOUNDS, [Entries(store, *span, 10**8) for span in pairwise(BOUNDS)]
    ) as shards:
        data_term = CompletionObjective(shards, store, getattr(request, "param", Variant()))
        maps = SideMap.of(data_term.long_scale), SideMap.of(data_term.short_scale)
        yield compose(data_term, *maps, data_term.variant.bias_penalty)


def whole(loss, rows):
    return np.vstack(loss.shards.collect(np.array, rows))


def matrix(loss, point):
    return whole(loss, point.left) @ point.right.T


def random_pair(loss, seed, rank=RANK):
    """A direction that leaves the constant columns of the biases alone."""
    rng = np.random.default_rng(seed)
    left, right = (rng.standard_normal((size, loss.offsets + rank)) for size in loss.shape)
    if loss.offsets:
        left[:, 1] = right[:, 0] = 0
    return left, right


def far_point(loss, rank=RANK):
    """Far from stationary, where the terms of the connection count."""
    sizes = np.append(np.ones(loss.offsets), 0.6 ** np.arange(rank)) / 2
    factors = [X * sizes for X in random_pair(loss, 1, rank)]
    for X, own in zip(factors, loss.origin(), strict=True):
        X[:, : loss.offsets] += own
    return scatter(loss, *factors)


class Probe:
    """A random horizontal vector at a point, and the Hessian's product with it."""

    def __init__(self, loss, point, seed):
        shards, hessian = loss.shards, Hessian(loss, point, LAM)
        left, self.right = (layout.pad(X, np.float32) for X in random_pair(loss, seed, point.rank))
        self.left = shards.scatter(left, lambda part: layout.pad(part, np.float32))
        PtdP = shards.sum(overlap, point.left, self.left, point.columns)
        self.core = hessian.align(self.left, self.right, PtdP)
        out = shards.scatter(0 * left, lambda part: layout.pad(part, np.float32))
        short = hessian.apply(self.left, self.right, self.core, out)
        self.pair = np.vstack([whole(loss, self.left), self.right]).astype(float)
        self.product = np.vstack([whole(loss, out), short]).astype(float)
        self._loss, self._point = loss, point

    def retract(self, length):
        loss, point = self._loss, self._point
        factors = retraction(loss, point, self.left, self.right, self.core, length)
        return balance(loss, *factors, point.rank)

    def triple(self):
        point, b = self._point, self.core.b
        scaled = self.pair[:, :RANK] / np.sqrt(point.s)
        return (
            scaled[:ROWS],
            b,
            scaled[ROWS:] - point.right[:, :RANK] / np.sqrt(point.s) @ b / point.s,
        )


def test_hessian_and_retraction_are_the_papers_at_every_member_of_the_class(data, loss):
    point, turn = far_point(loss), ortho_group.rvs(RANK, random_state=0)
    U, V = (X[:, :RANK] / np.sqrt(point.s) for X in (whole(loss, point.left), point.right))
    member = Reference(*rotated((U, np.diag(point.s), V), turn))
    values = data[0][:, data[1].short_order] / loss.units.value
    first, *others = probes = [Probe(loss, point, seed) for seed in range(2, 7)]
    z = rotated(first.triple(), turn)

    for part, projected in zip(z, member.horizontal(member.tangent(z)), strict=True):
        assert_allclose(part, projected, atol=1e-5)
    product = member.hessian(z, np.nan_to_num(values), ~np.isnan(values), LAM)
    expected = [member.inner(product, rotated(probe.triple(), turn)) for probe in probes]
    found = [np.vdot(first.product, probe.pair) for probe in (first, *others)]
    assert_allclose(found, expected, atol=1e-5 * abs(expected[0]))
    moved = member.retraction([0.3 * part for part in z])
    assert_allclose(matrix(loss, first.retract(0.3)), moved, atol=1e-6)


@VARIANTS
def test_hessian_is_self_adjoint(loss):
    point = far_point(loss)
    probes = [Probe(loss, point, seed) for seed in range(2, 8)]
    form = np.array([[np.vdot(a.product, b.pair) for a in probes] for b in probes])
    assert_allclose(form, form.T, atol=1e-6 * np.abs(form).max())


@pytest.mark.parametrize(
    ("loss", "rank"),
    [(Variant(), RANK), (Variant(), COLS), (BIASED, RANK)],
    indirect=["loss"],
)
def test_taylor_remainders_have_slopes_three_and_four(loss, rank):
    point = far_point(loss, rank) if rank < COLS else scatter(loss, *random_pair(loss, 1, rank))
    probe, iterate, found = (
        Probe(loss, point, 2),
        evaluate_iterate(loss, point, LAM),
        loss.evaluate(point),
    )
    gradient = np.vstack([whole(loss, found.left), found.right])
    gradient += iterate.ridge * np.vstack([whole(loss, point.left), point.right])
    t = np.array([2e-2, 1e-2, 5e-3])
    up, down = (np.array([cost(loss, probe.retract(x), LAM) for x in xs]) for xs in (t, -t))
    # Taken apart, the odd and even terms cannot cancel. A wrong derivative gives slope 1 or 2.
    odd = (up - down) / 2 - t * np.vdot(gradient, probe.pair)
    even = (up + down) / 2 - iterate.cost - t**2 / 2 * np.vdot(probe.product, probe.pair)
    assert_allclose(np.log2(odd[:-1] / odd[1:]), 3, atol=0.2)
    assert_allclose(np.log2(even[:-1] / even[1:]), 4, atol=0.2)


@VARIANTS
def test_convergence_is_superlinear(loss):
    geometry = Polar(loss)
    solver = Solver(geometry, Settings(COLS), Callback())
    assert solver.solve(LAM * loss.units.lam).rank == RANK
    iterate = evaluate_iterate(loss, Probe(loss, solver.point, 2).retract(0.01), LAM)
    radius, norms = None, [iterate.gradient_norm]
    for _ in range(3):
        forcing = 0.03 * norms[-1] / norms[0]
        iterate, radius, *_ = trust_region_step(geometry, iterate, radius, forcing)
        norms.append(iterate.gradient_norm)
    rates = np.divide(norms[1:], norms[:-1])
    # Linear convergence would keep one rate.
    assert rates[2] < rates[1] < rates[0] < 1
    assert rates[2] < rates[0] / 100


@VARIANTS
def test_prediction_has_second_order_error_where_singular_values_cross(loss):
    base, (dP, dQ) = far_point(loss), random_pair(loss, 2)
    width = loss.offsets + RANK
    P, Q = whole(loss, base.left)[:, :width], base.right[:, :width].copy()
    # With all singular values equal half-way, consecutive SVDs differ in order, sign and rotation.
    for X in (P, Q):
        X[:, base.columns] /= np.sqrt(base.s)
    errors = []
    for h in (4e-3, 2e-3):
        previous, point, true = (scatter(loss, P + t * dP, Q + t * dQ) for t in (-h, h, 2 * h))
        guess = Polar(loss).extrapolate(previous, point, 0.5)
        errors.append(np.linalg.norm(matrix(loss, guess) - matrix(loss, true)))
        assert errors[-1] < 0.1 * np.linalg.norm(matrix(loss, point) - matrix(loss, true))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@VARIANTS
def test_a_hessian_product_takes_two_round_trips(loss, monkeypatch):
    model = Polar(loss).subproblem(evaluate_iterate(loss, far_point(loss), LAM))
    trips, execute = [], loss.shards.execute
    monkeypatch.setattr(loss.shards, "execute", lambda calls: trips.append(1) or execute(calls))
    model.apply_hessian()
    model.cg_update(0.1, 0.1)
    assert len(trips) == 2
