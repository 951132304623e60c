"""Reading the file of ids that `recommend --ids` names."""

import argparse
import csv
import io
import re
import sys
from contextlib import ExitStack
from typing import Any

from bigtrace.cli.common import note
from bigtrace.cli.reading import read_options
from bigtrace.errors import InputError


def read_ids(args: argparse.Namespace, id_map: Any) -> Any:
    """The first column of a Parquet or text file. A first line that is no known id is a header."""
    if args.ids.lower().endswith((".parquet", ".pq")):
        return _parquet_ids(args.ids)
    ids = _text_ids(args)
    header = args.header
    if header is None and len(ids) > 1 and not ids[0].isdigit():
        header = id_map.find(ids[0])[0] < 0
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
