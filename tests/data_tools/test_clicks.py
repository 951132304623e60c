import numpy as np
import pyarrow.parquet as pq
import pytest

from bigtrace.errors import InputError
from data_tools import generate, synthetic
from data_tools.clicks import clicks


def test_counts_are_exact_no_pair_repeats_and_rows_have_tastes(tmp_path, monkeypatch):
    monkeypatch.setattr(synthetic, "BLOCK_ENTRIES", 5000)
    sizes = ["--entries", "2e4", "--rows", "800", "--cols", "600", "--rank", "20"]
    generate.main(["clicks", "-o", str(tmp_path), *sizes])
    train, test = (pq.read_table(tmp_path / f"{part}.parquet") for part in ("train", "test"))
    assert (train.column_names, len(train), len(test)) == (["row", "col"], 20_000, 2000)
    assert train == clicks(entries=20_000, rows=800, cols=600, rank=20).tables()[0]
    pattern = np.zeros((800, 600))
    for part in (train, test):
        np.add.at(pattern, (part["row"].to_numpy(), part["col"].to_numpy()), 1)
    assert pattern.max() == 1 and pattern.any(axis=1).all()

    def second_singular_value(matrix):
        scale = np.sqrt(np.outer(matrix.sum(1) + 10, matrix.sum(0) + 10))
        return np.linalg.svd(matrix / scale, compute_uv=False)[1]

    shuffled = np.random.default_rng(0).permuted(pattern, axis=0)
    assert second_singular_value(pattern) > 1.3 * second_singular_value(shuffled)


def test_more_clicks_than_fit_are_refused():
    with pytest.raises(InputError, match="25% of the columns"):
        clicks(entries=900, rows=10, cols=100)
