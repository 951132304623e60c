import os

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.store import budget, holdout
from tests.model.examples import ratings, store_of


def lines(*tables):
    return sorted(line for t in tables for line in zip(*t.to_pydict().values(), strict=True))


def test_a_random_split_is_exact_seeded_and_ignores_order():
    table = ratings(100, 50, weighted=True)
    train, test = bigtrace.split(table, share=0.25, weight="weight")
    assert len(test) == round(len(table) / 4)
    assert lines(train, test) == lines(table)
    assert lines(bigtrace.split(store_of(table), share=0.25).test) == lines(test)
    other = bigtrace.split(table, share=0.25, seed=1, weight="weight").test
    assert len(set(lines(other)) & set(lines(test))) == pytest.approx(len(test) / 4, rel=0.25)
    for name, side in (("row", 100), ("col", 50)):
        every, held = (np.bincount(t[name])[-side:] for t in (table, test))
        assert np.mean((held - every / 4) ** 2 / (every * 3 / 16)) == pytest.approx(1, abs=0.5)


def test_the_repeats_of_a_pair_stay_together():
    train, test = bigtrace.split(pa.concat_tables([ratings()] * 3))
    assert len(test) and not set(lines(train)) & set(lines(test))


@pytest.mark.parametrize("first", [-220, 1_700_000_000 * 10**9])
def test_the_latest_are_held_out(first):
    table = ratings()
    order = np.random.default_rng(0).permutation(len(table))
    timed = table.append_column("when", pa.array(first + order))
    train, test = bigtrace.split(timed, time="when", share=0.2)
    latest = table.filter(order >= len(table) - round(0.2 * len(table)))
    assert lines(test.drop_columns("time")) == lines(latest)
    assert len(train) + len(test) == len(table)


@pytest.mark.parametrize(("share", "held"), [(0.01, 1), (0.2, 1), (0.6, 7), (0.99, 7)])
def test_equal_times_stay_together(share, held):
    table = ratings()[:10].append_column("when", pa.array([1] * 3 + [2] * 6 + [3]))
    with pytest.warns(BigtraceWarning, match="100% .* unknown to the training part; per_row=True"):
        assert len(bigtrace.split(table, time="when", share=share).test) == held


def test_files_through_scratch_equal_tables_in_memory(tmp_path, monkeypatch):
    tables = bigtrace.split(ratings())
    monkeypatch.setattr(budget, "SPOOL_SHARE", 0)
    monkeypatch.setattr(holdout, "BLOCK_LENGTH", 50)
    paths = bigtrace.split(ratings(), tmp_path / "a.parquet", tmp_path / "b.parquet")
    assert tuple(map(parquet.read_table, paths)) == tables
    assert sorted(os.listdir(tmp_path)) == ["a.parquet", "b.parquet"]


def test_refusals_write_nothing(tmp_path):
    source, a, b = (tmp_path / f"{name}.parquet" for name in "sab")
    table = ratings()[:5].append_column("when", pa.array([4] * 5))
    parquet.write_table(table, source)
    for arguments, settings, message in [
        ((source, source, b), {}, "also an input"),
        ((source, a, a), {}, "a file of their own"),
        ((source, a), {}, "both output files"),
        ((source, a, b), {"share": 10}, "between 0 and 1"),
        ((source, a, b), {"seed": -1}, "seed"),
        ((source, a, b), {"time": "when"}, "the same time"),
        ((ratings()[:1], a, b), {}, "one pair"),
        ((ratings()[:1], a, b), {"per_row": True}, "no row has more than one"),
        ((source, a, b), {"count": 1}, "add per_row=True"),
        ((source, a, b), {"count": 1, "share": 0.5, "per_row": True}, "not both"),
    ]:
        with pytest.raises(InputError, match=message):
            bigtrace.split(*arguments, **settings)
    assert os.listdir(tmp_path) == ["s.parquet"]
    assert parquet.read_table(source) == table


def events():
    """Rows of 1 to 40 entries, with many equal times."""
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(40), np.arange(1, 41))
    cols = np.concatenate([rng.permutation(40)[:size] for size in range(1, 41)])
    table = pa.table({"user": rows, "item": cols, "time": rng.integers(-3, 3, len(rows))})
    return table.take(rng.permutation(len(rows)))


@pytest.mark.parametrize("time", [None, "auto"])
@pytest.mark.parametrize("amount", [{"share": 0.25}, {"count": 3}])
def test_each_row_gives_up_its_part_and_keeps_an_entry(monkeypatch, time, amount):
    table, sizes = events(), np.arange(1, 41)
    train, test = bigtrace.split(table, per_row=True, time=time, **amount)
    wanted = amount.get("count") or np.maximum((sizes + 2) // 4, 1)
    assert np.array_equal(np.bincount(test["row"]), np.minimum(wanted, sizes - 1))
    assert lines(train, test) == lines(table if time else table.drop_columns("time"))
    for row in range(1, 40) if time else ():
        before, after = (np.array(t["time"])[np.array(t["row"]) == row] for t in (train, test))
        assert before.max() <= after.min()
    monkeypatch.setattr(budget, "SPOOL_SHARE", 0)
    monkeypatch.setattr(budget.Budget, "block_length", lambda *_: 30)
    again = bigtrace.split(table[::-1], per_row=True, time=time, **amount)
    assert lines(again.test) == lines(test)


def test_events_stay_without_values_and_with_their_repeats():
    twice = pa.concat_tables([events().drop_columns("time")] * 2)
    train, test = bigtrace.split(twice, per_row=True)
    assert test.column_names == ["row", "col"] and not set(lines(train)) & set(lines(test))
    assert lines(bigtrace.split(bigtrace.ingest(twice), per_row=True).test) == lines(test)
