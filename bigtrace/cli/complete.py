"""`bigtrace complete`."""

import argparse
import inspect
from typing import TYPE_CHECKING, Any

from bigtrace.cli import solving
from bigtrace.cli.common import Commands, add_command, emit, note
from bigtrace.cli.display import Table, Verdict, verdict
from bigtrace.cli.ingest import source_of
from bigtrace.cli.predict import shows_progress
from bigtrace.cli.reading import add_read_flags, read_options
from bigtrace.errors import InputError

if TYPE_CHECKING:
    from bigtrace.imputation.summary import TableSummary

EXAMPLE = """\
bigtrace complete survey.csv -o filled.csv
bigtrace complete patients.xlsx -o filled.xlsx --whole --missing 99 --interval 0.9"""

# A wider table's account is cut short. `--json` has every column.
MAX_SHOWN_COLUMNS = 60


def register(commands: Commands) -> None:
    parser = add_command(commands, "complete", "fill the blanks of a table", EXAMPLE, run)
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("table", nargs="+", metavar="TABLE", help="a table, or its parts; - is standard input")
    add(
        "-o",
        "--output",
        default="-",
        metavar="OUT",
        help=".csv, .tsv, .parquet, .xlsx or .npy (default: CSV on standard output)",
    )
    add("--whole", action="store_true", help="round the fills in columns of whole numbers")
    add("--clip", action=switch, help="fill within each column's range (default: without --lam)")
    add("--interval", type=float, metavar="P", help="add intervals of this coverage, such as 0.9")
    add("--lam", type=float, metavar="L", help="the weight λ of the trace norm (default: chosen)")
    add(
        "--standardize",
        "--standardise",
        action=switch,
        help="fit each column in its own units of spread (default: chosen, or off with --lam)",
    )
    add = parser.add_argument_group(
        "columns", "Ids, codes, dates and text are found unaided. C is names or positions: a,b,4."
    ).add_argument
    add("--columns", action="append", metavar="C", help="fit and fill only these")
    add("--exclude", action="append", metavar="C", help="pass these through, out of the fit")
    add("--categories", action="append", metavar="C", help="these are labels that help the fit")
    add = parser.add_argument_group(
        "long tables", "A table with one entry on each line is usually recognised."
    ).add_argument
    add("--layout", choices=["entries", "wide"], help="a line is one entry, or a whole row")
    add("--row", metavar="C", help="the column of row ids, such as countries")
    add("--col", metavar="C", help="the column of column ids, such as years")
    add("--value", metavar="C", help="the column of values to fill")
    add("--weight", metavar="C", help="a column of weights")
    solving.add_problem_flags(parser)
    solving.add_solver_flags(parser)
    add_read_flags(parser, dense=True)


def run(args: argparse.Namespace) -> None:
    from bigtrace.api.complete import complete

    if args.json and args.output == "-":
        raise InputError("--json and the table cannot share standard output; name a file with -o")
    if args.loss not in (None, "squared"):
        raise InputError("complete needs the squared loss, whose scores are in the table's units")
    given: dict[str, Any] = vars(args) | {"progress": shows_progress(args), "return_summary": True}
    keywords = {name: given[name] for name in inspect.signature(complete).parameters & given.keys()}
    keywords |= vars(read_options(args)) | {"table": source_of(args.table)}
    _, summary = complete(**keywords)
    if args.output != "-":
        result = summary.info | {"output": args.output}
        emit(args, result, *_account(summary), f"Wrote {args.output}")
    elif not args.quiet:
        note(*_account(summary))


def _account(summary: "TableSummary") -> list[str | Table | Verdict]:
    if summary.certificate is None:
        return list(summary.notes)
    columns, info = summary.columns, summary.info

    def shown(error: float | None) -> float | None:
        return None if error is None else float(f"{error:.3g}")

    table = Table(
        ["column", "treatment", "filled", "held-out RMSE", "of the mean"],
        [
            [c.name, c.treatment, c.filled or None, shown(c.error), shown(c.mean_error)]
            for c in columns[:MAX_SHOWN_COLUMNS]
        ],
        # Each column has its own units, so they can share no number of decimal places.
        formats={"filled": ",", "held-out RMSE": ",g", "of the mean": ",g"},
    )
    parts: list[str | Table | Verdict] = [*summary.notes, verdict(summary.certificate), table]
    if len(columns) > MAX_SHOWN_COLUMNS:
        parts.append(f"{len(columns) - MAX_SHOWN_COLUMNS:,} more columns are listed by --json.")
    count = f"Filled {info['filled']:,} of {info['rows'] * info['cols']:,} cells."
    kept = info["layout"] == "wide" and len(columns) > info["cols"]
    return [*parts, count + " Any blanks in the other columns stay blank." * kept]
