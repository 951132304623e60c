"""`bigtrace fit`."""

import argparse
import os

import bigtrace
from bigtrace.cli import solving
from bigtrace.cli.common import DEFAULT_MODEL, DEFAULT_STORE, Commands, add_command
from bigtrace.cli.ingest import add_duplicates_flag, source_of
from bigtrace.cli.reading import add_read_flags
from bigtrace.errors import InputError

EXAMPLE = """\
bigtrace fit ratings.csv
bigtrace fit ratings.zarr --lam 30 --rank-max 100 -o model.zarr"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "fit", "fit a model, and certify it", EXAMPLE, run)
    add_source_argument(parser)
    add = parser.add_argument
    add("-o", "--output", default=DEFAULT_MODEL, metavar="MODEL", help="default: %(default)s")
    add(
        "--lam",
        type=float,
        metavar="L",
        help="the weight λ of the trace norm (default: chosen on held-out entries, "
        "together with the settings below that are not given)",
    )
    solving.add_start_flags(parser)
    add_completion_flags(parser)


def add_completion_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `fit` and `path` share."""
    solving.add_problem_flags(parser)
    solving.add_feature_flags(parser)
    solving.add_implicit_flags(parser)
    solving.add_solver_flags(parser)
    solving.add_long_run_flags(parser)
    add_read_flags(parser)
    add_duplicates_flag(parser)


def add_source_argument(parser: argparse.ArgumentParser) -> None:
    text = f"a store, or data files as for ingest (default: {DEFAULT_STORE})"
    parser.add_argument("source", nargs="*", metavar="SOURCE", help=text)


def source_for(args: argparse.Namespace) -> str | list[str]:
    if not args.source and not os.path.exists(DEFAULT_STORE):
        raise InputError(f"there is no {DEFAULT_STORE} here; name a data file or a store")
    return source_of(args.source or [DEFAULT_STORE])


def run(args: argparse.Namespace) -> None:
    solving.solve(bigtrace.fit, args, source_for(args))
