"""`bigtrace demo`."""

import argparse

from bigtrace.cli.common import Commands, add_command, emit
from bigtrace.progress import printable, silent

EXAMPLE = """\
bigtrace demo
cd bigtrace-demo && bigtrace recommend 7"""


def register(commands: Commands) -> None:
    summary = "run the whole job on made-up ratings, and write a report"
    add_command(commands, "demo", summary, EXAMPLE, run).add_argument(
        "-o", "--output", default="bigtrace-demo", metavar="FOLDER", help="default: %(default)s"
    )


def _say(text: str) -> None:
    print(printable(text), flush=True)


def run(args: argparse.Namespace) -> None:
    from pathlib import Path

    from bigtrace.demo import run_demo

    result = run_demo(
        Path(args.output), silent if args.json or args.quiet else _say, not args.quiet
    )
    emit(args, result, f"Wrote {result['report']}. Open it in a browser.")
