"""`bigtrace predict`."""

import argparse
import os
from importlib import import_module
from typing import Any

import bigtrace
from bigtrace.cli import loading
from bigtrace.cli.common import Commands, add_command
from bigtrace.cli.ingest import cluster_client, source_of
from bigtrace.cli.output import (
    add_output_flag,
    add_scheduler_flag,
    check_cluster_flags,
    finish,
    shows_progress,
    write_tables,
)
from bigtrace.cli.reading import read_options
from bigtrace.errors import InputError
from bigtrace.progress import reporting

EXAMPLE = """\
bigtrace predict pairs.csv --interval 0.9
bigtrace predict pairs.parquet -m model.zarr -o predictions.parquet"""


def register(commands: Commands) -> None:
    summary = "predict the entries at pairs of row and column ids"
    parser = add_command(commands, "predict", summary, EXAMPLE, run)
    parser.add_argument(
        "file",
        nargs="+",
        metavar="PAIRS_FILE",
        help="pairs of ids, or rows of X for a regression model; - is standard input",
    )
    parser.add_argument(
        "--interval",
        type=float,
        metavar="LEVEL",
        help="add the columns low and high, which hold this share of true values, such as 0.9",
    )
    add_output_flag(parser)
    add_scheduler_flag(parser)
    loading.add_model_flags(parser)


def run(args: argparse.Namespace) -> None:
    from bigtrace.model.predictions import TextIdsNeeded
    from bigtrace.store.tables import check_not_input

    check_cluster_flags(args)
    check_not_input(args.output, [*args.file, args.row_features, args.col_features])
    model, regression = loading.load_for(args)
    if regression:
        loading.refuse_completion_flags(args)
        import_module("bigtrace.cli.regress").predict(args, model)
        return
    model = loading.with_new_ids(model, args.row_features, args.col_features)
    if args.scheduler is not None:
        _predict_on_cluster(args, model)
        return
    try:
        _predict(args, model, text=False)
    except TextIdsNeeded:
        if any(f == "-" or (os.path.exists(f) and not _rereadable(f)) for f in args.file):
            raise InputError(
                "the ids change from integers to text part of the way through a stream, "
                "which a Parquet column cannot; write .csv instead"
            ) from None
        _predict(args, model, text=True)


def _rereadable(path: str) -> bool:
    return os.path.isfile(path) or os.path.isdir(path)


def _predict(args: argparse.Namespace, model: Any, *, text: bool) -> None:
    from bigtrace.model.lookup import PairLookup
    from bigtrace.model.predictions import predict_tables, with_fixed_types
    from bigtrace.store.budget import Budget
    from bigtrace.store.sources import open_entries

    memory = Budget(args.memory).total
    stream = open_entries(source_of(args.file), read_options(args), memory, need_values=False)
    ids = PairLookup(model.row_map, model.col_map)
    with reporting(shows_progress(args)) as report:
        tables = predict_tables(model, stream, ids, args.clip, report, args.interval)
        if (args.output or "").lower().endswith((".parquet", ".pq")):
            tables = with_fixed_types(tables, model, text=text)
        count, written = write_tables(args, tables, "predictions", loading.headings(model))
    finish(args, {"count": count, "unknown": ids.unknown, **written}, "predictions")


def _predict_on_cluster(args: argparse.Namespace, model: Any) -> None:
    with cluster_client(args) as client:
        count = bigtrace.predict_on_cluster(
            model,
            source_of(args.file),
            args.output,
            client=client,
            clip=args.clip,
            interval=args.interval,
            progress=not args.quiet,
            **vars(read_options(args)),
        )
    finish(args, {"count": count, "output": args.output}, "predictions")
