"""`bigtrace info` and `bigtrace export`, for stores and for everything that `load` opens."""

import argparse
import os
import sys
from typing import Any

import bigtrace
from bigtrace.cli.common import (
    DEFAULT_MODEL,
    DEFAULT_PATH,
    DEFAULT_STORE,
    Commands,
    add_command,
    emit,
)
from bigtrace.cli.display import Part, Table, Verdict, described
from bigtrace.errors import InputError

EXPORT_EXAMPLE = f"""\
bigtrace export {DEFAULT_STORE} -o entries.csv
bigtrace export {DEFAULT_MODEL} -o factors.npz"""


def register(commands: Commands) -> None:
    example = f"bigtrace info {DEFAULT_STORE} --verify"
    parser = add_command(commands, "info", "describe a store, model or checkpoint", example, info)
    _add_source(parser)
    parser.add_argument("--verify", action="store_true", help="check every file's checksum")

    summary = "write a store's entries or a model's factors to a file"
    parser = add_command(commands, "export", summary, EXPORT_EXAMPLE, export)
    _add_source(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help=".csv, .tsv, .parquet or .xlsx for a store; .npz for a model",
    )


def _add_source(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    default = "default: the model, path or store in the current folder"
    add("source", nargs="?", metavar="STORE_OR_MODEL", help=default)
    add("-m", "--model", help="the same, as the other commands spell it")


def _source(args: argparse.Namespace) -> str:
    defaults = filter(os.path.exists, (DEFAULT_MODEL, DEFAULT_PATH, DEFAULT_STORE))
    path: str | None = args.source or args.model or next(defaults, None)
    if path is None:
        raise InputError("the current folder has no store or model under a default name; name one")
    return path


def _open(path: str) -> tuple[str, Any]:
    from bigtrace.io import container

    kind = container.kind_of(path)
    if kind is None:
        if not (container.is_url(path) or os.path.exists(path)):
            raise InputError(f"{path} does not exist")
        raise InputError(f"{path} is not a bigtrace store or model; 'bigtrace ingest' reads data")
    if kind == "checkpoint":
        from bigtrace.fitting.checkpoint import SavedCheckpoint

        return kind, SavedCheckpoint(path)
    return kind, bigtrace.open_store(path) if kind == "store" else bigtrace.load(path)


def info(args: argparse.Namespace) -> None:
    from bigtrace.io import container

    kind, opened = _open(path := _source(args))
    result = opened.info()
    parts = _overview(kind, opened) if sys.stdout.isatty() else [opened.describe()]
    if args.verify:
        container.verify(path)
        if kind == "path":
            opened._verify_points()
        result = {**result, "verified": True}
        parts.append(Verdict("Every file matches its checksum", "good"))
    emit(args, result, *parts)


def _overview(kind: str, opened: Any) -> list[Part]:
    """What a terminal shows in place of the plain description."""
    if kind == "path":
        return [_points(opened), opened.describe().rpartition("\n")[2]]
    if kind in ("store", "checkpoint"):
        return [opened.describe()]
    return [*described(opened), "", _sides(opened)] if kind == "model" else described(opened)


def _sides(model: Any) -> Table:
    """How many rows and columns there are, and how many entries each has."""
    import numpy as np

    lines = []
    for side, word, counts in (
        ("row", "rows", model.row_counts),
        ("col", "columns", model.col_counts),
    ):
        spread = counts.min(), int(np.median(counts)), counts.max()
        lines.append((word, model.column_names.get(side), len(counts), *spread))
    header = ["", "name", "count", "fewest entries", "median", "most"]
    return Table(header, lines, formats=dict.fromkeys(header, ","))


def _points(path: Any) -> Table:
    rows = [
        (k, point.lam, point.rank, point.relative_gap, trial.validation_rmse, point.status)
        for k, (point, trial) in enumerate(zip(path.points, path.trials, strict=True))
    ]
    return Table(
        ["point", "λ", "rank", "gap", "validation RMSE", "status", ""],
        [(*row, "best" if row[0] == path.best else None) for row in rows],
        formats={"λ": ".5g", "gap": ".1e"},
        highlight=[path.best],
    )


def export(args: argparse.Namespace) -> None:
    kind, opened = _open(path := _source(args))
    if kind == "checkpoint":
        raise InputError(f"{path} is a checkpoint; finish its run with --resume first")
    if args.output == "-" and args.json:
        raise InputError("--json and -o - both need standard output; name a file with -o")
    opened.export(args.output)
    if args.output != "-":
        emit(args, {"kind": kind, "output": args.output}, f"Wrote {args.output}")
