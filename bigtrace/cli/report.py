"""`bigtrace report`."""

import argparse

from bigtrace.cli.common import Commands, add_command, emit
from bigtrace.cli.evaluate import add_ranking_flags
from bigtrace.cli.loading import add_labels_flag, add_model_flag
from bigtrace.cli.reading import add_read_flags, read_options

EXAMPLE = """\
bigtrace report -o report.html
bigtrace report -m ratings-model.zarr --test test.csv --labels movies.csv"""


def register(commands: Commands) -> None:
    summary = "write an HTML report on a model or a path"
    parser = add_command(commands, "report", summary, EXAMPLE, run)
    add = parser.add_argument
    add_model_flag(parser, "a model or a path")
    add(
        "-o",
        "--output",
        default="bigtrace-report.html",
        metavar="FILE",
        help="default: %(default)s",
    )
    add("--test", metavar="FILE", help="held-out entries to measure the model on")
    add_ranking_flags(parser)
    add_labels_flag(parser)
    add_read_flags(parser)


def run(args: argparse.Namespace) -> None:
    from bigtrace.model import load
    from bigtrace.report.page import base_name, write_report

    write_report(
        load(args.model),
        args.output,
        test=args.test,
        top=args.top,
        relevant=args.relevant,
        labels=args.labels,
        name=base_name(args.model),
        progress=not args.quiet,
        **vars(read_options(args)),
    )
    emit(args, {"output": args.output}, f"Wrote {args.output}")
