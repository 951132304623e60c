"""A cluster that scales from no workers, and whose scheduler closes when it is idle."""

import time

import dask.config
import distributed
import pytest
from distributed.deploy.spec import ProcessInterface

import bigtrace
from bigtrace.shards import scheduler, sizing
from tests.cluster.examples import (
    KINDS,
    Watcher,
    assert_the_local_optimum,
    ratings,
    settings,
)
from tests.faults.processes import Child, eventually, serve


class Forked(ProcessInterface):
    """A scheduler or a worker of a SpecCluster, in a process that is quick to start."""

    def __init__(self, scheduler=None, **options):
        super().__init__()
        kind = distributed.Worker if scheduler else distributed.Scheduler
        self._job = kind, (scheduler,) if scheduler else (), options, None

    async def start(self):
        self._child = Child(serve, *self._job)
        self.address = self._child.receive()
        await super().start()

    async def close(self):
        self._child.__exit__()
        await super().close()


@pytest.mark.parametrize("kind", KINDS)
def test_an_adaptive_cluster_with_an_idle_timeout(kind, tmp_path, monkeypatch):
    def progress(line):
        watcher(line)
        if "rank" in line and not stalls:
            stalls.append(time.sleep(2 * timeout) or set(adaptive.workers))

    monkeypatch.setattr(sizing, "ENTRIES_PER_SHORT_INDEX", 1)
    monkeypatch.setattr(sizing, "MIN_THREAD_ENTRIES", 1)
    monkeypatch.setattr(scheduler, "STRAGGLERS", 0.5)
    timeout, stalls = 1.5, []
    worker = {"nthreads": 1, "memory_limit": "2GB", "local_directory": str(tmp_path)}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}),
        distributed.SpecCluster(
            scheduler={"cls": Forked, "options": {"port": 0}},
            worker={"cls": Forked, "options": worker},
        ) as adaptive,
        distributed.Client(adaptive, set_as_default=False) as client,
    ):
        adaptive.adapt(minimum=0, maximum=2, interval="50ms", wait_count=1)
        watcher, keywords = Watcher(client), settings(kind, tmp_path)
        client.run_on_scheduler(close_when_idle, timeout)
        model = bigtrace.fit(ratings(kind), client=client, progress=progress, **keywords)
        client.run_on_scheduler(close_when_idle, None)
        assert stalls == [{0, 1}] and all(watcher.seen[-1])
        eventually(lambda: not adaptive.workers)
    assert_the_local_optimum(model, kind, tmp_path)


def close_when_idle(seconds, dask_scheduler):
    """Set only for the fit, since a busy machine may take that long to get to it."""
    dask_scheduler.idle_timeout, dask_scheduler.idle_since = seconds, None
