"""Each decision of the outer loop, on numbers alone."""

from dataclasses import replace

import numpy as np
import pytest

from bigtrace.objectives.base import Units
from bigtrace.solver import decisions
from bigtrace.solver.decisions import Move, Stage, choose_move
from bigtrace.solver.optimality import Gap, certify
from bigtrace.solver.settings import Settings
from bigtrace.solver.spectrum import Directions
from bigtrace.solver.trust_region import ModelStep, best_share, next_radius


@pytest.mark.parametrize(
    ("stationarity", "error", "count"), [(0, 0, 4), (0.05, 0, 3), (5, 0, 2), (0, 0.1, 1)]
)
def test_a_less_exact_point_counts_fewer_violations(stationarity, error, count):
    found = Directions(np.array([15, 10.5, 10.1, 10.01, 10, 9]), np.eye(6), error)
    assert decisions.count_violations(found, 10, stationarity) == count


@pytest.mark.parametrize(
    ("violations", "rank", "room", "growing"),
    [(0, 0, 6, False), (1, 0, 6, True), (10, 40, 40, False), (11, 40, 40, True), (2, 40, 1, True)],
)
def test_the_rank_is_growing_while_many_directions_wait(violations, rank, room, growing):
    assert decisions.rank_still_growing(violations, rank, room) == growing


def test_a_component_is_useless_if_its_newton_step_passes_zero():
    s, slopes = np.array([4.0, 1.0, 1.0, 1.0]), np.array([3.0, 3.0, 1.9, -3.0])
    useless = decisions.useless_components(s, slopes, np.full(4, 2.0))
    assert useless.tolist() == [False, True, False, False]


def test_the_spectrum_decides_nothing_within_the_points_own_error():
    assert decisions.spectrum_is_blurred(9.9, 10, 0.05)
    assert not decisions.spectrum_is_blurred(9, 10, 0.05)
    assert not decisions.spectrum_is_blurred(10, 10, 1e-4)
    assert decisions.clearly_above(11, 10, 0.05)
    assert not decisions.clearly_above(10.2, 10, 0.05)
    assert decisions.clearly_above(21, 10, 1e6)


NOISELESS = Stage(lam=2, unexplained=0.5, gradient_size=2, loss_fraction=0.2)
INTERPOLATING = Stage(lam=2, unexplained=1, gradient_size=9, loss_fraction=0.01)
HEAVY_ROW = {"unexplained": 0.95, "loss_fraction": 0.003}


@pytest.mark.parametrize(
    ("earlier", "changes", "target", "move"),
    [
        (NOISELESS, {}, 1e-5, Move.JUMP),
        (NOISELESS, {}, 1, Move.HALVE),
        (NOISELESS, {"unexplained": 0.8}, 1e-5, Move.HALVE),
        (replace(NOISELESS, unexplained=1), {"unexplained": 0.5}, 1e-5, Move.HALVE),
        (INTERPOLATING, {}, 1e-5, Move.MULTIPLIERS),
        (NOISELESS, HEAVY_ROW | {"stiffness": 100}, 1e-5, Move.JUMP),
        (NOISELESS, HEAVY_ROW | {"stiffness": 0.5}, 1e-5, Move.MULTIPLIERS),
        (INTERPOLATING, {}, 0.5, Move.HALVE),
        (INTERPOLATING, {"gradient_size": 17}, 1e-5, Move.HALVE),
        (INTERPOLATING, {"loss_fraction": 0.3}, 1e-5, Move.HALVE),
    ],
)
def test_how_lam_is_lowered(earlier, changes, target, move):
    assert choose_move(replace(earlier, lam=1, **changes), earlier, target, True) is move


def test_a_loss_without_multipliers_halves():
    assert choose_move(replace(INTERPOLATING, lam=1), INTERPOLATING, 1e-5, False) is Move.HALVE


def test_the_next_stage_lies_below_what_is_unexplained():
    lams = [decisions.halved_lam(Stage(lam=8, unexplained=share)) for share in (1, 0.25, 0)]
    assert lams == [4, 1, 0.04]
    assert decisions.jump_overshot(5, 1) and not decisions.jump_overshot(3, 1)


def test_steps_are_solved_no_more_closely_than_their_goal_and_their_model_deserve():
    assert decisions.forcing_towards(0.2, 0.21) > decisions.forcing_towards(0.2, 50)
    assert decisions.final_forcing(1e-5, 2e-5) > decisions.final_forcing(1e-5, 1e-2) > 0
    assert decisions.forcing_floor(0.1, 1, 0.1) <= 0 < decisions.forcing_floor(0.1, 1, 0.3)
    assert decisions.forcing_floor(0.1, 1, 100) == decisions.MAX_FORCING_FLOOR


@pytest.mark.parametrize(
    ("rules", "met"),
    [
        ({}, False),
        ({"tol": 0.011}, True),
        ({"gap_tol": 7.9}, False),
        ({"gap_tol": 8.1}, True),
        ({"sigma_tol": 1.9}, False),
        ({"sigma_tol": 2.1}, True),
    ],
)
def test_stopping_rules_are_in_the_users_units(rules, met):
    gap, units = Gap(sigma1=3.5, excess=0.5, primal=101, dual=100), Units(value=2, objective=8)
    assert decisions.stopping_rule_met(gap, Settings(rank_max=5, **rules), units) == met


def test_only_a_small_gap_is_optimal():
    assert certify(101, 100, 0.02, "rank_limit") == ("optimal", *map(pytest.approx, (1, 0.01)))
    assert certify(101, 100, 0.01, "rank_limit").status == "rank_limit"
    assert certify(100, 101, 1e-5, "rank_limit").status == "rank_limit"
    assert certify(0, 0, 1e-5, "rank_limit") == ("optimal", 0, 0)
    for dual in (0, -np.inf, np.nan):
        assert certify(1, dual, 0.5, "rank_limit").status == "rank_limit"


@pytest.mark.parametrize(
    ("on_boundary", "share", "ratio", "radius"),
    [(True, 1, 0.9, 8), (False, 1, 0.9, 4), (True, 0.5, 0.9, 2), (True, 1, np.nan, 1)],
)
def test_the_radius_follows_the_models_success(on_boundary, share, ratio, radius):
    step = ModelStep(slope=2, decrease=1, length=4, radius=4, on_boundary=on_boundary)
    assert next_radius(step, share, ratio) == radius


def test_a_worse_step_is_shortened_more():
    assert best_share(2, 1, -100) < best_share(2, 1, -1) < 1
