"""`bigtrace complete`."""

import argparse
from typing import TYPE_CHECKING, Any

from bigtrace.cli import solving
from bigtrace.cli.common import Commands, add_command, emit, note
from bigtrace.cli.ingest import source_of
from bigtrace.cli.predict import shows_progress
from bigtrace.cli.reading import add_read_flags, read_options
from bigtrace.errors import InputError

if TYPE_CHECKING:
    from bigtrace.api.complete import Completion

EXAMPLE = """\
bigtrace complete survey.csv -o filled.csv
bigtrace complete measurements.xlsx -o filled.xlsx --standardize --missing 99"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "complete", "fill the blanks of a wide table", EXAMPLE, run)
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("table", nargs="+", metavar="TABLE", help="a table, or its parts; - is standard input")
    add(
        "-o",
        "--output",
        default="-",
        metavar="OUT",
        help=".csv, .tsv, .parquet, .xlsx or .npy (default: CSV on standard output)",
    )
    add("--lam", type=float, metavar="L", help="the weight λ of the trace norm (default: chosen)")
    add(
        "--standardize",
        "--standardise",
        action="store_true",
        help="fit each column in units of its own mean and standard deviation",
    )
    add(
        "--clip", action=switch, help="fill within the table's range (default: if there are biases)"
    )
    solving.add_problem_flags(parser)
    solving.add_solver_flags(parser)
    add_read_flags(parser, dense=True)


def run(args: argparse.Namespace) -> None:
    from bigtrace.api.complete import complete_to_file
    from bigtrace.imputation.filling import Settings

    if args.json and args.output == "-":
        raise InputError("--json and the table cannot share standard output; name a file with -o")
    if args.loss not in (None, "squared"):
        raise InputError("complete needs the squared loss, whose scores are in the table's units")
    problem = solving.problem_of(args)
    with solving.options_of(args) as options:
        settings = Settings(args.lam, args.standardize, args.clip, problem, options, args.max_time)
        done = complete_to_file(
            source_of(args.table), args.output, read_options(args), settings, shows_progress(args)
        )
    if args.output != "-":
        emit(args, _result(args, done), f"{_describe(args, done)}\nWrote {args.output}")
    elif not args.quiet:
        note(_describe(args, done))


def _result(args: argparse.Namespace, done: "Completion") -> dict[str, Any]:
    survey = done.survey
    return {
        **(done.model.info() if done.model else {"status": None}),
        "kind": "table",
        "rows": survey.height,
        "cols": survey.width,
        "entries": survey.observed,
        "filled": survey.blanks,
        "empty_rows": survey.empty_rows,
        "empty_cols": survey.empty_cols,
        "standardized": args.standardize,
        "output": args.output,
    }


def _describe(args: argparse.Namespace, done: "Completion") -> str:
    survey, lines = done.survey, [done.stream.describe()]
    if done.model is None:
        return f"{lines[0]}\nThe table has no blanks. For a list of entries, use 'bigtrace fit'."
    if args.standardize:
        lines.append("The columns were standardised, and the model's figures are in those units.")
    lines.append(done.model.describe())
    lines.append(f"Filled {survey.blanks:,} of {survey.height * survey.width:,} cells.")
    return "\n".join(lines)
