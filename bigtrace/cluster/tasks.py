"""Running ordinary Dask tasks for the user, with progress, and with messages in their words."""

import os
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

import distributed

from bigtrace.errors import ClusterError
from bigtrace.progress import Progress, Update
from bigtrace.shards.base import ShardsLost
from bigtrace.shards.scheduler import Scheduler, in_background, reason
from bigtrace.spelling import command_line, on_command_line

T = TypeVar("T")


def spelled(function: Callable[..., T]) -> Callable[..., T]:
    """The function, naming options in its messages as this process would, wherever it runs."""
    return wraps(function)(partial(_spelled, on_command_line(), function))


def _spelled(flags: bool, function: Callable[..., T], *args: Any, **keywords: Any) -> T:
    with command_line(flags):
        return function(*args, **keywords)


def ready_workers(scheduler: Scheduler) -> list[str]:
    """Wait for workers, and refuse any that cannot run our tasks."""
    while True:
        addresses = list(scheduler.gather_workers())
        try:
            scheduler.check_versions(addresses)
        except ShardsLost:
            time.sleep(1)  # The scheduler is about to miss that worker too.
        else:
            return addresses


def on_every_worker(scheduler: Scheduler, function: Callable[..., Any], *args: Any) -> list[Any]:
    """Each worker's result of a quick function, or its error."""
    run = partial(scheduler.client.run, function, *args, on_error="return")
    return list(scheduler.wait(in_background(run)).values())


def workers_can_write(scheduler: Scheduler, folder: str | os.PathLike[str]) -> bool:
    """Whether all can write in this new folder. Its random name shows that it is the same one."""
    answers = on_every_worker(scheduler, _can_write, os.fspath(folder))
    return bool(answers) and all(answer is True for answer in answers)


def _can_write(folder: str) -> bool:
    with tempfile.TemporaryFile(dir=folder):
        return True


def wait_for(
    scheduler: Scheduler, wanted: Any, report: Progress, label: str, steps: Sequence[Any] = ()
) -> Any:
    """The results of the futures in `wanted`. Progress is the share of `steps` that are done."""

    def show() -> None:
        done = sum(step.done() for step in steps) / len(steps) if steps else None
        share = "" if done is None else f": {done:.0%}"
        report(Update(f"{label} on the cluster{share}", done))

    show()
    try:
        return scheduler.wait(in_background(scheduler.client.gather, wanted), show)
    except distributed.KilledWorker as error:
        raise ClusterError(
            f"several workers died while {label}; they may need more memory, or smaller files or "
            "partitions"
        ) from error
    except distributed.CancelledError as error:
        scheduler.check()
        raise ClusterError(f"the cluster gave up {label}: {reason(error)}") from error
