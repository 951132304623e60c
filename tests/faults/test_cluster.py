"""Clusters that lose processes, or cannot run the fit."""

import gc
import json
import logging.handlers
import os
import signal
import socket
import threading
import time
from functools import partial

import dask.config
import dask.dataframe as dd
import pytest

import bigtrace
from bigtrace.errors import ClusterError
from bigtrace.fitting import fitter
from bigtrace.shards.cluster import connect
from bigtrace.shards.entries import Entries
from tests.faults import sabotage
from tests.faults.examples import LAM, assert_same_optimum, planted
from tests.faults.processes import LIMIT, Cluster, eventually, run

CONNECT = "distributed.comm.timeouts.connect"
# The memory limit that draws the solver to a worker.
SOLVERS = "5GB"
SHORT_SEARCH = {"biases": True, "weighting": 0, "pattern": 0, "reweight": 0}


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    sabotage.hurry(monkeypatch.setattr)


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path / "dask", prepare=sabotage.keep_in_step) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with connect(cluster.address) as client:
        yield client


class At:
    """A `progress` function that acts at the lines with these numbers."""

    def __init__(self, actions):
        self.actions, self.lines = actions, []

    def __call__(self, line):
        self.actions.pop(len(self.lines), lambda: None)()
        self.lines.append(line)


def test_a_killed_worker_and_then_all_replaced(cluster, client, store, optimum):
    first, second = cluster.add(), cluster.add(2, SOLVERS)
    progress = At({8: first.kill, 14: lambda: (second.kill(), cluster.add(), cluster.add())})
    assert_same_optimum(bigtrace.fit(store, lam=LAM, client=client, progress=progress), optimum)
    losses = [k for k, line in enumerate(progress.lines) if "going on" in line]
    assert len(losses) >= 2 and first.address in progress.lines[losses[0]]
    assert not any("rank 0" in line for line in progress.lines[losses[0] :])


def test_a_worker_deep_in_the_tree_is_missed(cluster, client, store, optimum):
    cluster.add(1, SOLVERS)
    _, leaf, _ = sorted((cluster.add() for _ in range(3)), key=lambda worker: worker.address)
    progress = At({12: leaf.kill})
    assert_same_optimum(bigtrace.fit(store, lam=LAM, client=client, progress=progress), optimum)
    assert leaf.address in next(line for line in progress.lines if "going on" in line)


def test_entries_that_were_lost_with_a_worker_are_read_again(cluster, client, tmp_path):
    def replace():
        cluster.workers[-1].kill()
        cluster.add()

    def drifting(part):
        return part.assign(value=part.value + os.path.exists(tmp_path / "changed"))

    cluster.add()
    frame = dd.from_pandas(planted().to_pandas(), npartitions=2)
    store = bigtrace.ingest(frame.map_partitions(drifting), client=client)
    model = bigtrace.fit(store, lam=10 * LAM, client=client, progress=At({2: replace}))
    assert len(cluster.workers) == 2
    assert_same_optimum(model, bigtrace.fit(planted(), lam=10 * LAM))
    (tmp_path / "changed").touch()
    replace()
    with pytest.raises(ClusterError, match="came out differently"):
        bigtrace.fit(store, lam=10 * LAM, client=client)


def test_workers_that_join_are_put_to_work(cluster, client, store, optimum):
    cluster.add(prepare=sabotage.want_more_workers)
    progress = At({8: cluster.add})
    assert_same_optimum(bigtrace.fit(store, lam=LAM, client=client, progress=progress), optimum)
    assert sum("has grown to 2 workers" in line for line in progress.lines) == 1


def test_a_path_and_a_search_survive_their_workers(cluster, client, store, optimum):
    def replace():
        cluster.workers[-1].kill()
        cluster.add()

    cluster.add()
    progress = At({5: replace, 20: replace})
    result = bigtrace.path(store, lams=[40, 10, LAM], client=client, progress=progress)
    assert not progress.actions and all(point.optimal for point in result.points)
    assert_same_optimum(result.model(2), optimum)
    progress = At({10: replace, 25: replace})
    model = bigtrace.fit(store, client=client, progress=progress, **SHORT_SEARCH)
    assert not progress.actions and model.certificate.optimal
    assert model.lam == pytest.approx(bigtrace.fit(store, **SHORT_SEARCH).lam, rel=0.1)


@pytest.mark.parametrize("limit", ["3GB", SOLVERS])
def test_a_frozen_worker_is_given_up_with_the_scheduler(cluster, client, store, optimum, limit):
    frozen, _ = cluster.add(1, limit), cluster.add()

    def freeze():
        os.kill(frozen.pid, signal.SIGSTOP)
        # What the scheduler does by itself after five minutes without a heartbeat.
        client.sync(client.scheduler.unregister, address=frozen.address, stimulus_id="silent")

    model = bigtrace.fit(store, lam=LAM, client=client, progress=At({8: freeze}))
    assert_same_optimum(model, optimum)


def test_workers_that_always_die_end_the_fit(cluster, client, store, monkeypatch):
    monkeypatch.setattr(fitter, "MAX_FAILURES", 2)

    def supply(line=None):
        if line is None or "going on" in line:
            cluster.add(prepare=sabotage.die_in_a_hessian_product)

    supply()
    with pytest.raises(ClusterError, match="lost 2 times without progress"):
        bigtrace.fit(store, lam=LAM, client=client, progress=supply)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_scheduler_leaves_a_checkpoint(cluster, client, store, optimum, tmp_path, number):
    def lose():
        for process in (cluster.scheduler, worker)[: 1 if number == signal.SIGKILL else 2]:
            os.kill(process.pid, number)
        dask.config.set({CONNECT: "0.3s"})
        time.sleep(0.3)

    worker, saved = cluster.add(), {"lam": LAM, "checkpoint": tmp_path / "saved"}
    with (
        dask.config.set({CONNECT: "30s"}),
        pytest.raises(
            ClusterError, match=f"lost the Dask scheduler at {cluster.address}.*resume=True"
        ),
    ):
        bigtrace.fit(store, client=client, progress=At({12: lose}), **saved)
    model = bigtrace.fit(store, resume=True, **saved)
    assert model.history[0].rank > 0
    assert_same_optimum(model, optimum)


def test_a_command_says_in_one_line_that_its_scheduler_died(cli, cluster, store, monkeypatch):
    def say(control, line):
        if "rank 0" not in line:
            cluster.scheduler.kill()
            time.sleep(0.1)

    cluster.add()
    log = logging.handlers.BufferingHandler(100)
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [log])
    monkeypatch.setattr("bigtrace.fitting.control.Control.say", say)
    outcome = cli("path", store.location, "--lams", LAM, "--scheduler", cluster.address, "-o", "p")
    assert (outcome.code, len(outcome.err.splitlines()), log.buffer) == (1, 1, [])
    assert "lost the Dask scheduler" in outcome.err and "p.checkpoint" in outcome.err


@pytest.mark.parametrize(
    ("worker", "complaint"),
    [
        ({"prepare": sabotage.other_version}, "has bigtrace 0.0.1, and this is"),
        ({"prepare": sabotage.no_bigtrace}, "cannot load bigtrace"),
    ],
)
def test_a_worker_that_cannot_take_part_is_named(cli, cluster, store, worker, complaint):
    _, odd = cluster.add(), cluster.add(**worker)
    outcome = cli("fit", store.location, "--lam", LAM, "--scheduler", cluster.address)
    assert outcome.code == 1 and len(outcome.err.splitlines()) == 1
    assert f"{odd.address} {complaint}" in outcome.err


def test_a_worker_with_too_little_memory_names_a_limit_that_works(cluster, client, store, optimum):
    small = cluster.add(memory_limit="300MB")
    with pytest.raises(ClusterError, match=f"{small.address}.*--memory-limit") as refusal:
        bigtrace.fit(store, lam=LAM, client=client)
    small.kill()
    eventually(lambda: not client.nthreads())
    cluster.add(memory_limit=str(refusal.value).split("--memory-limit ")[1].split()[0])
    assert_same_optimum(bigtrace.fit(store, lam=LAM, client=client), optimum)


def test_no_workers_and_no_scheduler(cli, cluster, client, store):
    with dask.config.set({CONNECT: "1s"}), pytest.raises(ClusterError, match="has no workers"):
        bigtrace.fit(store, lam=LAM, client=client)
    with pytest.raises(ClusterError, match="has no workers after 0 s"):
        bigtrace.fit(store, lam=LAM, client=client, max_time=1e-9)
    with pytest.raises(bigtrace.BigtraceError, match="must be a dask"):
        bigtrace.fit(store, lam=LAM, client=cluster.address)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        socket.socket() as closed,
        dask.config.set({CONNECT: "0.1s"}),
    ):
        closed.bind(("127.0.0.1", 0))
        ports = [f"127.0.0.1:{s.getsockname()[1]}" for s in (silent, closed)]
        for address in [*ports, f"tls://{ports[1]}", f"nothing://{ports[1]}", ""]:
            code, _, err, _ = run(["fit", store.location, "--scheduler", address])
            assert code == 1 and err.startswith("bigtrace: error: cannot connect to the Dask")
            assert len(err.splitlines()) == 1


@pytest.mark.parametrize(("number", "exit_code"), [(signal.SIGINT, 130), (signal.SIGTERM, 1)])
def test_a_signal_ends_the_wait(cli, cluster, store, number, exit_code):
    words = ["fit", store.location, "--lam", LAM, "--scheduler", cluster.address, "-o", "model"]
    with dask.config.set({CONNECT: 2 * LIMIT}):
        code, _, err, _ = run(words, sabotage.signal_in_a_wait, number)
        assert code == exit_code and "has no workers" in err
        code, _, err, _ = run(words, sabotage.signal_in_a_wait, number, cluster.add().pid)
    assert code == exit_code and "does not answer; the fit so far is in model.checkpoint" in err


def test_ctrl_c_reaches_the_solver_and_the_fit_resumes(cli, cluster, store, optimum):
    words = ["fit", store.location, "--lam", LAM, "-o", "model", "--json"]
    words += ["--scheduler", cluster.address]
    cluster.add(prepare=partial(sabotage.hide, os.path.abspath("model")))
    code, out, err, _ = run(words, sabotage.signal_at_line, signal.SIGINT, 8)
    assert (code, json.loads(out)["status"]) == (130, "interrupted") and "--resume" in err
    assert cli(*words, "--resume").code == 0
    assert bigtrace.load("model").history[0].rank > 0
    assert_same_optimum(bigtrace.load("model"), optimum)
    assert "model.checkpoint" not in os.listdir()


def tasks_known(dask_scheduler):
    return len(dask_scheduler.tasks)


def fits_held():
    threads = [thread for thread in threading.enumerate() if thread.name.startswith("bigtrace")]
    threads = [thread for thread in threads if thread.name != "bigtrace-wait"]
    entries = [item for item in gc.get_objects() if type(item) is Entries]
    return [len(threads), len(entries)]


def test_workers_let_go_of_a_fit_that_ends_or_dies(cli, cluster, client, store):
    def wait_until_free():
        eventually(lambda: not client.run_on_scheduler(tasks_known))
        eventually(lambda: client.run(fits_held) == {worker.address: [0, 0]})

    worker, during = cluster.add(2), []
    progress = At({5: lambda: during.extend(client.run(fits_held).values())})
    bigtrace.fit(store, lam=LAM, client=client, threads=2, progress=progress)
    assert during == [[1, 2]]
    wait_until_free()
    words = ["fit", store.location, "--lam", LAM, "--scheduler", cluster.address]
    assert run(words, sabotage.signal_at_line, signal.SIGKILL, 8) is None
    wait_until_free()
