import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from bigtrace.solver.geometries.polar_quotient import Quotient, TangentCore, skew, sym, tangent
from tests.solver.polar_reference import Reference, rotated

SPECTRA = [[2.0], [3.0, 2.0, 1.0, 0.5], [1.0, 1.0, 1.0], [30.0, 1.0, 1.0, 0.01]]
pytestmark = pytest.mark.parametrize("s", [np.array(s) for s in SPECTRA])


def anything(s, seed=0):
    return TangentCore(*np.random.default_rng(seed).standard_normal((3, len(s), len(s))))


def square(s):
    """With U = V = I, a vector is its own core."""
    return Reference(np.eye(len(s)), np.diag(s), np.eye(len(s)))


def project(s, z):
    return Quotient(s).horizontal(tangent(z))


def test_projections_are_idempotent(s):
    once = tangent(anything(s))
    assert_allclose(tangent(once), once, atol=1e-13)
    once = Quotient(s).horizontal(once)
    assert np.abs(once).max() > 0.01
    assert_allclose(project(s, once), once, atol=1e-13)


def test_horizontal_is_orthogonal_to_vertical(s):
    vertical = square(s).vertical(skew(anything(s, 1).u))
    assert square(s).inner(project(s, anything(s)), vertical) == pytest.approx(0, abs=1e-11)
    assert_allclose(project(s, TangentCore(*vertical)), 0, atol=1e-13)


def test_horizontal_projection_keeps_the_change_in_x(s):
    z = tangent(anything(s))
    assert_allclose(square(s).change(project(s, z)), square(s).change(z), atol=1e-12)


def test_projections_are_the_papers_at_every_member_of_the_class(s):
    turn = ortho_group.rvs(len(s), random_state=0) if len(s) > 1 else -np.eye(1)
    member = Reference(*rotated(tuple(vars(square(s)).values()), turn))
    expected = member.horizontal(member.tangent(rotated(anything(s), turn)))
    assert_allclose(rotated(project(s, anything(s)), turn), expected, atol=1e-8)


def test_lift_is_horizontal_and_lower_is_its_adjoint(s):
    quotient, change, z = Quotient(s), anything(s, 1).b, project(s, anything(s))
    lifted = quotient.lift(change)
    assert_allclose(square(s).change(lifted), change, atol=1e-12)
    assert_allclose(project(s, lifted), lifted, atol=1e-12)
    assert np.vdot(quotient.lower(z), change) == pytest.approx(square(s).inner(z, lifted))


def test_log_undoes_exp(s):
    quotient = Quotient(s)
    b = quotient.roots * sym(anything(s).b)
    assert_allclose(quotient.log(quotient.exp_factor(b)), b, atol=1e-12)


def test_a_wild_step_stays_finite(s):
    assert np.isfinite(Quotient(s).exp_factor(1e9 * np.abs(sym(anything(s).b)))).all()
