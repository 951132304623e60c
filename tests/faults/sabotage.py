"""Faults that a child process arranges for itself."""

import itertools
import os
import resource
import signal
import sys

import bigtrace
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.io.container.local import LocalPlace
from bigtrace.objectives import passes
from bigtrace.shards import entries, scheduler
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


def run_out_of_time_at_step(step):
    show, steps = Control.show, itertools.count()

    def showing(control, line):
        if next(steps) == step:
            control._deadline -= 1e6
        show(control, line)

    Control.show = showing


def signal_in_a_wait(number, worker=None):
    """Get a signal while waiting for a cluster: at once, or after this worker freezes mid-fit."""
    asked, show, armed = scheduler.stop_request, Control.show, [] if worker else [number]

    def asking():
        if armed:
            signal.raise_signal(armed.pop())
        return asked()

    def showing(control, line):
        if line.rank:
            os.kill(worker, signal.SIGSTOP)
            armed.append(number)
        show(control, line)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    scheduler.stop_request, Control.show = asking, showing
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


def no_files():
    LocalPlace.read = lambda place, name: None
    LocalPlace.exists = lambda place: False


def die_in_a_hessian_product():
    passes.hessian = lambda *args: os.kill(os.getpid(), signal.SIGKILL)
