"""What reaches into a running fit from outside: the clock, signals, and the progress line."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from bigtrace.certificate import Status, Step
from bigtrace.fitting.options import check_number
from bigtrace.progress import Progress, Update, reporting, silent
from bigtrace.shards.blas import one_blas_thread
from bigtrace.shards.waiting import stopped_by


class Control:
    """Tells a fit when to stop, and shows its progress.

    `label` leads the progress line, and `fraction` is the share of the run that is done, if that is
    known. `signal` is the one that asked the fit to end, if any.
    """

    def __init__(self, max_time: float | None = None) -> None:
        check_number("max_time", max_time)
        self._deadline = time.monotonic() + (math.inf if max_time is None else max_time)
        self._gap = ""
        self._report: Progress = silent
        self.label = "fitting"
        self.fraction: float | None = None
        self.signal: int | None = None

    def stop(self) -> Status | None:
        if self.signal is not None:
            return "interrupted"
        return "time_limit" if time.monotonic() >= self._deadline else None

    def remaining(self) -> float:
        """The seconds until the time limit, which are infinite if there is none."""
        return max(self._deadline - time.monotonic(), 0.0)

    def show(self, step: Step) -> None:
        if step.relative_gap is not None:
            self._gap = f", gap {step.relative_gap:.1e}"
        elif step.iteration == 0:
            self._gap = ""
        self.say(f"λ {step.lam:.4g}, rank {step.rank}, cost {step.cost:.9g}{self._gap}")

    def say(self, line: str) -> None:
        self._report(Update(f"{self.label}: {line}", self.fraction))

    @contextmanager
    def running(self, progress: bool | Progress, signals: Sequence[int] = ()) -> Iterator[None]:
        """Show progress, keep BLAS from competing with the shards, and catch these signals."""
        with ExitStack() as stack:
            self._report = stack.enter_context(reporting(progress))
            stack.enter_context(one_blas_thread())
            stack.enter_context(stopped_by(self.stop))
            stack.enter_context(_handling(signals, self._caught))
            yield

    def _caught(self, number: int, frame: Any) -> None:
        if self.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number


@contextmanager
def stopping_signals() -> Iterator[Sequence[int]]:
    """Yield the signals that should end a solve at its best point.

    Outside the solve SIGTERM raises SystemExit, so that temporary files are removed. A program that
    handles SIGTERM itself keeps its own handler.
    """

    def leave(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    ours = [signal.SIGTERM] if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL else []
    with _handling(ours, leave):
        yield [signal.SIGINT, *ours]


@contextmanager
def _handling(signals: Sequence[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in signals:
                # A signal that the parent has switched off, as nohup does, stays off.
                if (earlier := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, earlier)
                    signal.signal(number, handler)
        yield
