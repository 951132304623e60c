"""`bigtrace ingest`."""

import argparse
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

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
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="have this Dask cluster read the files"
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


def cluster_client(args: argparse.Namespace) -> AbstractContextManager[Any]:
    """A client of the cluster that --scheduler names, or None, for the length of a block."""
    if args.scheduler is None:
        return nullcontext()
    from bigtrace.shards.cluster import connect

    return connect(args.scheduler)


def run(args: argparse.Namespace) -> None:
    from bigtrace.api.ingest import ingest

    start = time.perf_counter()
    with cluster_client(args) as client:
        store = ingest(
            source_of(args.files),
            args.output,
            duplicates=args.duplicates,
            implicit=args.implicit,
            memory=args.memory,
            client=client,
            progress=not args.quiet,
            **vars(read_options(args)),
        )
    seconds = time.perf_counter() - start
    text = f"{store.describe()}\nWrote {args.output} in {seconds:.1f} s"
    emit(args, {**store.info(), "seconds": seconds}, text)
