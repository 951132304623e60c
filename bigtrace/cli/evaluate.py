"""`bigtrace evaluate` and `bigtrace calibrate`, which both read held-out entries."""

import argparse
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigtrace.cli import loading
from bigtrace.cli.common import Commands, add_command, emit
from bigtrace.cli.display import Part, Table
from bigtrace.cli.ingest import add_memory_flag, source_of
from bigtrace.cli.reading import add_read_flags, read_options
from bigtrace.errors import InputError

if TYPE_CHECKING:
    from bigtrace.model.evaluation import Evaluation

EVALUATE_EXAMPLE = """\
bigtrace evaluate test.csv
bigtrace evaluate test.csv --top 10 --relevant 4"""
CALIBRATE_EXAMPLE = """\
bigtrace calibrate held-out.csv
bigtrace predict pairs.csv --interval 0.9"""


def register(commands: Commands) -> None:
    summary = "measure a model on held-out entries, beside baselines"
    parser = add_command(commands, "evaluate", summary, EVALUATE_EXAMPLE, evaluate)
    parser.add_argument(
        "file",
        nargs="+",
        metavar="TEST_FILE",
        help="held-out entries, or X and Y for a regression model",
    )
    add_ranking_flags(parser)
    loading.add_model_flags(parser)

    summary = "prepare a model's prediction intervals on held-out entries"
    parser = add_command(commands, "calibrate", summary, CALIBRATE_EXAMPLE, calibrate)
    add = parser.add_argument
    add("file", nargs="+", metavar="HELD_OUT_FILE", help="entries that the model was not fitted to")
    loading.add_model_flag(parser, "a model, or a path for its best point")
    add("-o", "--output", metavar="MODEL", help="where to save it (default: in place)")
    add_memory_flag(parser)
    add_read_flags(parser)


def add_ranking_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--top",
        type=int,
        metavar="K",
        help="judge each row's K best columns by recall and NDCG (an implicit model's always are)",
    )
    parser.add_argument(
        "--relevant",
        type=float,
        metavar="VALUE",
        help="count as hits only the held-out entries of at least this value",
    )


def evaluate(args: argparse.Namespace) -> None:
    model, regression = loading.load_for(args)
    if regression:
        loading.refuse_completion_flags(args)
        import_module("bigtrace.cli.regress").evaluate(args, model)
        return
    model = loading.with_new_ids(model, args.row_features, args.col_features)
    result = model.evaluate(
        source_of(args.file),
        top=args.top,
        relevant=args.relevant,
        clip=args.clip,
        memory=args.memory,
        progress=not args.quiet,
        **vars(read_options(args)),
    )
    emit(args, result.info(), *evaluation_parts(result, model.column_names))


def evaluation_parts(result: "Evaluation", names: dict[str, str]) -> list[Part]:
    """The figures as tables on a terminal, with the best predictor highlighted."""
    if not sys.stdout.isatty():
        return [result.describe()]
    parts: list[Part] = []
    if errors := result.comparison():
        header = [f"predicting {names.get('value', 'values')}", "RMSE", "MAE"]
        parts += [
            Table(
                header, errors, formats=dict.fromkeys(header, "#.4g"), highlight=_best(errors, min)
            ),
            "",
        ]
    if rankings := result.ranking_comparison():
        top, ranked = result.top, names.get("col", "columns")
        header = [f"ranking {ranked}", f"recall@{top}", f"NDCG@{top}", "coverage"]
        formats = dict.fromkeys(header, ".4f") | {"coverage": ".1%"}
        parts += [Table(header, rankings, formats=formats, highlight=_best(rankings, max)), ""]
    return [*parts, *result._notes()]


def _best(lines: list[Any], choose: Any) -> list[int]:
    return [choose(range(len(lines)), key=lambda k: lines[k][1])]


def calibrate(args: argparse.Namespace) -> None:
    from bigtrace.io.container import check_writable, kind_of
    from bigtrace.model.files import KIND

    model, regression = loading.load_for(args)
    if regression:
        raise InputError(f"{args.model} is a regression model, which has no prediction intervals")
    if args.output is None and kind_of(args.model) != KIND:
        raise InputError(f"{args.model} is a path; name a folder for its best point with -o")
    check_writable(output := args.output or args.model, KIND)
    settings = {"memory": args.memory, "progress": not args.quiet}
    model.calibrate(source_of(args.file), **settings, **vars(read_options(args)))
    model.save(output)
    emit(args, {**model.info(), "output": output}, model.calibration.describe(), f"Wrote {output}")
