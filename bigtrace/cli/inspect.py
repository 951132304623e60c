"""`bigtrace info` and `bigtrace export`, for stores and for everything that `load` opens."""

import argparse
import os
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
from bigtrace.errors import InputError

EXPORT_EXAMPLE = f"""\
bigtrace export {DEFAULT_STORE} -o entries.csv
bigtrace export {DEFAULT_MODEL} -o factors.npz"""


def register(commands: Commands) -> None:
    example = f"bigtrace info {DEFAULT_STORE} --verify"
    parser = add_command(commands, "info", "describe a store, model or checkpoint", example, info)
    parser.add_argument(
        "source",
        nargs="?",
        metavar="STORE_OR_MODEL",
        help="default: the model, path or store in the current folder",
    )
    parser.add_argument("--verify", action="store_true", help="check every file's checksum")

    summary = "write a store's entries or a model's factors to a file"
    parser = add_command(commands, "export", summary, EXPORT_EXAMPLE, export)
    parser.add_argument("source", metavar="STORE_OR_MODEL")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help=".csv, .tsv, .parquet or .xlsx for a store; .npz for a model",
    )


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

    defaults = filter(os.path.exists, (DEFAULT_MODEL, DEFAULT_PATH, DEFAULT_STORE))
    path = args.source or next(defaults, None)
    if path is None:
        raise InputError("the current folder has no store or model under a default name; name one")
    kind, opened = _open(path)
    result, text = opened.info(), opened.describe()
    if args.verify:
        container.verify(path)
        if kind == "path":
            opened._verify_points()
        result, text = {**result, "verified": True}, f"{text}\nEvery file matches its checksum"
    emit(args, result, text)


def export(args: argparse.Namespace) -> None:
    kind, opened = _open(args.source)
    if kind == "checkpoint":
        raise InputError(f"{args.source} is a checkpoint; finish its run with --resume first")
    if args.output == "-" and args.json:
        raise InputError("--json and -o - both need standard output; name a file with -o")
    opened.export(args.output)
    if args.output != "-":
        emit(args, {"kind": kind, "output": args.output}, f"Wrote {args.output}")
