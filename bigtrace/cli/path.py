"""`bigtrace path`."""

import argparse

import bigtrace
from bigtrace.cli import solving
from bigtrace.cli.common import DEFAULT_PATH, Commands, add_command
from bigtrace.cli.fit import add_completion_flags, add_source_argument, source_for

EXAMPLE = """\
bigtrace path train.csv --validation test.csv --biases --ratio 0.8 --rank-max 100
bigtrace predict pairs.csv -m bigtrace-path.zarr"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "path", "fit and certify a grid of λ", EXAMPLE, run)
    add_source_argument(parser)
    add = parser.add_argument
    add("-o", "--output", default=DEFAULT_PATH, metavar="FOLDER", help="default: %(default)s")
    add("--validation", metavar="FILE", help="held-out entries, which mark the best point")
    solving.add_grid_flags(parser)
    add_completion_flags(parser)


def run(args: argparse.Namespace) -> None:
    solving.solve(bigtrace.path, args, source_for(args))
