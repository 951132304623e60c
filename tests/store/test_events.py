import numpy as np
import pytest

import bigtrace
from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.io import container
from bigtrace.store import as_store

PAIRS = {"user": [1, 1, 2, 1, 2], "item": [7, 8, 7, 7, 9]}
PLAYS = {**PAIRS, "plays": [3, 350_000, 1, 2, 0]}


def values(store):
    (batch,) = store.batches()
    pairs = zip(batch.rows.to_pylist(), batch.cols.to_pylist(), strict=True)
    return dict(zip(pairs, batch.values, strict=True))


def test_events_add_up_unless_told_otherwise(tmp_path):
    bigtrace.ingest(PAIRS, tmp_path / "store")
    store = bigtrace.open_store(tmp_path / "store")
    assert values(store) == {(1, 7): 2, (1, 8): 1, (2, 7): 1, (2, 9): 1}
    assert store.valueless and store.looks_implicit and bigtrace.ingest(store).valueless
    assert bigtrace.ingest(PAIRS, duplicates="last").value_range == (1, 1)
    assert values(bigtrace.ingest(PLAYS, value="none")) == values(store)
    with as_store(PAIRS) as unasked:
        assert values(unasked) == values(store)


def test_counts_add_up_when_implicit_and_zeros_are_no_entries(tmp_path):
    added = {(1, 7): 5, (1, 8): 350_000, (2, 7): 1}
    assert values(bigtrace.ingest(PLAYS, implicit=True)) == added
    assert values(bigtrace.ingest(np.eye(2), implicit=True)) == {(0, 0): 1, (1, 1): 1}
    store = bigtrace.ingest(PLAYS, tmp_path / "store")
    assert not store.looks_implicit
    assert container.open_container(tmp_path / "store", "store", 1).version == 1
    with (
        pytest.warns(BigtraceWarning, match="only the last value"),
        as_store(store, implicit=True) as counts,
    ):
        assert values(counts) == {**added, (1, 7): 2}
    with pytest.warns(BigtraceWarning, match="duplicates= has no effect"):
        as_store(store, duplicates="mean").__enter__()


def test_a_negative_count_is_refused_though_its_sum_is_positive():
    table = {**PAIRS, "plays": [3, 1, 1, -2, 1]}
    for source, place in [
        (table, "row 4: the value '-2'"),
        (np.array([[1, -2.0]]), "row 0, column 1: the value -2"),
        (bigtrace.ingest(table), "the value -2"),
    ]:
        with pytest.raises(InputError, match=f"{place} is negative"):
            bigtrace.ingest(source, implicit=True)
