"""What every command shares: its parser's shape, default paths and output."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

from bigtrace.cli.display import Part, Verdict
from bigtrace.progress import clear_line, printable

if TYPE_CHECKING:
    Commands: TypeAlias = argparse._SubParsersAction[argparse.ArgumentParser]
else:
    Commands = Any

DEFAULT_STORE = "bigtrace-store.zarr"
DEFAULT_MODEL = "bigtrace-model.zarr"
DEFAULT_PATH = "bigtrace-path.zarr"


def add_command(
    commands: Commands,
    name: str,
    summary: str,
    example: str,
    run: Callable[[argparse.Namespace], None],
) -> argparse.ArgumentParser:
    """Add a command with an example in its help and the flags that all commands take."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog="example:\n" + "\n".join(f"  {line}" for line in example.splitlines()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        # An abbreviation that works today would break when a flag is added.
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    parser.set_defaults(run=run)
    return parser


def show(parts: Sequence[Part], stream: TextIO) -> None:
    """Print each part on its own lines, in the form that suits the stream."""
    clear_line()
    if stream.isatty():
        from bigtrace.cli import terminal

        terminal.show(parts, stream)
    else:
        print(printable("\n".join(map(str, parts))), file=stream)


def emit(args: argparse.Namespace, result: dict[str, Any], *parts: Part) -> None:
    """Print a command's result on standard output: `result` under --json, or else the parts."""
    if args.json:
        print(json.dumps(_finite(result)))
    else:
        show(parts, sys.stdout)


def note(*parts: Part) -> None:
    """Tell the user something on standard error."""
    show(parts, sys.stderr)


def note_warning(text: str) -> None:
    """Print a warning on standard error."""
    note(Verdict(f"warning: {text}", "caution"))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
