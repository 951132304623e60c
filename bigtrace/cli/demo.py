"""`bigtrace demo`."""

import argparse
import sys
from typing import Any

from bigtrace.cli.common import Commands, add_command, emit, show
from bigtrace.cli.display import described
from bigtrace.cli.evaluate import evaluation_parts
from bigtrace.progress import silent

EXAMPLE = """\
bigtrace demo
cd bigtrace-demo && bigtrace recommend 7"""


def register(commands: Commands) -> None:
    summary = "run the whole job on made-up ratings, and write a report"
    add_command(commands, "demo", summary, EXAMPLE, run).add_argument(
        "-o", "--output", default="bigtrace-demo", metavar="FOLDER", help="default: %(default)s"
    )


def _say(result: Any) -> None:
    from bigtrace.model import Model
    from bigtrace.model.evaluation import Evaluation

    if isinstance(result, Model):
        show(described(result), sys.stdout)
    elif isinstance(result, Evaluation):
        show(evaluation_parts(result, {"value": "rating"}), sys.stdout)
    else:
        show([result], sys.stdout)
    sys.stdout.flush()


def run(args: argparse.Namespace) -> None:
    from pathlib import Path

    from bigtrace.demo import run_demo

    result = run_demo(
        Path(args.output), silent if args.json or args.quiet else _say, not args.quiet
    )
    emit(args, result, f"Wrote {result['report']}. Open it in a browser.")
