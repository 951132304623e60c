"""A Dask cluster on loopback: its time against threads, its traffic, and its ingest.

Larger clusters are then modelled from those measurements.
"""

import math
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bigtrace
from benchmarks.common import run_command, table, verdict
from benchmarks.scale.data import QUICK, Data
from benchmarks.scale.passes import THREADS, pass_count
from bigtrace.memory import format_bytes
from bigtrace.shards.threads import ThreadShards
from data_tools import synthetic

SHARE, TARGET = 0.2, 1.3
# Well above the λ for rank 50. A lower rank is quicker, and no kinder to the cluster.
LAM_FACTOR = 1.4
# The traffic is counted on the least data whose short side is still the columns, at a low rank.
TRAFFIC_SHARE, TRAFFIC_LAM_FACTOR, TRAFFIC_WORKERS = 0.04, 1.7, (16, 8, 4, 2)
# The ingest reads this many files, and then ten times as many. Its client may grow by this factor,
# which allows for the futures of the tasks.
FILES, FILE_ENTRIES, MAX_GROWTH = 10, 1_000_000, 1.1
# The model's network: each machine's link, and a round trip.
LINK_BYTES_PER_SECOND, TRIP_SECONDS = 10e9 / 8, 0.5e-3
MODEL_WORKERS, MODEL_SCALES = (2, 4, 8, 16, 32, 64), (1, 10, 100)
AIM_WORKERS, AIM_SCALE, AIM = 32, 100, 0.8


@contextmanager
def _client(workers: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    places = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    sizes = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": "6GB"}
    with LocalCluster(host="127.0.0.1", **sizes, **places) as local, Client(local) as client:
        yield client


def _take_traffic() -> dict[tuple[str, str], int]:
    """The bytes of this process's calls since it was last asked, by sender and receiver."""
    from bigtrace.shards.actors import TRAFFIC

    taken = dict(TRAFFIC)
    TRAFFIC.clear()
    return taken


@dataclass(frozen=True)
class Timed:
    """A whole `bigtrace.fit`. `cpu` is that of the processes that solve."""

    fit: dict[str, Any]
    seconds: float
    cpu: float
    traffic: Counter[tuple[str, str]]

    def busiest_link(self) -> int:
        """The most bytes into and out of any one process."""
        links: Counter[str] = Counter()
        for ends, size in self.traffic.items():
            links.update(dict.fromkeys(ends, size))
        return max(links.values())

    def one_pair(self) -> int:
        """The most bytes between two workers, both ways."""
        pairs = [ends for ends in self.traffic if "client" not in ends]
        return max(self.traffic[ends] + self.traffic[ends[::-1]] for ends in pairs)


def _fit(data: Data, lam: float, client: Any = None) -> Timed:
    def everywhere(function: Any) -> list[Any]:
        return list(client.run(function).values()) if client else [function()]

    store = bigtrace.open_store(data.store)
    everywhere(_take_traffic), _take_traffic()
    start, cpu = time.perf_counter(), sum(everywhere(time.process_time))
    threads = None if client else THREADS
    model = bigtrace.fit(store, lam=lam, biases=True, threads=threads, client=client, progress=True)
    seconds, cpu = time.perf_counter() - start, sum(everywhere(time.process_time)) - cpu
    traffic = sum(map(Counter, everywhere(_take_traffic)), Counter(_take_traffic()))
    return Timed(asdict(model.certificate), seconds, cpu, traffic)


@contextmanager
def _timing_rounds() -> Iterator[list[float]]:
    """The seconds of each round in which threads do the shards' work."""
    rounds, execute = [], ThreadShards.execute

    def timed(shards: ThreadShards, calls: Any) -> Any:
        start = time.perf_counter()
        replies = execute(shards, calls)
        rounds.append(time.perf_counter() - start)
        return replies

    with mock.patch.object(ThreadShards, "execute", timed):
        yield rounds


def compare(args: Namespace) -> list[str]:
    data, tiny = Data(args, SHARE), Data(Namespace(quick=True, work=args.work), SHARE)
    lam = round(LAM_FACTOR * data.lam)
    _fit(tiny, tiny.lam)  # Loads the kernels.
    with _timing_rounds() as rounds:
        threads = _fit(data, lam)
    with _client(THREADS) as client:
        _fit(tiny, tiny.lam, client)
        workers = _fit(data, lam, client)
    ratio = workers.seconds / threads.seconds
    apart = abs(workers.fit["objective"] / threads.fit["objective"] - 1)
    same = (
        apart <= threads.fit["tol"] and workers.fit["status"] == threads.fit["status"] == "optimal"
    )
    rows: list[list[Any]] = [
        [name, f"{run.seconds:.1f} s, {pass_count(run.fit)} passes, rank {run.fit['rank']}", "", ""]
        for name, run in (("Two threads", threads), ("Two worker processes", workers))
    ]
    rows += [
        ["Ratio of the times", ratio, f"at most {TARGET}", verdict(ratio <= TARGET)],
        ["Relative difference of the objectives", apart, "the same optimum", verdict(same)],
        ["Between the workers, a pass", _per_pass(workers.one_pair(), workers), "", ""],
    ]
    return [
        f"Synthetic ratings, {data.entries:,} entries, `--biases --lam {lam}`, on loopback. The "
        "times are those of the whole call, and the bytes include the copies of the point.",
        table(["Figure", "Measured", "Target", ""], rows),
        *_model(data, threads, workers, rounds),
    ]


def _per_pass(size: float, run: Timed) -> str:
    return format_bytes(size / pass_count(run.fit))


def _model(data: Data, threads: Timed, workers: Timed, rounds: list[float]) -> list[str]:
    work, serial = THREADS * sum(rounds), threads.fit["seconds"] - sum(rounds)
    # What the workers spent beyond the threads went into one pair's messages.
    handling, pair = max(workers.cpu - threads.cpu, 0.0), workers.one_pair()
    level = 2 * (handling + pair / LINK_BYTES_PER_SECOND) + len(rounds) * TRIP_SECONDS
    factor = 8 * bigtrace.open_store(data.store).rows * workers.fit["rank"]

    def seconds(count: int, scale: int) -> float:
        gathering = 2 * scale * factor / LINK_BYTES_PER_SECOND
        return scale * work / count + serial + math.floor(math.log2(count)) * level + gathering

    def efficiency(count: int, scale: int) -> float:
        return (scale * work + serial) / (count * seconds(count, scale))

    text = (
        "**A model, not a measurement**, of the solve on one-thread workers, with the same columns "
        f"and passes, and k times the rows. Seconds = {work:.3g} k / workers + {serial:.3g} in the "
        f"solver alone + {level:.3g} for each of the tree's ⌊log₂ workers⌋ levels + the long "
        f"factor ({format_bytes(factor)} × k) twice through a 10 Gbit/s link. At each level a "
        f"worker talks to two others, in {len(rounds)} round trips of {1000 * TRIP_SECONDS:g} ms; "
        f"each pair takes {format_bytes(pair)} and {handling:.2g} s of processor time. Efficiency "
        "is in brackets."
    )
    rows = [
        [count, *(f"{seconds(count, k):.0f} ({efficiency(count, k):.0%})" for k in MODEL_SCALES)]
        for count in MODEL_WORKERS
    ]
    sizes, reached = (
        [f"{k * data.entries:.0e} entries, s" for k in MODEL_SCALES],
        efficiency(AIM_WORKERS, AIM_SCALE),
    )
    aim = f"The aim of {AIM:.0%} at {AIM_WORKERS} workers on {AIM_SCALE * data.entries:.0e} entries"
    return [
        text,
        table(["Workers", *sizes], rows),
        f"{aim} is {verdict(reached >= AIM)} in the model.",
    ]


def traffic(args: Namespace) -> list[str]:
    data, runs = Data(args, TRAFFIC_SHARE), {}
    lam = round(TRAFFIC_LAM_FACTOR * data.lam)
    with _client(max(TRAFFIC_WORKERS)) as client:
        for count in TRAFFIC_WORKERS:
            client.cluster.scale(count)
            while len(client.nthreads()) != count:
                time.sleep(0.1)
            runs[count] = _fit(data, lam, client)
    rows = [
        [
            count,
            f"{pass_count(run.fit)}, rank {run.fit['rank']}, {run.fit['status']}",
            _per_pass(run.busiest_link(), run),
            run.busiest_link() / run.one_pair(),
            _per_pass(run.traffic.total(), run),
        ]
        for count, run in sorted(runs.items())
    ]
    header = ["Workers", "Passes", "Busiest link, a pass", "Times one pair's", "All links, a pass"]
    return [
        f"Synthetic ratings, {data.entries:,} entries, `--biases --lam {lam}`. The bytes of all "
        "calls and replies, into and out of a process. Without the tree, the solver's link would "
        "carry those of all links.",
        table(header, rows),
    ]


def _random_files(folder: Path, count: int, length: int) -> list[Path]:
    """Uniform entries in the Netflix Prize's shape, some of which repeat a pair."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"part-{number}.parquet" for number in range(count)]
    for number, file in enumerate(files):
        if not file.exists():
            rng = np.random.default_rng(number)
            highs = {"row": synthetic.NETFLIX_ROWS, "col": synthetic.NETFLIX_COLS, "value": 6}
            columns = {
                name: rng.integers(1, high, length, np.int32) for name, high in highs.items()
            }
            pq.write_table(pa.table(columns), file, use_dictionary=False)
    return files


def ingest(args: Namespace) -> list[str]:
    length = round(FILE_ENTRIES * (QUICK if args.quick else 1))
    files = _random_files(folder := Path(args.work, f"uniform-{length}"), 10 * FILES, length)
    with _client(THREADS) as client:
        words = "-o", folder / "store.zarr", "--scheduler", client.scheduler.address
        small, large = (run_command("ingest", *part, *words) for part in (files[:FILES], files))
    growth = large.peak_bytes / small.peak_bytes
    rows: list[list[Any]] = [
        [f"{count * length:,}", run.seconds, format_bytes(run.peak_bytes)]
        for count, run in ((FILES, small), (len(files), large))
    ]
    return [
        "`bigtrace ingest --scheduler` of Parquet files, on two one-thread workers.",
        table(["Entries", "Seconds", "The client's peak memory"], rows),
        f"The peak grows {growth:.2f} times; at most {MAX_GROWTH} is "
        f"{verdict(growth <= MAX_GROWTH)}.",
    ]
