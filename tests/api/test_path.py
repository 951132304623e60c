import numpy as np
import pytest

import bigtrace
from data_tools.synthetic import paper
from tests import dense


@pytest.mark.parametrize("options", [{}, {"biases": True, "weighting": 0.5}])
def test_every_point_is_certified_from_lam_max_down(options):
    Y = dense.noisy(offset=2)
    path = bigtrace.path(Y, ratio=0.7, **options)
    assert len(path) == 13
    for k in range(len(path)):
        dense.assert_certified(path.model(k), Y)
    assert path.points[0].rank == 0
    assert bigtrace.fit(Y, lam=0.999 * path.points[0].lam, tol=1e-10, **options).rank == 1


def test_the_predictor_starts_closer_and_saves_iterations():
    train, grid = paper(60, 50, 4, entries=2000).tables()[0], {"lam_max": 10, "lam_min": 1}
    paths = [bigtrace.path(train, ratio=0.9, predictor=on, **grid) for on in (True, False)]
    errors = [path.model(-1).history[0].cost - path.points[-1].objective for path in paths]
    assert 0 <= errors[0] < errors[1] / 100
    assert paths[0].iterations < paths[1].iterations
    objectives = [[point.objective for point in path.points] for path in paths]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)


def test_a_path_stops_at_the_rank_limit():
    with pytest.warns(bigtrace.UncertifiedWarning, match="raise rank_max="):
        path = bigtrace.path(dense.noisy(noise=1), ratio=0.7, rank_max=4)
    assert [point.status for point in path.points] == ["optimal"] * (len(path) - 1) + ["rank_limit"]


def test_validation_marks_the_best_point():
    train, test = paper(80, 60, 3, noise=1).tables()
    path = bigtrace.path(train, ratio=0.6, validation=test)
    errors = [path.model(k).evaluate(test).rmse for k in range(len(path))]
    assert [trial.validation_rmse for trial in path.trials] == pytest.approx(errors)
    assert 0 < path.best == np.argmin(errors) < len(path) - 1


@pytest.mark.parametrize(
    "grid, words",
    [
        ({"lam_max": 1, "lam_min": 2}, "above the start"),
        ({"lam_min": 1e9}, "above the start"),
        ({"ratio": 1}, "below 1"),
        ({"ratio": 0}, "ratio="),
        ({"lam_max": -1}, "lam_max="),
        ({"lam_max": 1, "ratio": 1 - 1e-9}, "points"),
        ({"lams": [1, 2]}, "must fall"),
        ({"lams": []}, "lams="),
        ({"lams": [2, 1], "lam_min": 1}, "not both"),
    ],
)
def test_bad_grids(tmp_path, grid, words):
    with pytest.raises(bigtrace.BigtraceError, match=words):
        bigtrace.path(dense.noisy(), tmp_path / "path.zarr", **grid)
    assert not list(tmp_path.iterdir())
