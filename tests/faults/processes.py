"""Real processes that are cheap to start: forks of a server that has loaded the libraries."""

import asyncio
import io
import logging
import multiprocessing
import multiprocessing.forkserver
import os
import time
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from functools import cache, partial
from pathlib import Path

import dask.config
import distributed
import fsspec
import pytest

from bigtrace.cli.main import main

# Only a hang takes this long.
LIMIT = 300
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


@cache
def _context():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.faults.warm"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), os.pathsep)
        patch.setenv("OPENBLAS_THREAD_TIMEOUT", "4")  # Each child's new threads would spin.
        multiprocessing.forkserver.ensure_running()
    return context


class Child:
    """Runs `job(send, *args)` with our folder, environment, and Dask and fsspec settings."""

    def __init__(self, job, *args):
        self._pipe, theirs = _context().Pipe(duplex=False)
        settings = dict(os.environ), dask.config.config, fsspec.config.conf
        self._process = _context().Process(target=_run, args=(theirs, settings, job, args))
        self._process.daemon = True
        self._process.start()
        theirs.close()
        self.pid = self._process.pid

    def receive(self):
        """What the job sent next, or None if it has died."""
        assert self._pipe.poll(LIMIT), "the child hangs"
        try:
            return self._pipe.recv()
        except EOFError:
            return None

    def kill(self):
        self._process.kill()
        self._process.join()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()
        self._pipe.close()


def _run(pipe, settings, job, args):
    os.environ.clear()
    os.environ.update(settings[0])
    dask.config.update(dask.config.config, settings[1])
    fsspec.config.conf.update(settings[2])
    job(pipe.send, *args)


def command(send, words, prepare=None, *args):
    """Send the exit code and output of `bigtrace WORDS`, and what `prepare(*args)` returned."""
    prepared = prepare(*args) if prepare else None
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    send((code, out.getvalue(), err.getvalue(), prepared))


def run(words, prepare=None, *args):
    with Child(command, words, prepare, *args) as child:
        return child.receive()


def serve(send, kind, args, options, prepare):
    async def serving():
        async with kind(*args, **LOOPBACK, **options) as server:
            send(server.address)
            await server.finished()

    logging.disable()
    dask.config.set({"distributed.worker.profile.enabled": False})
    if prepare:
        prepare()
    asyncio.run(serving())


class Cluster(ExitStack):
    """A scheduler and workers on loopback, each in a process of its own.

    Every worker first calls `prepare`. Other options are the scheduler's.
    """

    def __init__(self, folder, *threads, protocol="tcp", prepare=None, **options):
        super().__init__()
        self._folder, self._protocol, self._prepare = str(folder), protocol, prepare
        self.workers = []
        self.scheduler = self._start(distributed.Scheduler, (), {"port": 0, **options}, None)
        self.address = self.scheduler.address
        for count in threads:
            self.add(count)

    def add(self, threads=1, memory_limit="4GB", prepare=None):
        """The solver runs on the worker with the highest `memory_limit`."""
        options = {"nthreads": threads, "memory_limit": memory_limit}
        options["local_directory"] = self._folder
        prepare = partial(_each, self._prepare, prepare)
        self.workers.append(self._start(distributed.Worker, (self.address,), options, prepare))
        return self.workers[-1]

    def _start(self, kind, args, options, prepare):
        options = {**options, "protocol": self._protocol}
        child = self.enter_context(Child(serve, kind, args, options, prepare))
        child.address = child.receive()
        assert child.address is not None
        return child


def _each(*functions):
    for function in filter(None, functions):
        function()


def eventually(condition):
    deadline = time.monotonic() + LIMIT / 5
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
