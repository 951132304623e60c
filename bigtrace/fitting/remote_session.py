"""The user's end of the solver's task: it gives commands, and serves the task's calls."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NoReturn, TypeVar

from bigtrace.cluster.relay import Relay, collect
from bigtrace.cluster.stores import for_workers, read_for_worker, root_of
from bigtrace.errors import ClusterError, warn
from bigtrace.fitting import fitter
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.estimate import Estimate
from bigtrace.fitting.jobs import CompletionJob
from bigtrace.fitting.remote_task import News, Setup, solver
from bigtrace.memory import parse_memory, resident
from bigtrace.shards.actors import ActorHandle, start_actors
from bigtrace.shards.base import ShardsLost
from bigtrace.shards.parcel import Parcel, result_of
from bigtrace.shards.scheduler import Scheduler
from bigtrace.shards.sizing import CallerMemory
from bigtrace.spelling import on_command_line, option

T = TypeVar("T")


class _Reported(Exception):
    """Carries an error of the task's own, which has already saved and said what it could."""


class Session:
    """Runs a job's solver on a worker, and on another if that one is lost.

    `latest` is the last copy of the point that arrived, or else the one in the checkpoint.
    """

    def __init__(self, job: CompletionJob, control: Control, checkpoint: Checkpoint) -> None:
        self.control, self.checkpoint = control, checkpoint
        self.latest: Estimate | None = None
        self._job, self._scheduler = job, Scheduler(job.options.client)
        self._root = root_of(job.store)
        self._memory = CallerMemory(parse_memory(job.options.memory), resident())
        self._cleanup = ExitStack()
        self._relay: ActorHandle | None = None
        self._answers: dict[str, Parcel] = {}
        self._warned: set[str] = set()
        self._begun, self._failures, self._workers = False, 0, 0

    def with_recovery(self, work: Callable[[bool], T]) -> T:
        """Call `work(fresh)` until it ends. `fresh` says that the task has just been set up."""
        self._failures = 0
        try:
            while True:
                try:
                    if fresh := self._relay is None:
                        self._start()
                    return work(fresh)
                except ShardsLost as lost:
                    cause = str(lost)
                self.close()
                self._failures += 1
                if self._failures >= fitter.MAX_FAILURES:
                    raise ClusterError(
                        f"workers were lost {fitter.MAX_FAILURES} times without progress "
                        f"({cause}); their logs may say why"
                    )
                self.control.say(f"{cause}; going on from the last copy of the point")
        except ClusterError as error:
            self._give_up(error)
        except _Reported as reported:
            raise reported.args[0] from None

    def command(self, name: str, *args: Any) -> Any:
        """Have the task run one of its methods, and serve its calls meanwhile."""
        self._answers[self._ticket] = Parcel((Parcel((name, args)), None))
        result = self._serve()
        try:
            return result_of(result, self._root)
        except ClusterError as error:
            raise _Reported(error) from None

    def close(self) -> None:
        """End the task. Another is started if there is more work."""
        self._relay, self._answers = None, {}
        self._cleanup.close()

    def _start(self) -> None:
        workers = self._scheduler.gather_workers(self._workers)
        self._workers = len(workers)
        roomiest = max(workers, key=lambda address: workers[address].memory_limit or float("inf"))
        (self._relay,) = start_actors(self._scheduler, Relay, solver, [roomiest], self._cleanup)
        self._serve()
        job = replace(self._job, options=replace(self._job.options, client=None), validation=None)
        setup = Setup(
            job=Parcel(job, omit=lambda value: value is self._root),
            store=for_workers(self._root, self._relay),
            memory=self._memory,
            command_line=on_command_line(),
            checkpoint=self.checkpoint.path,
            resume=self.checkpoint.resume,
        )
        self.command("set_up", setup)

    def _serve(self) -> Any:
        """Answer the task's calls until it asks for a command. Return the last one's outcome."""
        assert self._relay is not None
        control = self.control
        while True:
            news = News(control.stop(), control.signal, control.remaining(), self.checkpoint.due())
            answers, self._answers, finished = self._answers, {}, []
            for ticket, name, args in collect(self._scheduler, self._relay, news, answers):
                if name == "command":
                    self._ticket, finished = str(ticket), list(args)
                elif ticket is None:
                    getattr(self, f"_{name}")(*args)
                else:
                    self._answers[ticket] = Parcel((getattr(self, f"_{name}")(*args), None))
            if finished:
                return finished[0]

    def _say(self, label: str, fraction: float | None, line: str) -> None:
        self.control.label = label
        if fraction is not None:
            self.control.fraction = fraction
        self.control.say(line)

    def _warn(self, message: str, category: type[Warning]) -> None:
        # A task that takes over from a lost one comes upon the same causes.
        if message not in self._warned:
            self._warned.add(message)
            warn(message, category)

    def _chunk(self, name: str, index: int) -> Any:
        if (place := self._root.location) is not None:
            self.control.say(f"a worker cannot read {place}, so its rows are sent to it")
        return read_for_worker(self._root, name, index)

    def _begin(self, identity: dict[str, Any], expected: bool) -> Any:
        if not self._begun:
            self.latest, self._begun = self.checkpoint.begin(identity, expected=expected), True
        return self.latest, self.checkpoint.state

    def _save(self, estimate: Estimate, state: dict[str, Any], only_a_copy: bool) -> bool:
        if self.latest is not None and _differs(estimate, self.latest):
            self._failures = 0
        self.latest, self.checkpoint.state = estimate, state
        wanted = not only_a_copy or self.checkpoint.due() or self.control.stop() is not None
        return wanted and self.checkpoint.save(estimate)

    def _give_up(self, error: ClusterError) -> NoReturn:
        self.close()
        message = str(error)
        if self.latest is not None and self.checkpoint.save(self.latest):
            resume = option("resume", True)
            message += f"; the fit so far is in {self.checkpoint.path}; run it again with {resume}"
        if self.control.signal == signal.SIGINT:
            warn(message)
            raise KeyboardInterrupt from None
        raise ClusterError(message) from error


def _differs(one: Estimate, other: Estimate) -> bool:
    """Whether the solver got anywhere between two copies of its point."""
    if (one.lam, len(one.s)) != (other.lam, len(other.s)):
        return True
    return bool(abs(one.s.sum() - other.s.sum()) > fitter.BETTER * one.s.sum())
