"""Two one-thread worker processes against two threads, and a model of larger clusters."""

import time
from argparse import Namespace
from dataclasses import asdict, dataclass
from typing import Any

from benchmarks.common import table, verdict
from benchmarks.scale.data import Data
from benchmarks.scale.passes import THREADS, fitter_of, pass_count
from bigtrace.memory import format_bytes

SHARE, TARGET = 0.2, 1.3
# Well above the λ for rank 50. A lower rank is quicker, and no kinder to the cluster.
LAM_FACTOR = 1.4
# The model's network: the link of the machine that runs `fit`, and a round trip.
LINK_BYTES_PER_SECOND, TRIP_SECONDS = 10e9 / 8, 0.5e-3
WORKERS = (8, 16, 32, 64)


@dataclass(frozen=True)
class Timed:
    """`serial` is the CPU time of the solver's own thread, which is alone only on a cluster."""

    fit: dict[str, Any]
    seconds: float
    serial: float


def _solve(data: Data, lam: float, **options: Any) -> Timed:
    """From opening the shards to holding the model."""
    job = fitter_of(data.store, **options)
    with job.control.running(True), job:
        start, cpu = time.perf_counter(), time.thread_time()
        fit = asdict(job.solve(lam).certificate)
        return Timed(fit, time.perf_counter() - start, time.thread_time() - cpu)


def compare(args: Namespace) -> list[str]:
    from distributed import Client, LocalCluster

    from bigtrace.shards.links import TRAFFIC

    data, tiny = Data(args, SHARE), Data(Namespace(quick=True, work=args.work), SHARE)
    lam, loopback = round(LAM_FACTOR * data.lam), "127.0.0.1:0"
    places = {"dashboard_address": loopback, "worker_dashboard_address": loopback}
    with (
        LocalCluster(n_workers=THREADS, threads_per_worker=1, host="127.0.0.1", **places) as local,
        Client(local) as client,
    ):
        runs = []
        for options in ({"threads": THREADS}, {"client": client}):
            _solve(tiny, tiny.lam, **options)  # Loads the kernels.
            TRAFFIC.clear()
            runs.append(_solve(data, lam, **options))
    threads, workers = runs
    ratio, passes = workers.seconds / threads.seconds, pass_count(workers.fit)
    apart = abs(workers.fit["objective"] / threads.fit["objective"] - 1)
    same = apart <= threads.fit["tol"] and {run.fit["status"] for run in runs} == {"optimal"}
    each = {key: TRAFFIC[key] / THREADS for key in ("sent", "received")}
    rows = [
        *(
            [
                name,
                f"{run.seconds:.1f} s, {pass_count(run.fit)} passes, rank {run.fit['rank']}",
                "",
                "",
            ]
            for name, run in (("Two threads", threads), ("Two worker processes", workers))
        ),
        ["Ratio of the times", ratio, f"at most {TARGET}", verdict(ratio <= TARGET)],
        ["Relative difference of the objectives", apart, "the same optimum", verdict(same)],
        ["Sent to a worker, a pass", format_bytes(each["sent"] / passes), "", ""],
        ["Received from a worker, a pass", format_bytes(each["received"] / passes), "", ""],
        ["Round trips", TRAFFIC["trips"], "", ""],
    ]
    return [
        f"Synthetic ratings, {data.entries:,} entries, `--biases --lam {lam}`, on loopback. "
        "The bytes include the copies of the point that are kept against a worker's death.",
        table(["Figure", "Measured", "Target", ""], rows),
        *_model(data, workers, sum(each.values()), TRAFFIC["trips"]),
    ]


def _model(data: Data, run: Timed, worker_bytes: float, trips: int) -> list[str]:
    work = THREADS * (run.seconds - run.serial)

    def row(count: int) -> list[Any]:
        fixed = run.serial + trips * TRIP_SECONDS + count * worker_bytes / LINK_BYTES_PER_SECOND
        traffic = format_bytes(count * worker_bytes / pass_count(run.fit))
        return [count, traffic, *(round(fixed + times * work / count) for times in (1, 10, 100))]

    sizes = (f"{times * data.entries:.0e} entries, s" for times in (1, 10, 100))
    text = (
        "**A model, not a measurement**, for one-thread workers, the same columns and the same "
        f"passes. Seconds = {work:.3g} × (entries / {data.entries:,}) / workers + {run.serial:.3g} "
        f"in the solver's own process + {trips} round trips of {1000 * TRIP_SECONDS:g} ms + "
        f"workers × {format_bytes(worker_bytes)} through one 10 Gbit/s link. A worker with more "
        "threads sends no more bytes."
    )
    return [text, table(["Workers", "Bytes a pass", *sizes], list(map(row, WORKERS)))]
