import numpy as np
import pyarrow as pa
import pytest

import bigtrace
from bigtrace.errors import StorageError
from bigtrace.io import container
from bigtrace.model.seen import chunked_seen, chunks
from bigtrace.store import Store
from bigtrace.store.sorting import bucket_bounds, offsets
from bigtrace.store.store import rows_of
from tests.model.examples import entries_of, ratings, store_of


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("indices", 70, 20),
        ("indices", 70, -1),
        ("indices", slice(0, 2), 3),
        ("values", 5, np.nan),
        ("weights", 5, 0),
        ("indptr", 3, 10**6),
        ("short_order", 0, 99),
        ("short_counts", 0, -1),
    ],
)
def test_bad_numbers_under_good_checksums_never_reach_a_kernel(tmp_path, name, place, value):
    store_of(ratings(weighted=True), tmp_path / "good")
    good = container.open_container(tmp_path / "good", "store", 1)
    with container.create(tmp_path / "bad", "store", 1) as writer:
        writer.attrs.update(good.attrs)
        for table in ("row_ids", "col_ids"):
            writer.write_table(table, good.read_table(table))
        for each in ("indices", "values", "weights", "indptr", "short_order", "short_counts"):
            array = good.read_array(each)
            if each == name:
                array[place] = value
            writer.start_array(each, array.dtype, 64).append(array)
    with pytest.raises(StorageError, match=f"damaged: .*{name}"):
        entries_of(bigtrace.open_store(tmp_path / "bad"))


class FullMatrix:
    """The parts of a fully observed 100,000 × 50,000 store, computed on demand."""

    location = None
    rows, cols, length = 100_000, 50_000, 1 << 16

    def __init__(self):
        self.attrs = {"rows": self.rows, "cols": self.cols, "entries": self.rows * self.cols}
        self.attrs |= {"chunk_length": self.length, "transposed": False}
        self.attrs |= {"fingerprint": "", "value_range": [1, 1]}
        self.damaged = StorageError

    def has(self, name):
        return False

    def read_table(self, name):
        return pa.table({"id": np.arange(self.rows if name == "row_ids" else self.cols)})

    def read_array(self, name):
        return {
            "indptr": offsets(np.full(self.rows, self.cols, np.int32)),
            "short_order": np.arange(self.cols),
            "short_counts": np.full(self.cols, self.rows),
        }[name]

    def layout(self, name):
        return np.int32 if name == "indices" else np.float32, (self.rows * self.cols,), self.length

    def chunk(self, name, index, check):
        cols = (index * self.length + np.arange(self.length)) % self.cols
        array = cols.astype(self.layout(name)[0])
        check(array)
        return array


@pytest.mark.parametrize("start", [2**31 - 3, 2**32 - 3, 5 * 10**9 - 6])
def test_offsets_past_32_bits(start):
    store, places = Store(FullMatrix()), np.arange(start, start + 6)
    assert store.indptr[-1] == store.info()["entries"] == 5 * 10**9
    assert rows_of(store.indptr, start, start + 6).tolist() == (places // 50_000).tolist()
    seen = chunked_seen(store.indptr, np.int32, 1 << 16, lambda k: store.chunk(k).indices)
    assert np.array_equal(seen.row(start // 50_000), np.arange(50_000))


def test_buckets_and_chunks_past_32_bits():
    counts = np.full(5, 2**30, np.int32)
    assert bucket_bounds(counts, 2**31) == [0, 2, 4, 5]

    class Entries:
        indptr, chunk_length, chunk = offsets(counts), 3 * 2**29, str

    found = [(first, (lengths // 2**29).tolist()) for _, first, lengths in chunks(Entries)]
    assert found == [(0, [2, 1]), (1, [1, 2]), (3, [2, 1]), (4, [1])]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_export_reads_back_as_the_same_store(tmp_path, name):
    store = store_of(ratings(20, 30, weighted=True))
    store.export(tmp_path / name)
    assert bigtrace.ingest(tmp_path / name).fingerprint == store.fingerprint
