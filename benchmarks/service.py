"""Top-10 requests against `bigtrace serve` on loopback, with a Netflix-shaped rank-50 model.

The model is synthetic: random factors with a decaying spectrum, and skewed counts of seen columns.
The peer is the same call made in Python, with no HTTP.
"""

import json
import re
import selectors
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks import common
from bigtrace import Certificate, Model
from bigtrace.ids import IdMap

ROWS, COLS, ENTRIES, RANK = 480_189, 17_770, 100_480_507, 50
CONNECTIONS, TOP = 8, 10
# The allocators' pools move by less than this. Over 100,000 requests it is 50 bytes each.
STEADY_BYTES = 5_000_000
# One answer in this many is compared with the Python interface's, after the timing.
CHECK_EVERY = 100
_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


class RandomEntries:
    """Stands in for a store: which columns each row has seen, made a chunk at a time."""

    transposed, chunk_length = False, 2**21

    def __init__(self, counts: np.ndarray) -> None:
        self.indptr, self.short_order = np.append(0, np.cumsum(counts)), np.arange(COLS)

    def chunk(self, k: int) -> Any:
        size = min(self.chunk_length, self.indptr[-1] - k * self.chunk_length)
        return SimpleNamespace(
            indices=(COLS * np.random.default_rng(k).random(size) ** 3).astype(int)
        )


def make_model(rows: int) -> Model:
    rng = np.random.default_rng(0)
    activity = rng.lognormal(0, 1.2, rows)
    counts = (activity / activity.mean() * ENTRIES / ROWS).round().clip(1, COLS // 2).astype(int)
    return Model(
        U=rng.standard_normal((rows, RANK)) / np.sqrt(rows),
        s=0.3 * np.sqrt(rows * COLS) / np.arange(1, RANK + 1),
        V=rng.standard_normal((COLS, RANK)) / np.sqrt(COLS),
        row_map=IdMap(np.arange(rows)),
        col_map=IdMap(np.arange(COLS)),
        certificate=Certificate("interrupted", 1.0, RANK, *[np.inf] * 4, 1e-5, 0, 0.0),
        row_counts=counts,
        col_counts=np.diff(np.cbrt(np.arange(COLS + 1) / COLS)) * counts.sum(),
        value_range=(1, 5),
        data_mean=3.6,
        mean=3.6,
        row_bias=rng.normal(0, 0.3, rows),
        col_bias=rng.normal(0, 0.3, COLS),
        bias_penalty=5.0,
        seen=RandomEntries(counts),
    )


@contextmanager
def serving(model: Path) -> Iterator[tuple[int, psutil.Process]]:
    command = [sys.executable, "-m", "bigtrace", "serve", "-m", model, "--port", "0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            url = json.loads(server.stdout.readline())["url"]
            yield int(url.rpartition(":")[2]), psutil.Process(server.pid)
        finally:
            server.terminate()


@dataclass
class Load:
    seconds: float
    latencies: np.ndarray
    errors: int
    samples: dict[int, bytes]


def load(port: int, rows: list[int]) -> Load:
    """Keep one request in flight on each connection.

    Bare sockets, because a client library would cost more than the server that shares its cores.
    """
    waiting, latencies, samples, errors = enumerate(rows), np.empty(len(rows)), {}, 0
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())

        def ask(connection: socket.socket, state: SimpleNamespace) -> None:
            state.k, row = next(waiting, (None, None))
            if row is None:
                selector.unregister(connection)
                return
            state.data, state.start = b"", time.perf_counter()
            line = f"GET /v1/recommend?row={row}&top={TOP} HTTP/1.1\r\nHost: localhost\r\n\r\n"
            connection.sendall(line.encode())

        start = time.perf_counter()
        for _ in range(CONNECTIONS):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            key = selector.register(connection, selectors.EVENT_READ, SimpleNamespace())
            ask(connection, key.data)
        while selector.get_map():
            if not (events := selector.select(timeout=60)):
                raise TimeoutError("the service stopped answering")
            for (connection, _, _, state), _ in events:
                if not (data := connection.recv(65536)):
                    raise ConnectionError("the service closed a connection")
                state.data += data
                head, ended, body = state.data.partition(b"\r\n\r\n")
                if ended and len(body) == int(_LENGTH.search(head)[1]):
                    latencies[state.k] = time.perf_counter() - state.start
                    errors += not head.startswith(b"HTTP/1.1 200") or body.count(b'"col"') != TOP
                    if state.k % CHECK_EVERY == 0:
                        samples[rows[state.k]] = body
                    ask(connection, state)
        return Load(time.perf_counter() - start, latencies, errors, samples)


def wrong_answers(model: Model, samples: dict[int, bytes]) -> int:
    return sum(
        json.loads(body).get("recommendations")
        != model.recommend(row, TOP).select(["col", "score"]).to_pylist()
        for row, body in samples.items()
    )


def main() -> None:
    args = common.parser(__doc__).parse_args()
    size, count = (5_000, 2_000) if args.quick else (ROWS, 100_000)
    model, rng = make_model(size), np.random.default_rng(1)
    warm, rows = (rng.integers(size, size=n).tolist() for n in (count // 20, count))
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.zarr"))
        with serving(Path(folder, "model.zarr")) as (port, server):
            load(port, warm)
            before, cpu_before = server.memory_info().rss, sum(server.cpu_times()[:2])
            run = load(port, rows)
            after, cpu = server.memory_info().rss, sum(server.cpu_times()[:2]) - cpu_before
    errors = run.errors + wrong_answers(model, run.samples)
    with threadpool_limits(1):
        direct = len(warm) / common.timed(lambda: [model.recommend(r, TOP) for r in warm])[0]
    rate, growth = count / run.seconds, after - before
    p50, p99 = (1e3 * np.quantile(run.latencies, [0.5, 0.99])).tolist()
    met = common.verdict
    figures = [
        ("Requests a second", f"{rate:,.0f}", "at least 1,000", met(rate >= 1000)),
        ("Median latency, ms", p50, "", ""),
        ("p99 latency, ms", p99, "under 25", met(p99 < 25)),
        ("Errors and wrong answers", errors, "0", met(errors == 0)),
        (
            "Memory growth, MB",
            growth / 1e6,
            f"none (under {STEADY_BYTES / 1e6:g})",
            met(growth < STEADY_BYTES),
        ),
        ("Resident memory, MB", f"{after / 1e6:,.0f}", "", ""),
        ("Server CPU a request, ms", 1e3 * cpu / count, "", ""),
        ("Rate against `model.recommend` in Python", rate / direct, "", ""),
    ]
    setting = (
        f"{count:,} top-{TOP} requests on {CONNECTIONS} loopback connections. Synthetic model: "
        f"{size:,} × {COLS:,}, rank {RANK}, {model.row_counts.sum():,} seen entries."
    )
    table = common.table(["Figure", "Measured", "Target", ""], figures)
    common.publish(args.out, "service", setting, table)


if __name__ == "__main__":
    main()
