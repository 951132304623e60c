"""The flags of every command that runs the solver."""

import argparse
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from bigtrace.cli.ingest import add_memory_flag

if TYPE_CHECKING:
    from bigtrace.fitting.control import Control
    from bigtrace.fitting.grid import Grid
    from bigtrace.fitting.options import Options
    from bigtrace.fitting.problems.settings import Problem

# They end a fit at its best point so far. A second Ctrl-C ends it at once.
SIGNALS = (signal.SIGINT, signal.SIGTERM)


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    add("--biases", action=argparse.BooleanOptionalAction, help="fit a mean, row and column biases")
    add("--weighting", type=float, metavar="A", help="penalise busy rows and columns more: 0 to 1")
    add("--bias-penalty", type=float, default=5.0, metavar="K", help="default: %(default)s")
    add("--loss", choices=["squared", "logistic"], help="logistic is for entries of ±1")


def add_solver_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add("--rank-max", type=int, metavar="N", help="default: 500, or the most that fits in memory")
    add("--tol", type=float, default=1e-5, metavar="T", help="the relative gap to certify (1e-5)")
    add("--gap-tol", type=float, metavar="T", help="also stop when the gap itself is this small")
    add("--sigma-tol", type=float, metavar="T", help="also stop when σ₁ − λ is this small")
    add("--geometry", choices=["balanced", "polar"], default="balanced", help="polar is slower")
    add("--seed", type=int, default=0, metavar="N", help="for held-out data and random starts")
    add("--threads", type=int, metavar="N", help="default: every core that the data can keep busy")
    add("--max-time", type=float, metavar="SECONDS", help="then save the best point so far")
    add_memory_flag(parser)


def add_long_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("long runs").add_argument
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--resume", action="store_true", help="go on with a run that was cut short")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="default: 60")


def add_grid_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the grid").add_argument
    add("--lam-max", type=float, metavar="L", help="default: the least λ whose optimum has rank 0")
    add("--lam-min", type=float, metavar="L", help="default: a hundredth of the first λ")
    add("--ratio", type=float, default=0.95, metavar="R", help="from one λ to the next (0.95)")
    add("--lams", type=_numbers, metavar="L,L,...", help="a falling list, in place of those three")
    add("--no-predictor", action="store_true", help="start each point from the last, unchanged")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers separated by commas") from None


def problem_of(args: argparse.Namespace) -> "Problem":
    from bigtrace.fitting.problems.settings import Problem

    return Problem(
        biases=args.biases, weighting=args.weighting, bias_penalty=args.bias_penalty, loss=args.loss
    )


def grid_of(args: argparse.Namespace) -> "Grid":
    from bigtrace.fitting.grid import Grid

    return Grid(args.lam_max, args.lam_min, args.ratio, args.lams)


@contextmanager
def options_of(args: argparse.Namespace) -> Iterator["Options"]:
    """The options, with a connection to any scheduler for the length of the block."""
    from dataclasses import fields, replace

    from bigtrace.fitting.options import Options

    given: dict[str, Any] = {
        f.name: getattr(args, f.name) for f in fields(Options) if f.name in args
    }
    options = Options(**given)
    if getattr(args, "scheduler", None) is None:
        yield options
        return
    from bigtrace.shards.cluster import connect

    with connect(args.scheduler) as client:
        yield replace(options, client=client)


def exit_if_signalled(control: "Control") -> None:
    """Everything is saved. Exit as the signal would have, so that a script stops too."""
    if control.signal is not None:
        sys.stdout.flush()
        sys.exit(128 + control.signal)
