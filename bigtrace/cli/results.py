"""What `fit`, `path` and `regress` print when they have saved their result."""

import argparse
import os
import shlex
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from bigtrace.cli.common import emit, note, note_warning
from bigtrace.cli.display import Part, Table, Verdict, described
from bigtrace.spelling import option

# The settings of a trial, with titles short enough for a terminal of 80 columns.
_TRIAL_SETTINGS = {
    "biases": "biases",
    "weighting": "weighting",
    "bias_penalty": "penalty",
    "pattern": "pattern",
    "feature_weight": "features",
    "reweight": "reweight",
    "unobserved_weight": "unobserved",
    "confidence": "confidence",
}
# The flags that `_command` may remove take one value, but for these.
_VALUE_COUNTS = {"--resume": 0, "--validation": 2}


def announce(args: argparse.Namespace, result: Any) -> None:
    """Print a saved model or path."""
    from bigtrace.fitting.diagnostics import explain_ending
    from bigtrace.fitting.grid import warn_if_short
    from bigtrace.model import PathResult

    info = {**result.info(), "output": args.output}
    if isinstance(result, PathResult):
        warn_if_short(result, resumable=True)
        emit(args, info, *_path_parts(result), f"Wrote {args.output}")
        return
    about = _about_data(args, result)
    if about and args.json and not args.quiet:
        note(*about)
    parts = [*about, *_described(result)]
    if result.trials:
        command = _reproducing_command(args, result)
        info |= {"trials": [asdict(trial) for trial in result.trials], "command": command}
        parts = [_trials(result), *parts, f"To get this model without the search: {command}"]
    if not result.certificate.optimal:
        advice = _next_command(args, result)
        parts += advice
        if args.json or not _one_destination():
            note_warning("\n".join([explain_ending(result, resumable=True), *advice]))
    emit(args, info, *parts, f"Wrote {args.output}")


def _described(model: Any) -> list[Part]:
    from bigtrace.fitting.diagnostics import explain_ending

    text = explain_ending(model, resumable=True)
    # A search that kept a model at the rank limit did so on purpose.
    kept = model.trials and model.certificate.status == "rank_limit"
    return [
        Verdict(text, "caution" if kept else part.level) if isinstance(part, Verdict) else part
        for part in described(model)
    ]


def _one_destination() -> bool:
    """Whether results and warnings go to the same place, where one copy is enough."""
    with suppress(OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


def _about_data(args: argparse.Namespace, model: Any) -> list[str]:
    """What the fit made of its input without being told."""
    lines = []
    asked = ("implicit", "unobserved_weight", "confidence", "warm_start")
    if getattr(model, "implicit", False) and all(getattr(args, name) is None for name in asked):
        lines.append(
            "The data has no values, or only one, so it was fitted as implicit feedback: the model "
            "ranks the pairs that are likely to occur."
        )
    for side, name in (("Row", "row_features"), ("Column", "col_features")):
        # Otherwise this was shown before the solve.
        if args.quiet and (encoder := getattr(getattr(model, name, None), "encoder", None)):
            lines += [f"{side} features from {getattr(args, name)}:", encoder.describe()]
    return lines


def _trials(model: Any) -> Table:
    """The search, with a column for each setting that it varied."""
    settings = [
        name for name in _TRIAL_SETTINGS if len({getattr(t, name) for t in model.trials}) > 1
    ]
    trials = sorted(
        model.trials, key=lambda t: (not t.biases, *(getattr(t, n) or 0 for n in settings), -t.lam)
    )
    scores = [_score(trial) for trial in trials]
    metric = "RMSE" if trials[0].validation_ndcg is None else "NDCG"
    rows = [
        [*(getattr(t, name) for name in settings), t.lam, t.rank, score, "chosen" * t.chosen]
        for t, score in zip(trials, scores, strict=True)
    ]
    titles = [_TRIAL_SETTINGS[name] for name in settings]
    return Table(
        [*titles, "λ", "rank", metric, ""],
        rows,
        formats={**dict.fromkeys(titles, "g"), "λ": ".4g", metric: "#.5g"},
        highlight=[k for k, trial in enumerate(trials) if trial.chosen],
        plain=_plain_trials(trials, settings, metric, scores),
    )


def _score(trial: Any) -> float | None:
    return trial.validation_rmse if trial.validation_ndcg is None else trial.validation_ndcg


def _plain_trials(trials: list[Any], varied: list[str], metric: str, scores: list[Any]) -> str:
    names = ["biases", "weighting"] if any(t.biases or t.weighting for t in trials) else []
    names += [name for name in varied if name not in ("biases", "weighting")]
    widths = [len(name) + (k > 0) for k, name in enumerate(names)]

    def line(settings: list[str], lam: str, rank: str, score: str) -> str:
        cells = [cell.rjust(width) for cell, width in zip(settings, widths, strict=True)]
        return f"{' '.join([*cells, lam.rjust(10), rank.rjust(5)])}  {score}"

    def word(value: Any) -> str:
        return ("no", "yes")[value] if isinstance(value, bool) else f"{value or 0:g}"

    lines = [line(names, "λ", "rank", f"validation {metric}")]
    for trial, score in zip(trials, scores, strict=True):
        settings = [word(getattr(trial, name)) for name in names]
        judged = f"{score:#.5g}{'  chosen' * trial.chosen}"
        lines.append(line(settings, f"{trial.lam:.4g}", str(trial.rank), judged))
    return "\n".join(lines)


def _path_parts(path: Any) -> list[Part]:
    from bigtrace.fitting.grid import is_finished

    *lines, summary = path.describe().split("\n")
    rows = [
        [
            k,
            p.lam,
            p.rank,
            p.relative_gap,
            _score(trial),
            p.status + ", best" * trial.chosen,
        ]
        for k, (p, trial) in enumerate(zip(path.points, path.trials, strict=True))
    ]
    table = Table(
        ["point", "λ", "rank", "gap", "validation", "status"],
        rows,
        formats={"λ": ".5g", "gap": ".1e", "validation": "#.5g"},
        highlight=[] if path.best is None else [path.best],
        plain="\n".join(lines),
    )
    if not is_finished(path):
        return [table, Verdict(summary, "bad")]
    return [table, Verdict(summary, "good" if all(p.optimal for p in path.points) else "caution")]


def _reproducing_command(args: argparse.Namespace, model: Any) -> str:
    """The user's own command, with the settings that the search chose."""
    chosen = {"lam": model.lam, **getattr(model, "chosen", {})}
    added = [option(name, value) for name, value in chosen.items() if getattr(args, name) != value]
    return _command(args, ["--resume", "--validation"], " ".join(added).split())


def _next_command(args: argparse.Namespace, model: Any) -> list[str]:
    """What to run after an uncertified fit, if one command is likely to do better."""
    from bigtrace.certificate import CUT_SHORT

    status = model.certificate.status
    if status in CUT_SHORT:
        return [f"To go on: {_command(args, ['--resume'], ['--resume'])}"]
    if args.lam is None or status == "stopping_rule":
        return []
    given = ["--lam", "--reweight-lam", "--rank-max", "--rank-start", "--warm-start", "--resume"]
    return [f"To have λ chosen instead: {_command(args, given, [])}"]


def _command(args: argparse.Namespace, removed: list[str], added: list[str]) -> str:
    """The command line as it was typed, without some flags and with others."""
    end = args.argv.index("--") if "--" in args.argv else len(args.argv)
    typed, words = iter(args.argv[:end]), []
    for word in typed:
        flag, joined, _ = word.partition("=")
        if flag not in removed:
            words.append(word)
        elif not joined:
            for _ in range(_VALUE_COUNTS.get(flag, 1)):
                next(typed)
    return shlex.join(["bigtrace", *words, *added, *args.argv[end:]])
