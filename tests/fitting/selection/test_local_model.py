import numpy as np
import pytest

from bigtrace.fitting.selection.local_model import Coordinate, LocalModel

FREE = Coordinate(low=-10, high=10, spacing=0.25, down=2, up=2)
SLOPES = np.random.default_rng(0).normal(size=(2, 5000))


def proposal(best, coordinates=(FREE, FREE), prices=(0.0, 0.0)):
    """The step from 0 where the predictions are linear in the settings, and right at `best`."""
    moves = np.array([[0.5, 0.0], [0.3, -1.0]])
    noise = 0.5 * np.random.default_rng(1).normal(size=SLOPES.shape[1])
    model = LocalModel(list(coordinates), moves, moves @ SLOPES)
    return model.propose(np.zeros(2), best @ SLOPES + noise, 1.0, np.array(prices))


def test_linear_predictions_are_solved_in_one_step():
    point, gain = proposal([1.0, -0.75])
    assert point.tolist() == [1.0, -0.75] and gain > 0.3


def test_a_step_keeps_to_its_reach_and_its_range():
    narrow = Coordinate(low=-0.5, high=10, spacing=0.25, down=2, up=2)
    assert proposal([5.0, -3.0], (FREE, narrow))[0].tolist() == [2.0, -0.5]


@pytest.mark.parametrize(("min_gain", "step"), [(0.01, 0.25), (0.2, 0.0)])
def test_a_setting_is_switched_on_only_if_it_earns_its_place(min_gain, step):
    optional = Coordinate(low=0, high=1, spacing=0.25, down=1, up=1, min_gain=min_gain)
    assert proposal([0.0, 0.25], (FREE, optional))[0][1] == step


def test_a_price_holds_a_step_back():
    assert proposal([-1.0, 0.0], prices=(-0.4, 0.0))[0][0] > -1.0
