"""`bigtrace recommend`."""

import argparse
import csv
import io
import re
import sys
from contextlib import ExitStack
from typing import Any

from bigtrace.cli.common import Commands, add_command, note
from bigtrace.cli.predict import (
    add_model_flags,
    add_output_flag,
    finish,
    load_for,
    shows_progress,
    write_tables,
)
from bigtrace.cli.reading import read_options
from bigtrace.errors import InputError

EXAMPLE = """\
bigtrace recommend 17 42 --top 5
bigtrace recommend --all -o top10.parquet
bigtrace recommend --similar 1196
bigtrace recommend --fold-in new-users.csv"""

# One block of scores, its candidates, the rows' seen entries and the output's buffers.
BLOCK_BYTES = 120_000_000


def register(commands: Commands) -> None:
    summary = "list the best unseen columns for rows, or similar columns"
    parser = add_command(commands, "recommend", summary, EXAMPLE, run)
    add = parser.add_argument
    add("row_ids", nargs="*", metavar="ROW_ID", help="the rows, such as users, to recommend for")
    add("--ids", metavar="FILE", help="take them from a file's first column; - is standard input")
    add("--all", action="store_true", help="recommend for every row")
    add("--fold-in", metavar="FILE", help="recommend for the new rows whose entries are in FILE")
    add("--similar", metavar="COL_ID", help="list the columns that are most like this one")
    add("--top", type=int, default=10, metavar="N", help="how many for each (default: %(default)s)")
    add("--include-seen", action="store_true", help="keep the columns that a row has entries in")
    add_output_flag(parser)
    add_model_flags(parser)


def run(args: argparse.Namespace) -> None:
    from bigtrace.model.lookup import check_top
    from bigtrace.store.budget import Budget
    from bigtrace.store.tables import check_not_input

    similar = args.similar is not None
    choices = sum(map(bool, (args.row_ids, args.ids, args.all, similar)))
    if choices > 1 or not (choices or args.fold_in) or (similar and args.fold_in):
        raise InputError(
            "give one of: row ids, --ids FILE, --all, --fold-in FILE, --similar COL_ID"
        )
    check_top(args.top)
    check_not_input(args.output, [args.ids, args.fold_in])
    model, regression = load_for(args)
    if regression:
        raise InputError(f"{args.model} is a regression model, which has no rows to recommend for")
    # The ranker keeps the column factors twice in float64 and once in float32.
    Budget(args.memory).require(BLOCK_BYTES + 3 * model.V.nbytes, "recommend from this model")
    progress = shows_progress(args)
    if args.fold_in:
        options = vars(read_options(args))
        model = model.fold_in_rows(args.fold_in, memory=args.memory, progress=progress, **options)
    if similar:
        name, tables = "similar", [model.similar(args.similar, args.top)]
    else:
        rows = _read_ids(args, model) if args.ids else args.row_ids or None
        settings = {"include_seen": args.include_seen, "clip": args.clip, "progress": progress}
        name, tables = "recommendations", model.recommend_blocks(rows, args.top, **settings)
    count, written = write_tables(args, tables, name)
    finish(args, {"count": count, **written}, "similar columns" if similar else name)


def _read_ids(args: argparse.Namespace, model: Any) -> Any:
    """The first column of a Parquet or text file. A first line that names no row is a header."""
    if args.ids.lower().endswith((".parquet", ".pq")):
        return _parquet_ids(args.ids)
    ids = _text_ids(args)
    header = args.header
    if header is None and len(ids) > 1 and not ids[0].isdigit():
        header = model.row_map.find(ids[0])[0] < 0
        if header:
            note(f"Took {ids[0]!r}, on the first line of {args.ids}, as a header (see --no-header)")
    return ids[1:] if header else ids


def _parquet_ids(path: str) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            return file.read(file.schema_arrow.names[:1]).column(0)
    except (pa.ArrowException, IndexError) as error:
        raise InputError(f"cannot read ids from {path}: {error}") from error


def _text_ids(args: argparse.Namespace) -> list[str]:
    import pyarrow.compute as pc

    from bigtrace.arrays import to_strings
    from bigtrace.io.writers import GUARDED

    options = read_options(args)
    try:
        with ExitStack() as stack:
            file = (
                sys.stdin.buffer if args.ids == "-" else stack.enter_context(open(args.ids, "rb"))
            )
            text = file.read().decode(options.encoding or "utf-8-sig")
        found = re.search(r"[,;\t]", re.sub(r'"[^"]*"', "", text.partition("\n")[0]))
        delimiter = options.delimiter or (found[0] if found else "\t")
        lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter[0])
        ids = [line[0].strip() for line in lines if line and line[0].strip()]
    except (UnicodeError, csv.Error) as error:
        raise InputError(f"cannot read ids from {args.ids}: {error}") from error
    # Our own output puts an apostrophe before text that a spreadsheet would run.
    guarded = pc.match_substring_regex(to_strings(ids), GUARDED).to_pylist()
    return [i.removeprefix("'") if risky else i for i, risky in zip(ids, guarded, strict=True)]
