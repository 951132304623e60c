"""One contract for threads and for Dask, with the entries in memory and on disk."""

import datetime
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import dask.config
import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import bigtrace
from bigtrace.errors import ClusterError, StorageError
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import Problem
from bigtrace.shards import plan
from bigtrace.shards.actors import TRAFFIC
from bigtrace.shards.cluster import connect
from bigtrace.shards.entries import Entries
from tests.faults.examples import LAM, assert_same_optimum, planted
from tests.faults.processes import Cluster
from tests.io.container.test_remote import s3  # noqa: F401
from tests.model.examples import store_of

VARIANTS = {
    "plain": ({}, {}),
    "biases": ({}, {"biases": True}),
    "weighting": ({"rows": 40, "cols": 90}, {"weighting": 0.5}),
    "all": ({"weighted": True}, {"biases": True, "weighting": 1.0}),
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask"), 1, 2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def client(cluster):
    with connect(cluster.address) as client:
        yield client


@pytest.fixture(params=["threads", "dask"])
def back_end(request):
    """Options that give three shards."""
    return {
        "threads": 3,
        "client": request.getfixturevalue("client") if request.param == "dask" else None,
    }


@cache
def in_memory(variant):
    data, options = VARIANTS[variant]
    return bigtrace.fit(store_of(planted(**data), None, 10**6), lam=LAM, threads=1, **options)


def opened(store, **options):
    return CompletionFitter(store, Problem(), Options(**options), Control(), Checkpoint())


def where_kept(entries):
    return {(piece.entries is not None, bool(piece.streams)) for piece in entries.pieces}


def own_traffic():
    return dict(TRAFFIC)


def fail(entries, error):
    if entries.first > 0:
        raise error


def test_shards_keep_their_rows_and_add_their_replies(back_end):
    array = np.arange(270.0).reshape(90, 3)
    with opened(store_of(planted()), **back_end)._open_shards()[0] as shards:
        rows = shards.scatter(array)
        assert len(shards.bounds) == 4
        assert shards.collect(len, rows) == np.diff(shards.bounds).tolist()
        shards.do(lambda X, more: np.copyto(X, X + more), rows, np.ones(3))
        later = shards.sum_later(lambda X: (len(X), X.sum(0)), rows)
        assert np.array_equal(np.vstack(shards.collect(np.array, rows)), array + 1)
        count, sums = later()
        assert count == 90 and np.array_equal(sums, (array + 1).sum(0))
        with pytest.raises(ZeroDivisionError, match="in a shard"):
            shards.sum(fail, shards.data, ZeroDivisionError("in a shard"))
        assert shards.sum(len, rows) == 90


@pytest.mark.parametrize(
    ("variant", "room"), [*((name, "none") for name in VARIANTS), ("all", "some"), ("all", "all")]
)
def test_the_optimum_does_not_depend_on_where_entries_are(tmp_path, back_end, variant, room):
    data, options = VARIANTS[variant]
    store = store_of(planted(**data), tmp_path / "store", 150 if room == "some" else 700)
    control, problem = Control(), Problem(**options)
    job = CompletionFitter(store, problem, Options(**back_end), control, Checkpoint())
    with control.running(False), job:
        shards = job._open()[0].shards
        width = in_memory(variant).rank + 2 * options.get("biases", 0)
        if room != "all":
            # With "some", entries and then streams move to disk as the rank grows.
            spare = 1500 if room == "some" else -(10**6)
            shards.do(
                lambda e: e.resize(plan.shard_factor_bytes(e.rows, 40, plan.padded(width)) + spare),
                shards.data,
            )
        assert_same_optimum(job.solve(LAM), in_memory(variant))
        kept = set().union(*shards.collect(where_kept, shards.data))
    streams = {True} if room == "all" else {True, False} if room == "some" else {False}
    assert {stream for _, stream in kept} == streams
    assert room == "some" or {entries for entries, _ in kept} == streams


def test_a_path_is_the_same(back_end):
    table, lams = planted(), [40, 10, 9.5, 9]
    ours, theirs = (bigtrace.path(table, lams=lams, **where) for where in (back_end, {}))
    for k in range(len(lams)):
        assert_same_optimum(ours.model(k), theirs.model(k))


def test_warnings_and_a_warm_start_cross_to_the_solver_and_back(client, tmp_path):
    in_memory("plain").save(tmp_path / "model")
    with pytest.warns(bigtrace.BigtraceWarning, match="bias_penalty= has no effect"):
        model = bigtrace.fit(
            planted(), lam=LAM, bias_penalty=2, warm_start=tmp_path / "model", client=client
        )
    assert model.history[0].rank == model.rank
    assert model.recommend(3)["col"] == in_memory("plain").recommend(3)["col"]


@pytest.mark.parametrize("options", [{"geometry": "polar"}, {"loss": "logistic"}])
def test_other_geometries_and_losses_run_on_workers(client, options):
    signs = np.sign(np.random.default_rng(0).normal(size=(12, 8)))
    ours, theirs = (bigtrace.fit(signs, lam=1.5, client=c, **options) for c in (client, None))
    assert_same_optimum(ours, theirs)


def test_fewer_rows_than_shards(back_end):
    matrix = np.array([[3.0], [4.0]])
    assert bigtrace.fit(matrix, lam=2, **back_end).s == pytest.approx([4], rel=1e-3)
    assert bigtrace.fit(matrix[:1], lam=2, **back_end).s == pytest.approx([2], rel=1e-3)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (Path.unlink, "is missing"),
        (lambda file: file.write_bytes(file.read_bytes()[:-4]), "has 596 bytes"),
        (lambda file: file.write_bytes(b"\x7f" * 600), "was altered"),
    ],
)
def test_a_damaged_chunk_is_named(tmp_path, back_end, damage, complaint):
    store = store_of(planted(), tmp_path / "store", 150)
    damage(tmp_path / "store/indices/c.7")
    with pytest.raises(StorageError, match=f"indices/c.7 {complaint}"):
        bigtrace.fit(store, lam=LAM, **back_end)


def test_a_chunk_that_changes_after_it_was_read_does_no_harm(tmp_path, back_end):
    def damage(line):
        if "rank 0" not in line:
            (tmp_path / "store/indices/c.7").write_bytes(b"\x7f" * 600)

    job = opened(store_of(planted(), tmp_path / "store", 150), **back_end)
    with job.control.running(damage), job:
        shards = job._open()[0].shards
        shards.do(Entries.resize, shards.data, 0)
        assert_same_optimum(job.solve(LAM), in_memory("plain"))


def test_a_store_on_s3(s3, tmp_path):  # noqa: F811
    store = store_of(planted(), "s3://bucket/store.zarr", 1000)
    with Cluster(tmp_path, 2) as cluster, connect(cluster.address) as client:
        model = bigtrace.fit(store.location, lam=LAM, client=client, threads=2)
    assert_same_optimum(model, in_memory("plain"))
    with opened(store) as job:
        shards = job._open()[0].shards
        shards.do(Entries.resize, shards.data, 0)
        shards.collect(lambda e: [e.read(piece) for piece in e.pieces], shards.data)
        s3.rm(store.location, recursive=True)
        # What does not fit in memory is fetched once, and then read from a scratch file.
        assert_same_optimum(job.solve(LAM), in_memory("plain"))


def test_an_inner_iteration_sends_only_the_short_side_once_a_worker(client):
    def traffic(rows):
        with opened(store_of(planted(rows)), client=client, threads=2) as job:
            job.solve(20 * np.sqrt(rows / 90))
            solver = job._solver
            model = solver.geometry.subproblem(solver.state.iterate)
            model.apply_hessian()
            shards = solver.loss.shards
            before, rounds = TRAFFIC.copy(), shards.rounds
            model.cg_update(1e-3, 0.5)
            model.apply_hessian()
            assert shards.rounds == rounds + 1
            return TRAFFIC - before, solver.point.right.size * 4

    for counts, short_side in map(traffic, (90, 2000)):
        assert len(counts) == 4  # To and from each of the two workers.
        assert all(0 < size - short_side < 1000 for size in counts.values())


def test_no_link_carries_more_than_three_replies(tmp_path):
    with Cluster(tmp_path, *[1] * 7) as cluster, connect(cluster.address) as client:
        with opened(store_of(planted()), client=client)._open_shards()[0] as shards:
            before = TRAFFIC.copy()
            block = np.ones(100_000)
            assert shards.sum(np.array, block)[0] == 7
            assert shards.sum(lambda entries: [entries.first], shards.data) == shards.bounds[:-1]
        pairs = sum(map(Counter, client.run(own_traffic).values()), TRAFFIC - before)
    received = Counter()
    for (_, receiver), size in pairs.items():
        received[receiver] += size // block.nbytes
    assert (received["client"], max(received.values()), len(received)) == (2, 3, 8)


def test_workers_use_their_threads_and_one_for_blas(client):
    def threads(_):
        blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        return threading.get_native_id(), blas

    with opened(store_of(planted(4000), None, 10**6), client=client)._open_shards()[0] as shards:
        ids, blas = zip(*shards.collect(threads, shards.data), strict=True)
    assert len(set(ids)) == 3 and set().union(*blas) == {1}


def test_two_fits_share_the_workers_and_their_memory(client):
    def fit(variant):
        data, options = VARIANTS[variant]
        return bigtrace.fit(planted(**data), lam=LAM, client=client, **options)

    def room(shards):
        return shards.sum(lambda entries: entries._room, shards.data)

    with ThreadPoolExecutor(2) as pool:
        for variant, model in zip(both := ("plain", "all"), pool.map(fit, both), strict=True):
            assert_same_optimum(model, in_memory(variant))
    job = opened(store_of(planted()), client=client)
    with job._open_shards()[0] as one, job._open_shards()[0] as other:
        assert 2e9 < room(one) + room(other) < 0.8 * 2 * 4e9


def test_a_fit_that_was_left_in_a_pass_does_not_halve_the_next(client, monkeypatch):
    def leave():
        raise KeyboardInterrupt

    def be_slow_to_free_memory():
        from bigtrace.shards.worker import ACTORS

        for actor in ACTORS.values():
            actor.session._cleanup.callback(time.sleep, 1)

    job = opened(store_of(planted()), client=client)
    with job._open_shards()[0] as shards, monkeypatch.context() as patch:
        client.run(be_slow_to_free_memory)
        patch.setattr("bigtrace.shards.scheduler.stop_request", leave)
        with pytest.raises(KeyboardInterrupt):
            shards.sum(time.sleep, 1)
    with job._open_shards()[0] as shards:
        assert shards.sum(lambda entries: entries._room, shards.data) > 4e9


def test_workers_inside_this_process(monkeypatch):
    # These addresses are only names, and Dask would look for the machine's own.
    monkeypatch.setattr("distributed.comm.inproc.global_manager._ip", "127.0.0.1")
    places = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(processes=False, **places, **options) as local, Client(local) as client:
        assert_same_optimum(bigtrace.fit(planted(), lam=LAM, client=client), in_memory("plain"))


def write_certificate(file):
    x509 = pytest.importorskip("cryptography.x509")
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, file.name)])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + secret)
    return str(file)


def test_tls_settings_are_honoured(cli, tmp_path, cluster):
    ours, stranger = (write_certificate(tmp_path / name) for name in ("ours.pem", "stranger.pem"))
    tls = {f"distributed.comm.tls.{role}.cert": ours for role in ("scheduler", "worker", "client")}
    tls |= {"distributed.comm.tls.ca-file": ours, "distributed.comm.require-encryption": True}
    words = ["fit", store_of(planted(), "store").location, "--lam", LAM, "-o", "m", "--scheduler"]
    with dask.config.set(tls), Cluster(tmp_path, 1, protocol="tls") as secure:
        assert secure.workers[0].address.startswith("tls://")
        assert cli(*words, secure.address).code == 0
        assert_same_optimum(bigtrace.load("m"), in_memory("plain"))
        assert "encryption required" in cli(*words, cluster.address).err
        wrong = {"distributed.comm.tls.client.cert": stranger}
        with (
            dask.config.set({**wrong, "distributed.comm.timeouts.connect": "0.3s"}),
            pytest.raises(ClusterError, match="cannot connect"),
            connect(secure.address),
        ):
            pass
