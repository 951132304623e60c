"""`bigtrace split`."""

import argparse

from bigtrace.cli.common import Commands, add_command, emit
from bigtrace.cli.ingest import add_source_arguments, source_of
from bigtrace.cli.reading import read_options

EXAMPLE = """\
bigtrace split ratings.csv
bigtrace split ratings.csv --time timestamp --share 0.2 --test future.csv"""


def register(commands: Commands) -> None:
    summary = "hold out entries for testing, at random or the latest"
    parser = add_command(commands, "split", summary, EXAMPLE, run)
    add_source_arguments(parser)
    add, shown = parser.add_argument, "(default: %(default)s)"
    add("--train", default="bigtrace-train.csv", metavar="FILE", help=f"the rest {shown}")
    add("--test", default="bigtrace-test.csv", metavar="FILE", help=f"what is held out {shown}")
    add("--share", type=float, default=0.1, metavar="S", help=f"the share to hold out {shown}")
    add("--seed", type=int, default=0, metavar="N", help=f"for the random choice {shown}")
    add(
        "--time",
        nargs="?",
        const="auto",
        metavar="C",
        help="hold out the latest entries by this column, or by the one that looks like a time",
    )


def run(args: argparse.Namespace) -> None:
    from bigtrace.store.split import write_split

    settings = (read_options(args), args.share, args.seed, args.memory, not args.quiet)
    train, test = write_split(source_of(args.files), (args.train, args.test), *settings)
    result = {
        "train": args.train,
        "test": args.test,
        "train_entries": train,
        "test_entries": test,
        "by": "time" if args.time else "random",
    }
    held = f"the latest {test:,}" if args.time else f"{test:,} at random"
    emit(args, result, f"Wrote {train:,} entries to {args.train}, and {held} to {args.test}")
