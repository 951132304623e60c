"""What the commands that run the solver share: their flags, and the call that those make."""

import argparse
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bigtrace import defaults
from bigtrace.cli import results
from bigtrace.cli.ingest import add_memory_flag
from bigtrace.cli.reading import read_options
from bigtrace.errors import Stopped, UncertifiedWarning


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    add("--biases", action=argparse.BooleanOptionalAction, help="fit a mean, row and column biases")
    add("--weighting", type=float, metavar="A", help="penalise busy rows and columns more: 0 to 1")
    add("--bias-penalty", type=float, metavar="K", help="default: chosen with λ, or 5 with --lam")
    add("--loss", choices=["squared", "logistic"], help="logistic is for yes-or-no entries")


def add_feature_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("features").add_argument
    add("--pattern", type=float, metavar="B", help="the weight of who rated what; 0 is off")
    add("--reweight", type=float, metavar="B", help="the weight of learned features; 0 is off")
    add("--reweight-lam", type=float, metavar="L", help="the λ that learns them (default: --lam)")
    add("--row-features", metavar="FILE", help="a table that describes the rows, with their ids")
    add("--col-features", metavar="FILE", help="the same for the columns")
    add("--feature-weight", type=float, metavar="B", help="the weight of those two tables")


def add_implicit_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("clicks, plays and purchases").add_argument
    add(
        "--implicit",
        action=argparse.BooleanOptionalAction,
        help="predict which pairs occur (default: if the data has no values, or only one)",
    )
    add("--unobserved-weight", type=float, metavar="A", help="how hard all cells are pulled to 0")
    add("--confidence", type=float, metavar="C", help="how much counts matter; 0 ignores them")


def add_start_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--warm-start", metavar="MODEL", help="start from this model")
    add("--rank-start", type=int, default=defaults.RANK_START, metavar="N", help="the first rank")


def add_solver_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--rank-max", type=int, metavar="N", help="default: 500, or the most that fits in memory")
    add(
        "--tol",
        type=float,
        default=defaults.TOL,
        metavar="T",
        help="the relative gap to certify (default: %(default)g)",
    )
    add("--gap-tol", type=float, metavar="T", help="also stop when the gap itself is this small")
    add("--sigma-tol", type=float, metavar="T", help="also stop when σ₁ − λ is this small")
    add(
        "--geometry", choices=defaults.GEOMETRIES, default=defaults.GEOMETRY, help="polar is slower"
    )
    add(
        "--seed",
        type=int,
        default=defaults.SEED,
        metavar="N",
        help="for held-out data and random starts",
    )
    add("--threads", type=int, metavar="N", help="default: every core that the data can keep busy")
    add("--max-time", type=float, metavar="SECONDS", help="then save the best point so far")
    add_memory_flag(parser)


def add_long_run_flags(parser: argparse.ArgumentParser, *, cluster: bool = True) -> None:
    add = parser.add_argument_group("long runs").add_argument
    if cluster:
        add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--resume", action="store_true", help="go on with a run that was cut short")
    add(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        help=f"default: {defaults.CHECKPOINT_PERIOD:g}",
    )


def add_grid_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the grid").add_argument
    add("--lam-max", type=float, metavar="L", help="default: the least λ whose optimum has rank 0")
    add("--lam-min", type=float, metavar="L", help="default: a hundredth of the first λ")
    add(
        "--ratio",
        type=float,
        default=defaults.RATIO,
        metavar="R",
        help="from one λ to the next (default: %(default)g)",
    )
    add("--lams", type=_numbers, metavar="L,L,...", help="a falling list, in place of those three")
    add("--no-predictor", action="store_true", help="start each point from the last, unchanged")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers separated by commas") from None


def solve(function: Callable[..., Any], args: argparse.Namespace, *data: Any) -> None:
    """Call a public function with the flags that bear its keywords' names, and print the result.

    After a signal, print what was saved and exit as the signal would have, so a script stops too.
    """
    stopped = None
    with _client(args) as client, warnings.catch_warnings():
        # The printed result says this.
        warnings.simplefilter("ignore", UncertifiedWarning)
        given = vars(args) | {"progress": not args.quiet, "client": client}
        given["predictor"] = not given.get("no_predictor")
        parameters = inspect.signature(function).parameters.values()
        names = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
        keywords = vars(read_options(args)) | {name: given[name] for name in names & given.keys()}
        try:
            result = function(*data, args.output, **keywords)
        except (KeyboardInterrupt, SystemExit) as error:
            if not isinstance(stopped := error.__cause__, Stopped):
                raise
            result = stopped.result
    results.announce(args, result)
    if isinstance(stopped, Stopped):
        sys.stdout.flush()
        sys.exit(stopped.exit_code)


@contextmanager
def _client(args: argparse.Namespace) -> Iterator[Any]:
    """A connection to the scheduler for the length of the block, or None if there is none."""
    if getattr(args, "scheduler", None) is None:
        yield None
        return
    from bigtrace.shards.cluster import connect

    with connect(args.scheduler) as client:
        yield client
