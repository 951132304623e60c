"""How long jobs report on themselves. The library prints nothing unless it is asked to."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str], None]
"""Takes a one-line description of where a job stands. It may be called very often."""

TERMINAL_PERIOD = 0.1
LOG_PERIOD = 5.0


def silent(line: str) -> None:
    """Discard the line."""


class _Display:
    """One live line on a terminal; plain periodic lines anywhere else."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._period = TERMINAL_PERIOD if self._live else LOG_PERIOD
        self._due = time.monotonic() + (0 if self._live else self._period)

    def __call__(self, line: str) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + self._period
        line = printable(line)
        if self._live:
            width = shutil.get_terminal_size().columns - 1
            print(f"\r{line[:width]}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def reporting(progress: bool | Progress) -> Iterator[Progress]:
    """Turn a public `progress=` argument into a function: True means standard error."""
    if callable(progress):
        yield progress
    elif not progress:
        yield silent
    else:
        display = _Display()
        try:
            yield display
        finally:
            display.clear()
