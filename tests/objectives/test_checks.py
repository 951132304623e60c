import numpy as np
import pytest

import bigtrace
from bigtrace.errors import InputError
from bigtrace.objectives import checks
from bigtrace.objectives.custom import Logistic
from tests.objectives.own_losses import Huber, Poisson, Square, sample, table


def square_with(**methods):
    return type("Mine", (Square,), {name: staticmethod(f) for name, f in methods.items()})()


def steep(z, y):
    return 2.02 * (z - y)


FAULTS = {
    "conjugate breaks": [
        square_with(conjugate=lambda m, y: m * m / 4 - m * y),
        square_with(conjugate=lambda m, y: m * m / 4 + m * y - 1e-4),
        square_with(conjugate=lambda m, y: m * m / 2 + m * y),
    ],
    "conjugate is not finite": [square_with(conjugate=lambda m, y: np.log(-1 - m * m))],
    "first derivative": [
        square_with(derivatives=lambda z, y: (z - y, 1.0)),
        square_with(derivatives=lambda z, y: (2 * (y - z), 2.0)),
        # The conjugate is bent to suit the wrong derivative, so only a finite difference tells.
        square_with(
            derivatives=lambda z, y: (steep(z, y), 2.02),
            conjugate=lambda m, y: m * (m / 2.02 + y) - (m / 2.02) ** 2,
        ),
    ],
    "second derivative": [square_with(derivatives=lambda z, y: (2 * (z - y), 1.0))],
    "not convex": [
        square_with(
            value=lambda z, y: np.log1p((z - y) ** 2),
            derivatives=lambda z, y: (2 * (z - y) / (1 + (z - y) ** 2), 1.0),
        )
    ],
    "value is not finite": [square_with(value=lambda z, y: -np.log(z))],
    "must return a vector": [
        square_with(value=lambda z, y: ((z - y) ** 2).sum()),
        square_with(conjugate=lambda m, y: None),
    ],
    "must return two vectors": [square_with(derivatives=lambda z, y: 2 * (z - y))],
}


@pytest.mark.parametrize(
    ("message", "loss"), [(message, loss) for message, losses in FAULTS.items() for loss in losses]
)
def test_a_wrong_loss_is_refused(message, loss):
    with pytest.raises(InputError, match=f"Mine.*{message}|Mine.{message}"):
        bigtrace.fit(table(*sample("huber")[:3]), lam=5, loss=loss)


def test_a_fault_at_a_single_entry_is_found_by_the_certificate(monkeypatch):
    rows, cols, values, _ = sample("huber")
    loss = square_with(conjugate=lambda m, y: m * m / 4 + m * y - (y == values[17]))
    monkeypatch.setattr(checks, "probe", lambda *_: 1.0)
    with pytest.raises(InputError, match=f"conjugate breaks.*y = {values[17]:.6g}"):
        bigtrace.fit(table(rows, cols, values), lam=5, loss=loss)


def test_a_conjugate_that_is_low_only_at_the_dual_point_is_refused():
    loss = square_with(conjugate=lambda m, y: m * m / 4 + m * y - 1e-5 * (m < 2))
    z, y = np.array([1.0]), np.array([0.0])
    assert checks.checked_conjugate(loss, z, y, 1.0, 1.0)[1] == pytest.approx([1])
    with pytest.raises(InputError, match="conjugate is below"):
        checks.checked_conjugate(loss, z, y, 0.9, 1.0)


class LogCosh(Square):
    """Plain formulas, which lose digits near zero and overflow far from it."""

    def value(self, z, y):
        return np.log(np.cosh(z - y))

    def derivatives(self, z, y):
        return np.tanh(z - y), 1 - np.tanh(z - y) ** 2

    def conjugate(self, m, y):
        return m * y + ((1 + m) * np.log(1 + m) + (1 - m) * np.log(1 - m)) / 2


@pytest.mark.parametrize("loss", [Square(), Huber(), Poisson(), LogCosh()])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 50.0, 1e6])
def test_right_losses_pass(loss, scale):
    values = scale * np.random.default_rng(0).random(64)
    if isinstance(loss, LogCosh):
        values = values.clip(max=500)
    assert checks.probe(loss, values, scale) >= 0


def test_logistic_is_right_at_any_score():
    z = np.outer([1, -1], np.logspace(-12, 4, 200)).ravel()
    for y in np.ones(len(z)), -np.ones(len(z)):
        checks.check_derivatives(Logistic(), z, y, 0.0)
        m, values = checks.checked_conjugate(Logistic(), z, y, 1.0, 0.0)
        assert values == pytest.approx(m * z - np.logaddexp(0, -y * z), abs=1e-10)
