"""The entry point, and the one place where errors become messages."""

import argparse
import atexit
import difflib
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from bigtrace import __version__
from bigtrace.cli.common import note, note_warning
from bigtrace.cli.display import Verdict
from bigtrace.errors import BigtraceError, BigtraceWarning
from bigtrace.spelling import command_line

# Each module has a function `register(commands)`.
COMMAND_MODULES = [
    "ingest",
    "fit",
    "path",
    "regress",
    "predict",
    "evaluate",
    "recommend",
    "split",
    "complete",
    "inspect",
    "report",
    "serve",
    "demo",
]
# What people who know other tools type, and the command that does it here.
SYNONYMS = {
    "train": "fit",
    "test": "evaluate",
    "score": "evaluate",
    "impute": "complete",
    "fill": "complete",
    "similar": "recommend --similar",
    "plot": "report",
    "load": "ingest",
    "version": "--version",
    "help": "--help",
}
EXAMPLES = """\
examples:
  bigtrace demo                              run the whole job on made-up data
  bigtrace fit ratings.csv                   fit a model to ratings or clicks
  bigtrace recommend 42                      list the best items for user 42
  bigtrace complete table.csv -o filled.csv  fill the blanks of a table

'bigtrace COMMAND --help' describes a command."""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and suggest what may have been meant."""

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.nargs == argparse.PARSER and value not in (action.choices or ()):
            meanings = {name: name for name in action.choices or ()} | SYNONYMS
            close = difflib.get_close_matches(value.lower(), meanings, 1)
            hint = f"; did you mean 'bigtrace {meanings[close[0]]}'?" if close else ""
            self.error(f"there is no command {value!r}{hint}")
        super()._check_value(action, value)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A command refuses what it does not know itself, so that it can suggest its own flags."""
        found, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flags = [flag for action in self._actions for flag in action.option_strings]
            close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, 1, 0.7)
            hint = f"; did you mean {close[0]}?" if close else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return found, unknown

    def error(self, message: str) -> NoReturn:
        _show_error(f"{message} (see '{self.prog} --help')")
        sys.exit(2)


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. It imports nothing heavy, so that --help is quick."""
    parser: argparse.ArgumentParser = _Parser(
        prog="bigtrace",
        description="Complete a sparsely observed matrix to a certified global optimum.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("-V", "--version", action="version", version=f"bigtrace {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
        import_module(f"bigtrace.cli.{name}").register(commands)
    return parser


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    note_warning(str(message))


def _show_error(message: str) -> None:
    note(Verdict(f"bigtrace: error: {message}", "bad"))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit status."""
    if argv is None:
        # Full collections over numba's objects, on import and at exit, are a quarter of start-up.
        gc.set_threshold(*gc.get_threshold()[:2], 1000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words or ["--help"])
    args.argv = words
    try:
        with warnings.catch_warnings(), command_line():
            warnings.simplefilter("always", BigtraceWarning)
            warnings.showwarning = _show_warning
            args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Keep Python's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (BigtraceError, OSError) as error:
        _show_error(str(error))
        return 1
    except MemoryError:
        _show_error("out of memory; try a smaller --memory or --rank-max")
        return 1
    except KeyboardInterrupt:
        note("bigtrace: interrupted")
        return 130
    return 0
