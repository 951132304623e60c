import numpy as np
import pyarrow.parquet as pq
import pytest

from bigtrace.errors import InputError
from data_tools import generate, sampling, synthetic
from data_tools.synthetic import netflix, paper


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(synthetic, "BLOCK_ENTRIES", 5000)


def columns(table):
    return [column.to_numpy() for column in table.columns]


@pytest.mark.parametrize(
    ("make", "entries", "held_out"),
    [
        (lambda: paper(300, 400, 3), 8 * 697 * 3, 1672),
        (lambda: paper(100, 100, 10, entries=8000, test_entries=2000), 8000, 2000),
        (lambda: netflix(0.001), 100_481, 10_048),
        (lambda: netflix(rows=30, cols=20, entries=600), 600, 0),
    ],
)
def test_counts_are_exact_and_no_pair_repeats(make, entries, held_out):
    problem = make()
    train, test = map(columns, problem.tables())
    assert (len(train[0]), len(test[0])) == (entries, held_out)
    cells = [np.ravel_multi_index(part[:2], problem.shape) for part in (train, test)]
    assert len(np.unique(np.concatenate(cells))) == entries + held_out
    assert 0.4 < np.mean(np.diff(cells[0]) > 0) < 0.6


def test_values_are_the_planted_matrix_plus_noise():
    for problem, noise in ((paper(200, 150, 4), 0), (netflix(0.0005, rank=7, stars=False), 0.6)):
        left, right = problem.factors()
        assert np.linalg.matrix_rank(left @ right.T) == right.shape[1]
        for rows, cols, values in map(columns, problem.tables()):
            errors = values - (left @ right.T)[rows, cols]
            assert np.sqrt(np.mean(errors**2)) == pytest.approx(noise, rel=0.04, abs=1e-14)


def test_the_papers_sampling_is_uniform():
    for part in paper(400, 300, 2, entries=9000, test_entries=9000).tables():
        for ids, size in zip(columns(part), (400, 300), strict=False):
            counts = np.bincount(ids, minlength=size)
            assert counts.var() / counts.mean() == pytest.approx(1 - 0.075, abs=0.25)


def test_counts_for_more_than_a_billion_cells():
    counts = sampling.uniform_counts(np.random.default_rng(0), np.full(50_000, 50_000), 4_000_000)
    assert counts.sum() == 4_000_000
    assert counts.var() == pytest.approx(80, rel=0.05)


def test_netflix_shape_and_skew():
    full = netflix()
    assert (*full.shape, full.entries) == (480_189, 17_770, 100_480_507)
    assert np.median(full.train_counts) == 96
    rows, cols, values = columns(netflix(rows=2000, cols=1000, entries=60_000).tables()[0])
    counts = np.bincount(cols, minlength=1000)
    assert counts.min() > 0 and np.bincount(rows).min() > 0
    assert counts.mean() > 4 * np.median(counts)
    assert set(values) == {1, 2, 3, 4, 5}


def test_the_command_writes_the_seeded_tables(tmp_path):
    generate.main(["netflix", "-o", str(tmp_path), "--scale", "2e-4", "--seed", "3"])
    written = tuple(pq.read_table(tmp_path / f"{name}.parquet") for name in ("train", "test"))
    assert written == netflix(2e-4, seed=3).tables()
    assert written != netflix(2e-4, seed=4).tables()


def test_impossible_sizes_are_refused():
    with pytest.raises(InputError, match="do not fit in 10 × 10"):
        paper(10, 10, 5)
    with pytest.raises(InputError, match="too few"):
        netflix(entries=5)
