import pickle

import numpy as np
import pytest

from bigtrace import ingest
from bigtrace.errors import InputError


def entries(store):
    return [
        entry
        for batch in store.batches()
        for entry in zip(batch.rows.to_pylist(), batch.cols.to_pylist(), batch.values, strict=True)
    ]


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("items", [list("bddb"), list("bdfh")])
def test_extra_ids_are_empty_rows_and_columns(tmp_path, saved, items):
    table = {"user": [2, 2, 10, 30], "item": items, "rating": [1.0, 2, 3, 4]}
    store = ingest(table, tmp_path / "store" if saved else None)
    once = store.with_ids(["5", 2, 1, 40], ["c", "a", "b", 7])
    for view in (
        once,
        pickle.loads(pickle.dumps(once)),
        store.with_ids([40], "c").with_ids([1, 5], ["a", 7]),
    ):
        assert view.row_ids.tolist() == [1, 2, 5, 10, 30, 40]
        assert view.col_ids.tolist() == sorted({"7", "a", "c", *items})
        assert view.row_counts.tolist() == [0, 2, 0, 1, 1, 0]
        assert view.col_counts.tolist() == [items.count(item) for item in view.col_ids]
        assert view.transposed == store.transposed
        assert entries(view) == entries(store)
        assert np.array_equal(view.chunk(0).indices, store.chunk(0).indices)
        assert view.fingerprint != store.fingerprint
    assert store.with_ids([2], ["b"]) is store and store.rows == 3
    with pytest.raises(InputError, match="'x' cannot be added"):
        store.with_ids(["x"])


def test_signs_compose_with_extra_ids(tmp_path):
    store = ingest(np.array([[True, False], [False, True]]), tmp_path / "store")
    view = pickle.loads(pickle.dumps(store.with_signs().with_ids([5])))
    assert entries(view) == [(0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1)]
    assert (view.value_range, store.value_range) == ((-1, 1), (0, 1))
    assert view.chunk(0).values.dtype == store.chunk(0).values.dtype
    assert store.with_signs().fingerprint != store.fingerprint
