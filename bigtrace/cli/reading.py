"""The flags of every command that reads a table."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bigtrace.io.readers.options import ReadOptions


def add_read_flags(parser: argparse.ArgumentParser, *, dense: bool = False) -> None:
    """Add the flags. `dense` is for commands that read whole tables of numbers, not entries."""
    group = parser.add_argument_group(
        "reading files", "An ordinary file needs none of these. C is a name, or a position from 1."
    )
    add, switch = group.add_argument, argparse.BooleanOptionalAction
    if not dense:
        add("--row", metavar="C", help="the column of row ids, such as users")
        add("--col", metavar="C", help="the column of column ids, such as items")
        add("--value", metavar="C", help="the column of values, such as ratings, or none")
        add("--weight", metavar="C", help="a column of weights; zero means unobserved")
        add(
            "--layout",
            choices=["entries", "wide", "lists"],
            help="a line is one entry, a whole row of the matrix, or a list of items",
        )
    add("--header", action=switch, help="whether the first line names the columns")
    add("--row-names", action=switch, help="whether a wide row or a list starts with its id")
    add("--missing", metavar="V", action="append", help="a value that means unobserved; repeatable")
    add("--delimiter", metavar="D", help="what separates fields: a character, ::, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250 or shift_jis")
    add("--skip-lines", metavar="N", type=int, help="the number of lines above the table")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the file in a zip")
    if not dense:
        add("--skip-bad-rows", action="store_true", help="count bad rows and write them to a file")
        add("--bad-rows", metavar="FILE", help="that file (default: bigtrace-bad-rows.csv)")


def read_options(args: argparse.Namespace) -> "ReadOptions":
    """The options that the flags set. A command that takes `--time` adds that flag itself."""
    from bigtrace.io.readers.options import ReadOptions

    given = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})
