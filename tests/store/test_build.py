import gc
import os
import pickle
import tempfile
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError, StorageError
from bigtrace.store import as_store, budget, build, ordering, spool
from tests.model.examples import entries_of, ratings, store_of


def repeating(rows, cols, size, weighted, seed=0):
    """Skewed, so that some rows are longer than a block, and with many repeated pairs."""
    rng = np.random.default_rng(seed)
    row, col = ((side * rng.random(size) ** 3).astype(int) for side in (rows, cols))
    columns = {"row": 7 * row - 50, "col": [f"c{j}" for j in col], "value": rng.normal(size=size)}
    return pa.table(columns | ({"weight": rng.uniform(1, 2, size)} if weighted else {}))


def expected(table, rule):
    groups = defaultdict(list)
    for row, col, *numbers in zip(*table.to_pydict().values(), strict=True):
        groups[row, col].append(tuple(numbers))
    if rule != "mean":
        return {pair: group[0 if rule == "first" else -1] for pair, group in groups.items()}
    means = {}
    for pair, group in groups.items():
        values, *weights = np.transpose(group)
        means[pair] = (np.average(values, None, *weights), *map(np.mean, weights))
    return means


def starve(monkeypatch):
    """Make a few thousand entries take the route of a few billion."""
    monkeypatch.setattr(budget.Budget, "block_length", lambda *_: 150)
    monkeypatch.setattr(budget, "SPOOL_SHARE", 0)
    monkeypatch.setattr(ordering, "COUNTING_FROM", 20)


@pytest.mark.parametrize("rule", ["last", "first", "mean"])
@pytest.mark.parametrize(("shape", "weighted"), [((200, 30), False), ((30, 200), True)])
def test_out_of_core_equals_in_memory(tmp_path, monkeypatch, rule, shape, weighted):
    table = repeating(*shape, 3000, weighted)
    roomy, want = store_of(table, duplicates=rule), expected(table, rule)
    found = entries_of(roomy)
    assert found.keys() == want.keys()
    np.testing.assert_allclose([found[pair] for pair in want], list(want.values()), atol=1e-14)
    assert roomy.info()["duplicates"] == 3000 - len(want) > 500
    assert roomy.transposed == (shape[1] > shape[0])
    assert roomy.row_counts.tolist() == [sum(r == k for r, _ in want) for k in roomy.row_ids]
    short_counts = roomy.row_counts if roomy.transposed else roomy.col_counts
    assert (np.diff(short_counts[roomy.short_order]) <= 0).all()

    starve(monkeypatch)
    files, new_file = [], spool.Scratch.new_file
    monkeypatch.setattr(spool.Scratch, "new_file", lambda self: files.append(1) or new_file(self))
    tight = store_of(table, tmp_path / "store", 1000, rule)
    assert len(files) > 10
    assert (tight.fingerprint, entries_of(tight)) == (roomy.fingerprint, found)
    assert os.listdir(tmp_path) == ["store"]


def test_a_dropped_repeat_does_not_widen_the_values(monkeypatch):
    table = ratings(60, 40)
    dropped = table[:1].set_column(2, "value", pa.array([0.1]))
    clean = store_of(table)
    starve(monkeypatch)
    assert store_of(pa.concat_tables([dropped, table])).fingerprint == clean.fingerprint


def test_repeats_can_be_an_error_and_are_never_silent(tmp_path):
    table = pa.table({"row": [1, 2, 2], "col": ["a", "b", "b"], "value": [1.0, 2.0, 3.0]})
    with pytest.raises(InputError, match="row 2, column 'b' appears 2 times"):
        bigtrace.ingest(table, tmp_path / "store", duplicates="error")
    assert not os.listdir(tmp_path)
    with pytest.warns(BigtraceWarning, match="1 entry repeated"), as_store(table):
        pass
    with pytest.raises(InputError, match="duplicates= must be"):
        bigtrace.ingest(table, duplicates="median")


def test_the_fingerprint_follows_the_entries_alone():
    table = ratings()
    same = store_of(table.sort_by("value"), chunk_length=7)
    assert same.fingerprint == store_of(table).fingerprint == bigtrace.ingest(same).fingerprint
    assert store_of(table[1:]).fingerprint != same.fingerprint


def test_zeros_empty_rows_and_exact_values_are_kept():
    store = bigtrace.ingest(np.array([[0.0, np.nan], [np.nan, np.nan], [1e-9, 1e9 + 0.1]]))
    assert entries_of(store) == {(0, 0): (0.0,), (2, 0): (1e-9,), (2, 1): (1e9 + 0.1,)}
    assert store.row_counts.tolist() == [1, 0, 2]
    assert entries_of(bigtrace.ingest(np.ones((1, 1)))) == {(0, 0): (1.0,)}
    with pytest.raises(InputError, match="no observed entries"):
        bigtrace.ingest(np.full((2, 2), np.nan))


def test_times_are_not_taken_for_weights():
    table = ratings()
    timed = table.append_column("time", pa.array(range(1, len(table) + 1)))
    assert bigtrace.ingest(timed, time="time").fingerprint == store_of(table).fingerprint


def test_plain_zarr_reads_the_store(tmp_path):
    table = ratings(weighted=True)
    store_of(table, tmp_path / "store")
    group = zarr.open_group(tmp_path / "store", mode="r")
    row_ids, col_ids = (
        parquet.read_table(tmp_path / f"store/tables/{side}_ids.parquet")["id"].to_numpy()
        for side in ("row", "col")
    )
    rows = np.repeat(row_ids, np.diff(group["indptr"][:]))
    cols = col_ids[group["short_order"][:][group["indices"][:]]]
    found = zip(rows, cols, group["values"][:], group["weights"][:], strict=True)
    assert sorted(found) == sorted(zip(*table.to_pydict().values(), strict=True))


def test_pickles_carry_the_place_and_notice_other_data(tmp_path):
    store = store_of(ratings(), tmp_path / "store")
    pickled = pickle.dumps(store)
    assert len(pickled) < 500
    assert entries_of(pickle.loads(pickled)) == entries_of(store)
    assert entries_of(pickle.loads(pickle.dumps(store_of(ratings())))) == entries_of(store)
    store_of(ratings(seed=1), tmp_path / "store")
    with pytest.raises(StorageError, match="other data"):
        pickle.loads(pickled)
    with pytest.raises(StorageError, match="replaced or removed"):
        store.chunk(0)


def test_a_temporary_store_goes_with_its_object(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    store = bigtrace.ingest(ratings())
    assert store.location.startswith(os.path.realpath(tmp_path))
    del store
    gc.collect()
    assert not os.listdir(tmp_path)


def test_a_small_budget_is_refused_with_the_amount_needed():
    with pytest.raises(InputError, match=r"50MB is too small .* needs memory='[\d.]+[MG]B"):
        bigtrace.ingest(ratings(), memory="50MB")
