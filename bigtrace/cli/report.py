"""`bigtrace report`."""

import argparse

from bigtrace.cli.common import DEFAULT_MODEL, Commands, add_command, emit
from bigtrace.cli.reading import add_read_flags, read_options

EXAMPLE = """\
bigtrace report -o report.html
bigtrace report -m ratings-model.zarr --test test.csv -o report.html"""


def register(commands: Commands) -> None:
    summary = "write an HTML report on a model or a path"
    parser = add_command(commands, "report", summary, EXAMPLE, run)
    add = parser.add_argument
    add("-m", "--model", default=DEFAULT_MODEL, help="a model or a path (default: %(default)s)")
    add(
        "-o",
        "--output",
        default="bigtrace-report.html",
        metavar="FILE",
        help="default: %(default)s",
    )
    add("--test", metavar="FILE", help="held-out entries to measure the error on")
    add_read_flags(parser)


def run(args: argparse.Namespace) -> None:
    from bigtrace.model import load
    from bigtrace.report.page import base_name, write_report

    write_report(
        load(args.model),
        args.output,
        test=args.test,
        name=base_name(args.model),
        progress=not args.quiet,
        **vars(read_options(args)),
    )
    emit(args, {"output": args.output}, f"Wrote {args.output}")
