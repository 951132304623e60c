"""`bigtrace predict` and `bigtrace evaluate`, and what they share with `recommend`."""

import argparse
import os
from collections.abc import Iterable
from dataclasses import asdict
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigtrace.cli.common import DEFAULT_MODEL, Commands, add_command, emit, note
from bigtrace.cli.ingest import add_memory_flag, source_of
from bigtrace.cli.reading import add_read_flags, read_options
from bigtrace.errors import InputError
from bigtrace.progress import reporting

if TYPE_CHECKING:
    import pyarrow as pa

PREDICT_EXAMPLE = """\
bigtrace predict pairs.csv
bigtrace predict pairs.parquet -m model.zarr -o predictions.parquet"""


def register(commands: Commands) -> None:
    summary = "predict the entries at pairs of row and column ids"
    parser = add_command(commands, "predict", summary, PREDICT_EXAMPLE, predict)
    parser.add_argument(
        "file",
        nargs="+",
        metavar="PAIRS_FILE",
        help="pairs of ids, or rows of X for a regression model; - is standard input",
    )
    add_output_flag(parser)
    add_model_flags(parser)

    summary = "measure a model's error on held-out entries, beside baselines"
    parser = add_command(commands, "evaluate", summary, "bigtrace evaluate test.csv", evaluate)
    parser.add_argument(
        "file",
        nargs="+",
        metavar="TEST_FILE",
        help="held-out entries, or X and Y for a regression model",
    )
    add_model_flags(parser)


def add_output_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=".csv, .tsv, .parquet or .xlsx (default: CSV on standard output)",
    )


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-m",
        "--model",
        default=DEFAULT_MODEL,
        help="a model, or a path for its best point (default: %(default)s)",
    )
    parser.add_argument(
        "--clip",
        action=argparse.BooleanOptionalAction,
        help="keep scores within the range of the training values (default: if there are biases)",
    )
    add_memory_flag(parser)
    add_read_flags(parser)


def load_for(args: argparse.Namespace) -> tuple[Any, bool]:
    """The model that `-m` names, and whether it is a regression model."""
    from bigtrace.model import Model
    from bigtrace.model.loading import load_one, loaded_bytes
    from bigtrace.store.budget import Budget

    if args.memory:
        Budget(args.memory, loaded_bytes(args.model), "use this model")
    model = load_one(args.model)
    if not model.certificate.optimal:
        note(f"warning: {args.model} is not a certified optimum ({model.certificate.status})")
    return model, not isinstance(model, Model)


def write_tables(
    args: argparse.Namespace, tables: "Iterable[pa.Table]", name: str
) -> tuple[int, dict[str, Any]]:
    """Stream tables to the output. Return their length, and what the JSON result says of them."""
    from bigtrace.io.writers import table_writer

    if args.json and args.output in (None, "-"):
        lines = [line for table in tables for line in table.to_pylist()]
        return len(lines), {name: lines}
    count = 0
    with table_writer(args.output) as writer:
        for table in tables:
            writer.write(table)
            count += len(table)
    return count, {"output": args.output}


def finish(args: argparse.Namespace, result: dict[str, Any], name: str) -> None:
    """Print the summary, unless the table itself went to standard output."""
    if args.json or args.output not in (None, "-"):
        name = name.removesuffix("s") if result["count"] == 1 else name
        emit(args, result, f"Wrote {result['count']:,} {name} to {args.output}")


def shows_progress(args: argparse.Namespace) -> bool:
    """A live line would garble a table that goes to the same terminal."""
    return not args.quiet and not (args.output in (None, "-") and os.isatty(1))


def predict(args: argparse.Namespace) -> None:
    from bigtrace.model.predictions import TextIdsNeeded
    from bigtrace.store.tables import check_not_input

    check_not_input(args.output, args.file)
    model, regression = load_for(args)
    if regression:
        import_module("bigtrace.cli.regress").predict(args, model)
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
        tables = predict_tables(model, stream, ids, args.clip, report)
        if (args.output or "").lower().endswith((".parquet", ".pq")):
            tables = with_fixed_types(tables, model, text=text)
        count, written = write_tables(args, tables, "predictions")
    finish(args, {"count": count, "unknown": ids.unknown, **written}, "predictions")


def evaluate(args: argparse.Namespace) -> None:
    model, regression = load_for(args)
    if regression:
        import_module("bigtrace.cli.regress").evaluate(args, model)
        return
    settings = {"clip": args.clip, "memory": args.memory, "progress": not args.quiet}
    result = model.evaluate(source_of(args.file), **settings, **vars(read_options(args)))
    emit(args, asdict(result), result.describe())
