"""`bigtrace fit`."""

import argparse
import os
import shlex
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bigtrace.cli import solving
from bigtrace.cli.common import DEFAULT_MODEL, DEFAULT_STORE, Commands, add_command, emit, note
from bigtrace.cli.ingest import add_duplicates_flag, source_of
from bigtrace.cli.reading import add_read_flags, read_options
from bigtrace.errors import InputError

if TYPE_CHECKING:
    from bigtrace.model import Model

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
        "and with it --biases and --weighting unless they are given)",
    )
    add("--warm-start", metavar="MODEL", help="start from this model, matched by id")
    add("--rank-start", type=int, default=0, metavar="N", help="start at this rank")
    solving.add_problem_flags(parser)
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
    from bigtrace.api.fit import fit_store
    from bigtrace.fitting.checkpoint import Checkpoint
    from bigtrace.fitting.control import Control
    from bigtrace.fitting.options import check_number
    from bigtrace.io.container import check_writable
    from bigtrace.model.files import KIND
    from bigtrace.store.build import as_store

    check_number("lam", args.lam)
    problem, control, show = solving.problem_of(args), Control(args.max_time), not args.quiet
    check_writable(args.output, KIND)
    checkpoint = Checkpoint.beside(args.output, args.resume, args.checkpoint_every)
    opening = {"duplicates": args.duplicates, "memory": args.memory, "progress": show}
    with (
        solving.options_of(args) as options,
        as_store(source_for(args), read_options(args), **opening) as store,
    ):
        if show and store.location not in map(os.path.realpath, args.source or [DEFAULT_STORE]):
            note(store.describe())
        with control.running(show, solving.SIGNALS):
            model = fit_store(
                store, args.lam, problem, options, control, checkpoint, args.warm_start
            )
            save(model, args.output)
    checkpoint.finish(model.certificate)
    command = _command(args, model) if model.trials else None
    announce(args, model, command)
    solving.exit_if_signalled(control)


def announce(args: argparse.Namespace, model: Any, command: str | None) -> None:
    """Print a saved model. After an automatic choice, `command` is the one that repeats it."""
    from dataclasses import asdict

    result, lines = {**model.info(), "output": args.output}, [model.describe()]
    if command is not None:
        result |= {"trials": [asdict(trial) for trial in model.trials], "command": command}
        lines = [_curve(model), *lines, f"To get this model without the search: {command}"]
    if not model.certificate.optimal and (args.json or not _one_destination()):
        note(f"warning: {model.certificate.explain()}")
    emit(args, result, "\n".join([*lines, f"Wrote {args.output}"]))


def _one_destination() -> bool:
    """Whether results and warnings go to the same place, where one copy is enough."""
    with suppress(OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


def save(model: Any, output: str) -> None:
    """Ctrl-C often means "never mind", so an unfinished model must not cost a finished one."""
    from bigtrace.io.container import kind_of
    from bigtrace.model import load

    replacing = model.certificate.status == "interrupted" and kind_of(output) is not None
    if replacing and (earlier := load(output)).certificate.optimal:
        earlier.save(kept := output.rstrip("/" + os.sep) + ".previous")
        note(f"The certified model that was in {output} is now in {kept}")
    model.save(output)


def _curve(model: Any) -> str:
    trials = sorted(model.trials, key=lambda t: (not t.biases, t.weighting, -t.lam))
    variants = any(trial.biases or trial.weighting for trial in trials)
    lines = [f"{'biases  weighting ' if variants else ''}{'λ':>10} {'rank':>5}  validation RMSE"]
    for trial in trials:
        variant = (
            f"{'yes' if trial.biases else 'no':>6} {trial.weighting:>10g} " if variants else ""
        )
        error = f"{trial.validation_rmse:#.5g}{'  chosen' if trial.chosen else ''}"
        lines.append(f"{variant}{trial.lam:>10.4g} {trial.rank:>5}  {error}")
    return "\n".join(lines)


def _command(args: argparse.Namespace, model: "Model") -> str:
    words = [word for word in args.argv if word != "--resume"]
    chosen = ["--lam", f"{model.lam:.12g}"]
    if args.biases is None and model.bias_penalty is not None:
        chosen.append("--biases")
    if args.weighting is None and model.weighting:
        chosen += ["--weighting", f"{model.weighting:g}"]
    end = words.index("--") if "--" in words else len(words)
    return shlex.join(["bigtrace", *words[:end], *chosen, *words[end:]])
