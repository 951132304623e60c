"""Sending a table of results to a file, a pipe, JSON or a terminal."""

import argparse
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from bigtrace.cli.common import emit, note, note_warning, show
from bigtrace.cli.display import Table
from bigtrace.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

# Nobody reads more than this on a terminal, and laying a table out takes a millisecond a line.
MAX_SHOWN_LINES = 1000


def add_output_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=".csv, .tsv, .parquet or .xlsx (default: a table on a terminal, or else CSV)",
    )


def add_scheduler_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="score on this Dask cluster, and write -o as a folder of Parquet parts",
    )


def check_cluster_flags(args: argparse.Namespace) -> None:
    """Refuse, before anything is loaded, what a cluster cannot do."""
    if args.scheduler is not None and args.output in (None, "-"):
        raise InputError("with --scheduler the workers write the results; name a folder with -o")
    if args.scheduler is not None and args.memory:
        note_warning("--memory bounds this process only; each worker has its own limit")


def write_tables(
    args: argparse.Namespace,
    tables: "Iterable[pa.Table]",
    name: str,
    headings: Mapping[str, str] | None = None,
) -> tuple[int, dict[str, Any]]:
    """Stream tables to the output. Return their length, and what the JSON result says of them.

    `headings` renames columns for a terminal. Files, pipes and JSON keep the fixed names.
    """
    from bigtrace.io.writers import table_writer

    if args.json and args.output in (None, "-"):
        lines = [line for table in tables for line in table.to_pylist()]
        return len(lines), {name: lines}
    if args.output is None and sys.stdout.isatty():
        return _show_tables(tables, headings or {}), {}
    count = 0
    with table_writer(args.output) as writer:
        for table in tables:
            writer.write(table)
            count += len(table)
    return count, {"output": args.output}


def _show_tables(tables: "Iterable[pa.Table]", headings: Mapping[str, str]) -> int:
    count, names = 0, []
    lines: list[tuple[Any, ...]] = []
    for table in tables:
        count, names = count + len(table), table.column_names
        first = table.slice(0, MAX_SHOWN_LINES - len(lines))
        lines += zip(*(column.to_pylist() for column in first.columns), strict=True)
    # The flag for unknown ids is worth a column only where it is raised.
    kept = [k for k, name in enumerate(names) if name != "unknown" or _flagged(lines, k)]
    header = [headings.get(names[k], names[k]) for k in kept]
    show([Table(header, [[line[k] for k in kept] for line in lines])], sys.stdout)
    if count > len(lines):
        note(f"These are the first {len(lines):,} of {count:,} lines. -o FILE writes them all.")
    return count


def _flagged(lines: list[Any], column: int) -> bool:
    return any(line[column] is not False for line in lines)


def finish(args: argparse.Namespace, result: dict[str, Any], name: str) -> None:
    """Print the summary, unless the table itself went to standard output."""
    if args.json or args.output not in (None, "-"):
        name = name.removesuffix("s") if result["count"] == 1 else name
        emit(args, result, f"Wrote {result['count']:,} {name} to {args.output}")


def shows_progress(args: argparse.Namespace) -> bool:
    """A live line would garble CSV that goes to the same terminal."""
    return not args.quiet and not (args.output == "-" and sys.stdout.isatty())
