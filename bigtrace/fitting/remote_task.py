"""The solver's task on a Dask worker. `remote_session.py` is the user's end of it.

The task runs one command after another. Its progress, warnings and copies of the point go to the
user's process, and requests to stop come from there.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import distributed

from bigtrace.certificate import Status
from bigtrace.cluster.relay import MAILBOXES, Abandoned, Mailbox
from bigtrace.cluster.stores import is_on_cluster
from bigtrace.errors import warnings_sent_to
from bigtrace.fitting import fitter
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.dispatch import open_fitter
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.jobs import CompletionJob
from bigtrace.shards.parcel import Parcel, outcome
from bigtrace.shards.plan import return_freed_memory
from bigtrace.shards.sizing import CallerMemory, on_behalf_of
from bigtrace.spelling import command_line
from bigtrace.store import Store


class News(NamedTuple):
    """What the user's process says each time that it collects the task's calls."""

    stop: Status | None
    signal: int | None
    remaining: float
    checkpoint_due: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """What the task must know of the user's process. `store` is the one that `job` lacks."""

    job: Parcel
    store: Store
    memory: CallerMemory
    command_line: bool
    checkpoint: Any
    resume: bool


class RemoteControl(Control):
    def __init__(self, mailbox: Mailbox) -> None:
        super().__init__()
        self._mailbox = mailbox

    def stop(self) -> Status | None:
        self._mailbox.check()
        news: News = self._mailbox.news
        self.signal = news.signal
        return news.stop

    def remaining(self) -> float:
        return float(self._mailbox.news.remaining)

    def say(self, line: str) -> None:
        self._mailbox.tell("say", self.label, self.fraction, line)
        self.signal = self._mailbox.news.signal


class RemoteCheckpoint(Checkpoint):
    """Sends the point to the user's process, which writes the checkpoint.

    It does so every few seconds even without a checkpoint, since this worker may be lost too.
    """

    def __init__(self, mailbox: Mailbox, path: Any, resume: bool) -> None:
        super().__init__()
        self._mailbox, self.path, self.resume = mailbox, path, resume
        self._copy_due, self._only_a_copy = 0.0, False
        self._began = time.monotonic()

    def begin(self, identity: Mapping[str, Any], *, expected: bool = True) -> Estimate | None:
        start: Estimate | None
        start, self.state = self._mailbox.ask("begin", dict(identity), expected)
        return start

    def due(self) -> bool:
        self._began = time.monotonic()
        self._only_a_copy = self._began >= self._copy_due or self._mailbox.news.checkpoint_due
        return self._only_a_copy

    def save(self, estimate: Estimate) -> bool:
        only_a_copy, self._only_a_copy = self._only_a_copy, False
        began = self._began if only_a_copy else time.monotonic()
        saved = self._mailbox.ask("save", estimate, self.state, only_a_copy)
        now = time.monotonic()
        self._copy_due = now + max(fitter.COPY_PERIOD, (now - began) / fitter.COPY_OVERHEAD)
        return bool(saved)


class Task:
    """The commands that the user's process can give. The first is `set_up`."""

    def __init__(self, mailbox: Mailbox, cleanup: ExitStack) -> None:
        self._mailbox, self._cleanup = mailbox, cleanup
        self._store: Store | None = None

    def set_up(self, setup: Setup) -> None:
        mailbox, enter = self._mailbox, self._cleanup.enter_context
        job: CompletionJob = setup.job.open(setup.store)
        self._job = replace(job, options=replace(job.options, client=distributed.get_client()))
        self._store = setup.store
        self._control = RemoteControl(mailbox)
        self._checkpoint = RemoteCheckpoint(mailbox, setup.checkpoint, setup.resume)
        enter(command_line(setup.command_line))
        enter(on_behalf_of(setup.memory))
        enter(warnings_sent_to(lambda *warning: mailbox.tell("warn", *warning)))
        enter(self._control.running(False))

    def run_job(self) -> Any:
        model: Any = self._job.run(self._control, self._checkpoint)
        if is_on_cluster(self._job.store):
            model._baseline()  # It takes several passes, for which the entries are nearer here.
        return model

    def open_fitter(self) -> None:
        job = self._job
        parts = job.store, job.problem, job.options, self._control, self._checkpoint
        self._fitter = self._cleanup.enter_context(open_fitter(*parts))

    def use_fitter(self, label: str, state: dict[str, Any], use: Callable[[Any], Any]) -> Any:
        self._control.label, self._checkpoint.state = label, state
        return use(self._fitter)

    def obey(self, command: Parcel) -> Parcel:
        """The command's outcome. A model in it lacks the store, which the user has already."""

        def run() -> Any:
            name, args = command.open()
            return getattr(self, name)(*args)

        return outcome(run, omit=lambda value: value is self._store and value is not None)


def solver(key: str) -> None:
    """The task itself. It ends when the mailbox with this key closes."""
    if (mailbox := MAILBOXES.get(key)) is None:
        return
    distributed.secede()
    with suppress(Abandoned), ExitStack() as cleanup:
        task, result = Task(mailbox, cleanup), None
        cleanup.callback(return_freed_memory)
        cleanup.callback(vars(task).clear)
        while True:
            result = task.obey(mailbox.ask("command", result))
