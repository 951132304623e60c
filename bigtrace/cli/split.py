"""`bigtrace split`."""

import argparse

from bigtrace import defaults
from bigtrace.cli.common import Commands, add_command, emit
from bigtrace.cli.ingest import add_source_arguments, source_of
from bigtrace.cli.reading import read_options

EXAMPLE = """\
bigtrace split ratings.csv
bigtrace split ratings.csv --time timestamp --share 0.2 --test future.csv
bigtrace split clicks.csv --per-row --time --count 1"""


def register(commands: Commands) -> None:
    summary = "hold out entries for testing, at random or the latest"
    parser = add_command(commands, "split", summary, EXAMPLE, run)
    add_source_arguments(parser)
    add, shown = parser.add_argument, "(default: %(default)s)"
    add("--train", default="bigtrace-train.csv", metavar="FILE", help=f"the rest {shown}")
    add("--test", default="bigtrace-test.csv", metavar="FILE", help=f"what is held out {shown}")
    share = defaults.HELD_OUT_SHARE
    add("--share", type=float, default=share, metavar="S", help=f"the share to hold out {shown}")
    add("--per-row", action="store_true", help="split each row, so that all are in training")
    add("--count", type=int, metavar="N", help="with --per-row: hold out N entries of each row")
    add("--seed", type=int, default=defaults.SEED, metavar="N", help=f"for random choices {shown}")
    add(
        "--time",
        nargs="?",
        const="auto",
        metavar="C",
        help="hold out the latest entries by this column, or by the one that looks like a time",
    )


def run(args: argparse.Namespace) -> None:
    from bigtrace.store.split import SplitSettings, write_split

    settings = SplitSettings(
        share=args.share, per_row=args.per_row, count=args.count, seed=args.seed
    )
    source, paths = source_of(args.files), (args.train, args.test)
    train, test, unknown = write_split(
        source, paths, read_options(args), settings, args.memory, not args.quiet
    )
    result = {
        "train": args.train,
        "test": args.test,
        "train_entries": train,
        "test_entries": test,
        "unknown_entries": unknown,
        "by": "time" if args.time else "random",
        "per_row": args.per_row,
    }
    held = f"the latest {test:,}" if args.time else f"{test:,} at random"
    if args.per_row:
        held = f"{test:,} ({'the latest' if args.time else 'a random part'} of each row)"
    text = f"Wrote {train:,} entries to {args.train}, and {held} to {args.test}"
    if unknown:
        text += f"\nHeld-out entries with an id that training lacks: {unknown:,}"
    emit(args, result, text)
