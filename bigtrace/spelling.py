"""Naming an option in a message as the user would type it: in Python or on the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NO_VALUE: Any = object()
# One flag for the whole process, since messages are also made on the readers' and shards' threads.
_command_line = False


def on_command_line() -> bool:
    return _command_line


@contextmanager
def command_line(active: bool = True) -> Iterator[None]:
    """Spell options as flags for the length of the block."""
    global _command_line
    earlier, _command_line = _command_line, active
    try:
        yield
    finally:
        _command_line = earlier


def option(name: str, value: Any = _NO_VALUE) -> str:
    """The option with this Python keyword, and optionally a value.

    ``option("rank_max")`` is ``--rank-max`` or ``rank_max=``, ``option("lam", 5)`` is ``--lam 5``
    or ``lam=5``, and ``option("biases", False)`` is ``--no-biases`` or ``biases=False``.
    """
    shown = f"{value:.12g}" if isinstance(value, float) else value
    if not _command_line:
        if value is _NO_VALUE:
            return f"{name}="
        return f"{name}={value!r}" if isinstance(value, str) else f"{name}={shown}"
    flag = name.replace("_", "-")
    if value is _NO_VALUE or value is True:
        return f"--{flag}"
    return f"--no-{flag}" if value is False else f"--{flag} {shown}"
