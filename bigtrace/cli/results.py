"""What `fit`, `path` and `regress` print when they have saved their result."""

import argparse
import os
import shlex
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from bigtrace.cli.common import emit, note
from bigtrace.spelling import option


def announce(args: argparse.Namespace, result: Any) -> None:
    """Print a saved model or path."""
    from bigtrace.fitting.grid import warn_if_short
    from bigtrace.model import PathResult

    info, lines = {**result.info(), "output": args.output}, [result.describe()]
    if isinstance(result, PathResult):
        warn_if_short(result)
    else:
        if result.trials:
            command = _command(args, result)
            info |= {"trials": [asdict(trial) for trial in result.trials], "command": command}
            lines = [_curve(result), *lines, f"To get this model without the search: {command}"]
        if not result.certificate.optimal and (args.json or not _one_destination()):
            note(f"warning: {result.certificate.explain()}")
    emit(args, info, "\n".join([*lines, f"Wrote {args.output}"]))


def _one_destination() -> bool:
    """Whether results and warnings go to the same place, where one copy is enough."""
    with suppress(OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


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


def _command(args: argparse.Namespace, model: Any) -> str:
    """The user's own command, with the settings that the search chose."""
    argv = args.argv
    end = argv.index("--") if "--" in argv else len(argv)
    words = [word for word in argv[:end] if word != "--resume"]
    while "--validation" in words:
        at = words.index("--validation")
        del words[at : at + 3]
    for name, value in _chosen(model).items():
        if getattr(args, name, None) is None:
            words += option(name, value).split()
    return shlex.join(["bigtrace", *words, *argv[end:]])


def _chosen(model: Any) -> dict[str, Any]:
    if chosen := getattr(model, "chosen", None):
        return chosen
    chosen = {"lam": model.lam}
    if getattr(model, "bias_penalty", None) is not None:
        chosen["biases"] = True
    if getattr(model, "weighting", 0):
        chosen["weighting"] = model.weighting
    return chosen
