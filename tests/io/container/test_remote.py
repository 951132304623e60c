"""S3, against moto's server on loopback."""

import os
import pickle
import threading

import dask.dataframe as dd
import fsspec
import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr

import bigtrace
from bigtrace.errors import InputError, StorageError
from bigtrace.io import container
from bigtrace.io.container import writer
from bigtrace.io.container.remote import RemotePlace
from bigtrace.shards.cluster import connect
from tests.faults.processes import Cluster
from tests.model.examples import entries_of, model_of, ratings, store_of

moto = pytest.importorskip("moto.server")


@pytest.fixture(scope="module")
def s3():
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    environment = {
        "AWS_ACCESS_KEY_ID": "fake",
        "AWS_SECRET_ACCESS_KEY": "fake",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "*",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        files = fsspec.filesystem("s3")
        files.mkdir("bucket")
        yield files
        # moto keeps its buckets for the whole process, so another module's server would see them.
        files.invalidate_cache()
        files.rm("bucket", recursive=True)
    server.stop()


def test_a_store_is_written_read_and_replaced(s3):
    url = "s3://bucket/ratings.zarr"
    first = store_of(ratings(), url, 200)
    assert entries_of(pickle.loads(pickle.dumps(first))) == entries_of(store_of(ratings()))
    second = store_of(ratings(seed=1), url, 200)
    (generation,) = {name.split("/")[2] for name in s3.find(url)} - {"zarr.json"}
    assert np.array_equal(zarr.open(f"{url}/{generation}", mode="r")["indptr"][:], second.indptr)
    with pytest.raises(StorageError, match="replaced"):
        first.chunk(0)
    s3.pipe_file(f"{url}/{generation}/values/c.0", bytes(800))
    with pytest.raises(StorageError, match=r"values/c\.0 was altered"):
        second.chunk(0)


def test_a_model_round_trips(s3):
    model = model_of(store_of(ratings()))
    model.save("s3://bucket/model.zarr")
    assert bigtrace.load("s3://bucket/model.zarr").recommend(100) == model.recommend(100)


def test_failed_and_interleaved_writers(s3):
    url = "s3://bucket/thing"
    with container.create(url, "thing", 1) as slow:
        slow.write_array("x", np.ones(2))
        with container.create(url, "thing", 1) as quick:
            quick.write_array("x", np.zeros(3))
    with pytest.raises(KeyboardInterrupt), container.create(url, "thing", 1) as failing:
        failing.write_array("x", np.zeros(4))
        raise KeyboardInterrupt
    assert container.open_container(url, "thing", 1).read_array("x").tolist() == [1, 1]
    assert len(s3.ls(url, refresh=True)) == 2


def test_other_objects_and_missing_places(s3):
    s3.pipe_file("bucket/mine/notes.txt", b"mine")
    for url in ("s3://bucket/mine", "s3://bucket/mine/notes.txt"):
        with pytest.raises(StorageError, match="left untouched"):
            store_of(ratings(), url)
    assert s3.find("bucket/mine") == ["bucket/mine/notes.txt"]
    with pytest.raises(InputError, match="does not exist"):
        bigtrace.open_store("s3://bucket/absent")
    with pytest.raises(StorageError, match="s3://absent/store"):
        store_of(ratings(), "s3://absent/store")


def test_uploads_overlap_and_a_failed_one_keeps_the_earlier_version(s3, monkeypatch):
    url, put, together = "s3://bucket/overlap", RemotePlace._put, threading.Barrier(3, timeout=60)

    def waiting(place, name, data):
        if "/c." in name:
            together.wait()
        put(place, name, data)

    def failing(place, name, data):
        if name.endswith("c.1"):
            raise StorageError("no room")
        put(place, name, data)

    monkeypatch.setattr(writer, "ARRAY_CHUNK_BYTES", 80)
    monkeypatch.setattr(RemotePlace, "_put", waiting)
    with container.create(url, "thing", 1) as out:
        out.write_array("x", np.arange(30.0))
    before = s3.find(url)
    monkeypatch.setattr(RemotePlace, "_put", failing)
    with pytest.raises(StorageError, match="no room"), container.create(url, "thing", 1) as out:
        out.write_array("x", np.zeros(30))
    s3.invalidate_cache()
    assert s3.find(url) == before
    assert container.open_container(url, "thing", 1).read_array("x").tolist() == list(range(30))


def test_checking_an_output_tries_a_write_and_leaves_nothing(s3, monkeypatch):
    def denied(*arguments):
        raise PermissionError("Access Denied")

    container.check_writable("s3://bucket/unused", "model")
    assert s3.find("bucket/unused") == []
    monkeypatch.setattr(s3, "pipe_file", denied)
    with pytest.raises(StorageError, match="cannot write s3://bucket/unused: Access Denied"):
        container.check_writable("s3://bucket/unused", "model")


def test_a_cluster_writes_a_store_and_parts(s3, tmp_path):
    frame = dd.from_pandas(ratings().to_pandas(), npartitions=2)
    with Cluster(tmp_path, 1) as cluster, connect(cluster.address) as client:
        store = bigtrace.ingest(frame, "s3://bucket/ingested", client=client)
        model = model_of(store)
        for top in (2, 1):
            bigtrace.recommend_on_cluster(model, "s3://bucket/lists", client=client, top=top)
    assert store.fingerprint == store_of(ratings()).fingerprint
    (part,) = s3.ls("bucket/lists", refresh=True)
    assert pq.read_table(part, filesystem=s3)["col"] == model.recommend(model.row_ids, 1)["col"]
