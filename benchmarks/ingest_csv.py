"""Ingest of a CSV file, against the time that pyarrow takes only to parse it."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import bigtrace
from benchmarks.common import medians, parser, publish, table, verdict
from bigtrace.io.readers import read_entries

TARGET = 3.0
BLOCK = 1_000_000


def write_ratings(path: Path, count: int, by_user: bool) -> None:
    """Synthetic ratings with the columns of MovieLens, and its 140 or so for each user."""
    rng = np.random.default_rng(0)
    users = rng.integers(1, count // 140 + 2, count)
    if by_user:
        users.sort()
    with open(path, "wb") as file:
        file.write(b"userId,movieId,rating,timestamp\n")
        for start in range(0, count, BLOCK):
            size = min(BLOCK, count - start)
            columns = [
                users[start : start + size],
                (60_000 * rng.random(size) ** 2).astype(np.int64) + 1,
                rng.integers(1, 11, size) / 2,
                rng.integers(800_000_000, 1_700_000_000, size),
            ]
            rows = pa.table(columns, names=list("abcd"))
            csv.write_csv(rows, file, csv.WriteOptions(include_header=False))


def measure(name: str, path: Path, store: Path, repeats: int) -> list[object]:
    jobs = {
        "pyarrow": lambda: csv.read_csv(path).num_rows,
        "read": lambda: sum(map(len, read_entries(path))),
        "ingest": lambda: bigtrace.ingest(path, store),
    }
    medians(jobs, 1)  # Loads the libraries and fills the page cache.
    seconds = medians(jobs, repeats)
    ratio = seconds["ingest"] / seconds["pyarrow"]
    return [name, *seconds.values(), ratio, f"at most {TARGET:g}", verdict(ratio <= TARGET)]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--rows", type=int, default=10**7, help="the length of the synthetic files")
    flags.add_argument("--data", type=Path, metavar="FILE", help="a real CSV file to time as well")
    args = flags.parse_args()
    count, repeats = (10**5, 1) if args.quick else (args.rows, 5)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path, store = Path(folder, "ratings.csv"), Path(folder, "ratings.zarr")
        for order, by_user in (("by user", True), ("shuffled", False)):
            write_ratings(path, count, by_user)
            rows.append(measure(f"{count:,} synthetic rows, {order}", path, store, repeats))
        if args.data:
            rows.append(measure(args.data.name, args.data, store, repeats))
    header = ["File", "pyarrow, s", "Reading alone, s", "Whole ingest, s", "Ratio", "Target", ""]
    publish(args.out, "ingest_csv", table(header, rows))


if __name__ == "__main__":
    main()
