"""The threads that share out the dense work on the short side."""

import threading

import numpy as np
import pytest

import bigtrace
from bigtrace.kernels import layout
from bigtrace.shards import team as teams
from tests.faults.examples import LAM, assert_same_optimum, planted
from tests.model.examples import store_of


@pytest.fixture
def team(monkeypatch):
    monkeypatch.setattr(teams, "MIN_WORK", 1)
    yield (own := teams.Team(3))
    own.close()


@pytest.mark.parametrize("rows", [0, 1, 31, 48, 1000])
def test_runs_cover_the_rows_and_start_on_cache_lines(team, rows):
    block = layout.zeros(rows, 8, np.float32)
    spans = team.spans(block)
    assert [k for span in spans for k in range(rows)[span]] == list(range(rows))
    assert len(spans) == (3 if rows >= 48 else 1)
    assert all(span.start * 8 * 4 % layout.CACHE_LINE == 0 for span in spans)


def test_only_large_work_leaves_the_calling_thread():
    team = teams.Team(2)
    small, large = (
        set(team.collect(lambda rows: threading.get_ident(), [np.empty((size, 16))]))
        for size in (100, 100_000)
    )
    team.close()
    assert small == {threading.get_ident()} and len(large) == 2


@pytest.mark.parametrize("shape", [(), (5,)])
def test_products_are_those_of_numpy(team, shape):
    random = np.random.default_rng(0)
    tall = random.standard_normal((5000, 70), np.float32)
    small, block = random.standard_normal((70, *shape)), random.standard_normal((5000, *shape))
    assert np.allclose(team.inner(tall, block), tall.T @ block, rtol=1e-12)
    assert np.allclose(team.product(tall.astype(float), small), tall @ small, rtol=1e-12)
    expected = block + tall @ small
    team.add_product(block, tall, small)
    assert np.allclose(block, expected, rtol=1e-12)
    assert np.array_equal(team.copy(tall, np.empty(tall.shape, order="F"), 2), 2 * tall)


def test_sums_leave_a_read_only_term_alone(team):
    first, second = np.ones((100, 2)), np.ones((100, 2))
    first.flags.writeable = False
    number, array = team.add([(1, first), (2, second), (3, second)])
    assert number == 6 and (array == 3).all() and (second == 1).all()
    assert (team.add([np.ones((100, 2)), first, second]) == 3).all()


def test_an_error_waits_for_the_other_jobs_and_leaves_the_team_usable(team):
    done = []
    with pytest.raises(ZeroDivisionError):
        team.run([lambda: 1 / 0, lambda: done.append(1), lambda: done.append(2)])
    assert sorted(done) == [1, 2] and team.run([int, float]) == [0, 0.0]


@pytest.mark.parametrize(
    "options",
    [{}, {"biases": True, "weighting": 0.5, "pattern": 0.5}, {"implicit": True, "pattern": 0.5}],
)
def test_a_cut_short_side_gives_the_same_optimum_on_every_run(monkeypatch, options):
    table = planted(300, 200)
    store = store_of(table.filter(table["value"].to_numpy() > 2), None, 10**6)
    whole = bigtrace.fit(store, lam=LAM, threads=3, **options)
    monkeypatch.setattr(teams, "MIN_WORK", 1)
    cut, again = (bigtrace.fit(store, lam=LAM, threads=3, **options) for _ in range(2))
    assert_same_optimum(cut, whole)
    assert cut.rank and np.array_equal(cut.U, again.U) and not np.array_equal(cut.U, whole.U)
