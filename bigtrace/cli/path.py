"""`bigtrace path`."""

import argparse

from bigtrace.cli import solving
from bigtrace.cli.common import DEFAULT_PATH, Commands, add_command, emit
from bigtrace.cli.fit import add_source_argument, source_for
from bigtrace.cli.ingest import add_duplicates_flag
from bigtrace.cli.reading import add_read_flags, read_options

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
    solving.add_problem_flags(parser)
    solving.add_solver_flags(parser)
    solving.add_long_run_flags(parser)
    add_read_flags(parser)
    add_duplicates_flag(parser)


def run(args: argparse.Namespace) -> None:
    from contextlib import ExitStack

    from bigtrace.api.path import open_sources, path_checkpoint, walk_store
    from bigtrace.fitting.control import Control
    from bigtrace.fitting.grid import warn_if_short
    from bigtrace.fitting.problems.completion import CompletionFitter

    grid, problem, control = solving.grid_of(args), solving.problem_of(args), Control(args.max_time)
    checkpoint = path_checkpoint(args.output, args.resume, args.checkpoint_every)
    with ExitStack() as stack:
        options = stack.enter_context(solving.options_of(args))
        opening = read_options(args), args.duplicates, args.memory, not args.quiet
        store, held_out = open_sources(stack, source_for(args), args.validation, *opening)
        stack.enter_context(control.running(not args.quiet, solving.SIGNALS))
        job = stack.enter_context(CompletionFitter(store, problem, options, control, checkpoint))
        result = walk_store(job, grid, args.output, not args.no_predictor, held_out)
    warn_if_short(result)
    text = f"{result.describe()}\nWrote {args.output}"
    emit(args, {**result.info(), "output": args.output}, text)
    solving.exit_if_signalled(control)
