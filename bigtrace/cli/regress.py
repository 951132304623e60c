"""`bigtrace regress`, and `predict` and `evaluate` for its models."""

import argparse
from dataclasses import asdict
from typing import TYPE_CHECKING

import bigtrace
from bigtrace.cli import solving
from bigtrace.cli.common import DEFAULT_MODEL, DEFAULT_PATH, Commands, add_command, emit
from bigtrace.cli.ingest import source_of
from bigtrace.cli.output import finish, shows_progress, write_tables
from bigtrace.cli.reading import add_read_flags, read_options
from bigtrace.errors import InputError
from bigtrace.progress import reporting

if TYPE_CHECKING:
    from bigtrace.model.regression import RegressionModel

EXAMPLE = """\
bigtrace regress x.csv y.csv --intercept
bigtrace regress x.npy y.npy --lam 60 -o model.zarr
bigtrace regress x.csv y.csv --path --ratio 0.8 --validation test-x.csv test-y.csv"""

_GRID_FLAGS = ("lam_max", "lam_min", "ratio", "lams", "no_predictor")
_SINGLE_FLAGS = ("lam", "warm_start", "rank_start")


def register(commands: Commands) -> None:
    summary = "fit a low-rank linear map from X to Y, and certify it"
    parser = add_command(commands, "regress", summary, EXAMPLE, run)
    add = parser.add_argument
    add("x", metavar="X_FILE", help="the predictors, with a row for each observation")
    add("y", metavar="Y_FILE", help="the responses, with the same rows")
    add("-o", "--output", metavar="MODEL", help=f"default: {DEFAULT_MODEL}, or {DEFAULT_PATH}")
    add("--lam", type=float, metavar="L", help="the trace norm's weight (default: chosen for you)")
    add("--intercept", action="store_true", help="add a constant for each response")
    add("--scaled", action="store_true", help="divide the squared error by its number of terms")
    add("--path", action="store_true", help="fit and certify a grid of λ")
    add("--validation", nargs=2, metavar=("X_FILE", "Y_FILE"), help="rows to choose λ on")
    solving.add_start_flags(parser)
    solving.add_grid_flags(parser)
    solving.add_solver_flags(parser)
    solving.add_long_run_flags(parser, cluster=False)
    add_read_flags(parser, dense=True)
    parser.set_defaults(default_of=parser.get_default)


def run(args: argparse.Namespace) -> None:
    for name in _SINGLE_FLAGS if args.path else _GRID_FLAGS:
        if getattr(args, name) != args.default_of(name):
            rule = "is for one fit, not for" if args.path else "needs"
            raise InputError(f"--{name.replace('_', '-')} {rule} --path")
    _check_one_pipe([args.x, args.y, *(args.validation or ())])
    args.output = args.output or (DEFAULT_PATH if args.path else DEFAULT_MODEL)
    solving.solve(bigtrace.regress_path if args.path else bigtrace.regress, args, args.x, args.y)


def _check_one_pipe(files: list[str]) -> None:
    if files.count("-") > 1:
        raise InputError("only one of the files can be standard input (-)")


def _check_flags(args: argparse.Namespace) -> None:
    for name in ("clip", "row", "col", "value", "weight", "skip_bad_rows"):
        if getattr(args, name, None):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for completion, and {args.model} is a regression model")


def predict(args: argparse.Namespace, model: "RegressionModel") -> None:
    from bigtrace.io.readers.observations import Side
    from bigtrace.model.regression_tables import prediction_tables

    _check_flags(args)
    X = Side("X", source_of(args.file), read_options(args), args.memory)
    with reporting(shows_progress(args)) as report:
        count, written = write_tables(args, prediction_tables(model, X, report), "predictions")
    finish(args, {"count": count, "unknown": 0, **written}, "predictions")


def evaluate(args: argparse.Namespace, model: "RegressionModel") -> None:
    if len(args.file) != 2:
        raise InputError(f"{args.model} is a regression model; give it two files, X and then Y")
    _check_flags(args)
    _check_one_pipe(args.file)
    reading = vars(read_options(args))
    result = model.evaluate(*args.file, memory=args.memory, progress=not args.quiet, **reading)
    emit(args, asdict(result), result.describe())
