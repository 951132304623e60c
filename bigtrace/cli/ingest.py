"""`bigtrace ingest`."""

import argparse
import time

from bigtrace.cli.common import DEFAULT_STORE, Commands, add_command, emit
from bigtrace.cli.reading import add_read_flags, read_options

EXAMPLE = """\
bigtrace ingest ratings.parquet
bigtrace ingest part-*.csv.gz -o ratings.zarr --value stars --memory 2GB"""


def register(commands: Commands) -> None:
    parser = add_command(commands, "ingest", "read observed entries into a store", EXAMPLE, run)
    add_source_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        default=DEFAULT_STORE,
        metavar="STORE",
        help="a folder or a URL such as s3://bucket/ratings.zarr (default: %(default)s)",
    )
    add_duplicates_flag(parser)
    parser.add_argument(
        "--implicit",
        action="store_true",
        help="the values are counts, such as plays: repeats add up, and none may be negative",
    )


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="data files, folders or globs; - is standard input"
    )
    add_read_flags(parser)
    add_memory_flag(parser)


def source_of(files: list[str]) -> str | list[str]:
    return files[0] if len(files) == 1 else files


def add_memory_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--memory",
        metavar="SIZE",
        help="the most memory that the process may hold, such as 2GB (default: from the machine)",
    )


def add_duplicates_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--duplicates",
        choices=["last", "first", "mean", "sum", "error"],
        help="what a repeated pair keeps (default: sum for events and implicit counts, else last)",
    )


def run(args: argparse.Namespace) -> None:
    from bigtrace.api.ingest import ingest

    start = time.perf_counter()
    store = ingest(
        source_of(args.files),
        args.output,
        duplicates=args.duplicates,
        implicit=args.implicit,
        memory=args.memory,
        progress=not args.quiet,
        **vars(read_options(args)),
    )
    seconds = time.perf_counter() - start
    text = f"{store.describe()}\nWrote {args.output} in {seconds:.1f} s"
    emit(args, {**store.info(), "seconds": seconds}, text)
