"""Faults that a child process arranges for itself."""

import builtins
import io
import itertools
import os
import resource
import signal
import sys

import bigtrace
from bigtrace.cluster.relay import Mailbox
from bigtrace.fitting import fitter
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.objectives import passes
from bigtrace.shards import actors, entries, scheduler, sizing, tree
from tests.io.container.killed_writer import CHANGES, RENAMES


def kill_at_change(moment):
    """Keep checkpoints, and die just before this change to the disk. Return the changes."""
    changes, steps = [], itertools.count()
    Checkpoint.due = lambda checkpoint: next(steps) % 6 == 0

    def hook(event, arguments):
        if event in CHANGES | RENAMES or (event == "open" and arguments[2] & os.O_WRONLY):
            if len(changes) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
            changes.append(event)

    sys.addaudithook(hook)
    return changes


def signal_at_step(numbers, step, label=""):
    """Get these signals at a step, counted from the first whose progress line has this label."""
    show, steps = Control.show, itertools.count()

    def showing(control, line):
        if label in control.label and next(steps) == step:
            for number in numbers:
                signal.raise_signal(number)
        show(control, line)

    # A test run in the background may have had Ctrl-C switched off.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    Control.show = showing


def signal_at_line(number, line):
    """Get a signal at a line of progress, which is all that arrives from a cluster."""
    lines = itertools.count()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    Control.say = lambda control, text: next(lines) == line and signal.raise_signal(number)


def run_out_of_time_at_step(step):
    show, steps = Control.show, itertools.count()

    def showing(control, line):
        if next(steps) == step:
            control._deadline -= 1e6
        show(control, line)

    Control.show = showing


def signal_in_a_wait(number, worker=None):
    """Get a signal while waiting for a cluster: at once, or after this worker freezes mid-fit."""
    asked, armed = scheduler.stop_request, [] if worker else [number]

    def asking():
        if armed:
            signal.raise_signal(armed.pop())
        return asked()

    def saying(control, line):
        if "rank 0" not in line:
            os.kill(worker, signal.SIGSTOP)
            armed.append(number)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    scheduler.stop_request, Control.say = asking, saying
    scheduler.GRACE["interrupted"] = scheduler.SLOWER = 0.2


def fill_disk():
    """The system refuses to make any file longer than this."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))


def fill_disk_and_memory():
    fill_disk()
    entries.shard_factor_bytes = lambda *shape: 2**60


def other_version():
    bigtrace.__version__ = "0.0.1"


def no_bigtrace():
    for name in [name for name in sys.modules if name.partition(".")[0] == "bigtrace"]:
        sys.modules[name] = None


def hurry(setattr=setattr):
    """Notice losses at once, and copy the point at every step."""
    setattr(scheduler, "RESTART", 0)
    setattr(scheduler, "STRAGGLERS", 0)
    setattr(actors, "WATCH_PERIOD", 0.2)
    setattr(fitter, "COPY_PERIOD", 0)
    setattr(fitter, "COPY_OVERHEAD", float("inf"))


def keep_in_step():
    """On a worker: wait until the user has seen each line of progress, and may have acted on it."""
    hurry()
    Mailbox.tell = Mailbox.ask


def want_more_workers():
    sizing.ENTRIES_PER_SHORT_INDEX = sizing.MIN_THREAD_ENTRIES = 1
    tree.GROWTH_PERIOD = tree.GROWTH_ROUNDS = 0


def hide(folder):
    """Be on a machine that lacks this folder."""

    def without(function):
        def call(path, *args, **options):
            if isinstance(path, str | os.PathLike) and os.fspath(path).startswith(folder):
                path = f"/absent{os.fspath(path)}"
            return function(path, *args, **options)

        return call

    builtins.open = io.open = without(open)
    for name in ("open", "stat", "lstat", "access", "mkdir", "scandir", "listdir"):
        setattr(os, name, without(getattr(os, name)))


def die_in_a_hessian_product():
    passes.hessian = lambda *args: os.kill(os.getpid(), signal.SIGKILL)
