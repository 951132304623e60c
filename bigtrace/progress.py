"""How long jobs report on themselves. The library prints nothing unless it is asked to."""

import os
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self, TextIO

if TYPE_CHECKING:
    from rich.console import Console

Progress = Callable[[str], None]
"""Takes a one-line description of where a job stands. It may be called very often."""

# The least seconds between two updates, on a terminal and in a log.
TERMINAL_PERIOD = 0.1
LOG_PERIOD = 5.0
# Short enough to leave most of an 80-column line for the text.
BAR_WIDTH = 12
# A line that holds a command is left for the terminal to wrap, so that it can be copied whole.
COMMAND = re.compile(r"\bbigtrace [a-z]+ [^']")

# Whether the terminal's last line holds progress, which other output must first erase.
_line_is_live = False


class Update(str):
    """A line of progress that also says what fraction of the job is done.

    A callback sees an ordinary string. A terminal draws a bar before it.

    Parameters
    ----------
    line : str
        Where the job stands.
    fraction : float or None
        From 0 to 1, or None if it is not known.
    """

    fraction: float | None

    def __new__(cls, line: str, fraction: float | None = None) -> Self:
        update = super().__new__(cls, line)
        update.fraction = fraction
        return update


def silent(line: str) -> None:
    """Discard the line."""


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def wrapped(text: str, width: int) -> str:
    """Break long lines between words, and never inside a flag or a path."""
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    lines = text.split("\n")
    return "\n".join(line if COMMAND.search(line) else wrapper.fill(line) for line in lines)


def announce(text: str) -> None:
    """Print text on standard error that stays there, above any live line."""
    clear_line()
    text = printable(text)
    if sys.stderr.isatty():
        text = wrapped(text, shutil.get_terminal_size().columns)
    print(text, file=sys.stderr)


def console_for(stream: TextIO) -> "Console":
    """A rich console that interprets no text, and uses no styles at all under NO_COLOR."""
    from rich.console import Console

    return Console(
        file=stream,
        color_system=None if os.environ.get("NO_COLOR") else "auto",
        force_jupyter=False,
        markup=False,
        emoji=False,
        highlight=False,
    )


def clear_line() -> None:
    """Erase the live line, if there is one. The next update draws it again."""
    global _line_is_live
    if _line_is_live:
        _line_is_live = False
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _draw_live(line: str) -> None:
    """Redraw the live line.

    rich's own live display is not used, because it starts a thread and hides the cursor, which
    a killed process would leave hidden.
    """
    from rich.progress_bar import ProgressBar
    from rich.text import Text

    global _line_is_live
    console, text = console_for(sys.stderr), Text()
    if (fraction := getattr(line, "fraction", None)) is not None:
        bar = ProgressBar(1, fraction, BAR_WIDTH, complete_style="cyan")
        for segment in console.render(bar):
            text.append(segment.text, segment.style)
        text.align("left", BAR_WIDTH + 1)
    text.append(printable(line).replace("\n", " "))
    text.truncate(console.width - 1, overflow="ellipsis")
    with console.capture() as drawn:
        console.print(text, end="", soft_wrap=True)
    _line_is_live = True
    print(f"\r{drawn.get()}\x1b[K", end="", file=sys.stderr, flush=True)


class _Display:
    """One live line on a terminal; plain periodic lines anywhere else."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._period = TERMINAL_PERIOD if self._live else LOG_PERIOD
        self._due = time.monotonic() + (0 if self._live else self._period)

    def __call__(self, line: str) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + self._period
        if self._live:
            _draw_live(line)
        else:
            print(printable(line), file=sys.stderr, flush=True)


@contextmanager
def reporting(progress: bool | Progress) -> Iterator[Progress]:
    """Turn a public `progress=` argument into a function: True means standard error."""
    if callable(progress):
        yield progress
    elif not progress:
        yield silent
    else:
        try:
            yield _Display()
        finally:
            clear_line()
