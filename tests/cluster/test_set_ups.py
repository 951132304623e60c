"""Fits on the clusters that people have, against the same fits on threads.

A fit on a cluster costs seconds, so each kind of fit meets many hardships at once, and a test then
looks at what it saw of one.
"""

from types import SimpleNamespace

import distributed
import numpy as np
import pytest

import bigtrace
from bigtrace.errors import InputError
from tests.cluster import examples
from tests.cluster.examples import (
    KINDS,
    PARTITIONS,
    Watcher,
    assert_the_local_optimum,
    ratings,
    settings,
)
from tests.faults.examples import LAM, assert_same_optimum, planted
from tests.faults.processes import eventually
from tests.model.examples import store_of


@pytest.fixture(scope="module")
def spillable(client):
    """384 MB of other people's results on each worker, of its 1 GB."""
    blocks = [
        client.submit(np.ones, 6_000_000, workers=[worker], pure=False)
        for worker in client.nthreads()
        for _ in range(8)
    ]
    eventually(lambda: all(b.done() for b in blocks))
    return blocks


@pytest.fixture(scope="module", params=KINDS)
def fit(request, client, private, spillable, tmp_path_factory):
    """Through a tunnel, on full workers that lack our folder, from a shuffled Dask DataFrame."""
    kind, log, watcher = request.param, tmp_path_factory.mktemp("log") / "reads", Watcher(client)
    frame = examples.logged_frame(ratings(kind), log).shuffle("col")
    output = private / f"{kind}.zarr"
    bigtrace.fit(frame, output=output, client=client, progress=watcher, **settings(kind, private))
    model = bigtrace.load(output)
    return SimpleNamespace(kind=kind, model=model, reads=examples.reads(log), tasks=watcher.seen)


def test_the_client_reaches_only_the_scheduler_and_shares_no_disk(fit, client, private):
    assert_the_local_optimum(fit.model, fit.kind, private)
    assert client.tunnel.refused == []


def test_a_shuffled_frame_is_read_once(fit):
    assert fit.reads == PARTITIONS


def test_the_dashboard_shows_the_solver_and_the_shards(fit):
    assert sorted(fit.tasks[-1]) == [["bigtrace-shards"], ["bigtrace-shards", "bigtrace-solver"]]


def test_other_results_stay_whole_beside_a_fit(fit, client, spillable):
    assert client.submit(np.sum, spillable[0]).result() == 6_000_000


def test_full_workers_take_90000_entries_from_a_store_that_they_lack(client, private, spillable):
    store, lines = store_of(planted(3000, 72), private / "store.zarr", 10_000), []
    model = bigtrace.fit(store.location, lam=300, client=client, progress=lines.append)
    assert store.entries > 89_000
    assert_same_optimum(model, bigtrace.fit(store, lam=300))
    # Indices and values of each chunk go to one worker, and of the chunk at the border to both.
    chunks = -(-store.entries // store.chunk_length)
    assert sum("its rows are sent" in line for line in lines) == 2 * (chunks + 1)


def test_a_persisted_frame_is_read_through_its_own_client(client, tmp_path):
    with client.as_current():
        frame = client.persist(examples.logged_frame(planted().to_pandas(), tmp_path / "log"))
    reference = bigtrace.fit(planted(), lam=10 * LAM)
    for where in (client, None):
        assert_same_optimum(bigtrace.fit(frame, lam=10 * LAM, client=where), reference)
    assert examples.reads(tmp_path / "log") == PARTITIONS
    with (
        distributed.Client(client.scheduler.address, set_as_default=False) as other,
        pytest.raises(InputError, match="persisted by another client"),
    ):
        bigtrace.ingest(frame, client=other)


@pytest.mark.parametrize("step", ["shuffle", "groupby"])
def test_without_a_cluster_a_frame_is_also_read_once(tmp_path, step):
    frame = examples.logged_frame(ratings(), tmp_path / "log")
    if step == "shuffle":
        frame = frame.shuffle("col")
    else:
        frame = frame.groupby(["row", "col"]).value.mean(split_out=4).reset_index()
    assert bigtrace.ingest(frame).fingerprint == bigtrace.ingest(ratings()).fingerprint
    assert examples.reads(tmp_path / "log") == PARTITIONS
