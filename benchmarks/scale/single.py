"""The sections that run on one machine's threads."""

import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from scipy.sparse import coo_matrix
from threadpoolctl import threadpool_limits

from benchmarks.common import Run, run_command, table, timed, verdict
from benchmarks.peers.solvers import YARDSTICK
from benchmarks.scale.data import Data, in_new_process
from benchmarks.scale.passes import KINDS, NAMES, THREADS, mean_pass, pass_count, seconds_per_pass
from bigtrace.memory import format_bytes, parse_memory
from data_tools import synthetic

HEADER = ["Figure", "Measured", "Target", ""]
# Ten components and the two of the biases. This λ lies between them and the noise.
LARGE_ENTRIES, LARGE_RANK, LARGE_LAM = 400_000_000, 12, 2000
# Our time over the yardstick's with no flags, and the growth of our time over that of the data.
MAX_PART_TIME, MAX_FULL_TIME, MAX_GROWTH = 2, 1.5, 1.2
SQUARE_SIDES, MAX_SQUARE_PASSES, MAX_SQUARE_TIME = (50_000, 1_000_000), 110, 40


def _at_most(name: str, value: float, target: float) -> list[Any]:
    return [name, float(f"{value:.3g}"), f"at most {target:g}", verdict(value <= target)]


def _peak(name: str, run: Run, memory: str) -> list[Any]:
    met = run.peak_bytes <= parse_memory(memory)
    return [f"{name}, peak RSS", format_bytes(run.peak_bytes), f"at most {memory}", verdict(met)]


def _outcome(fit: dict[str, Any], lowest: int, highest: int) -> list[list[Any]]:
    status = f"{fit['status']}, gap {fit['relative_gap']:.1e}"
    counts = ", ".join(f"{fit[f'{kind}_passes']} {kind}" for kind in KINDS)
    return [
        ["Status", status, "optimal", verdict(fit["status"] == "optimal")],
        ["Rank", fit["rank"], f"{lowest} to {highest}", verdict(lowest <= fit["rank"] <= highest)],
        ["Passes", f"{pass_count(fit)}: {counts}", "", ""],
    ]


def _title(fit: dict[str, Any], memory: str) -> str:
    return (
        f"Synthetic ratings, {fit['rows']:,} × {fit['cols']:,} with {fit['entries']:,} entries: "
        f"`--biases --lam {fit['lam']:g} --memory {memory}` on {THREADS} threads. "
        "Times are those of whole commands."
    )


def _rmse(data: Data) -> float:
    return run_command("evaluate", data.test, "-m", data.model).result["rmse"]


def netflix(args: Namespace) -> list[str]:
    data, memory = Data(args), "4GB"
    ingest, limits = data.ingest(memory), ["--memory", memory, "--max-time", args.max_time]
    fit = data.fit("--lam", args.lam or data.lam, "--threads", THREADS, *limits)
    rows = [
        _at_most("Ingest, s", ingest.seconds, 180),
        _peak("Ingest", ingest, memory),
        _at_most("Fit, s", fit.seconds, 900),
        _peak("Fit", fit, memory),
        *_outcome(fit.result, 40, 60),
        ["Held-out RMSE", f"{_rmse(data):.4f}", "", ""],
    ]
    return [_title(fit.result, memory), table(HEADER, rows)]


def _yardstick(data: Data) -> tuple[float, float]:
    """cmfrec's seconds, from a matrix in memory, and its held-out RMSE."""
    from cmfrec import CMF

    i, j, values = (column.to_numpy() for column in pq.read_table(data.train).columns)
    matrix = coo_matrix((values, (i, j)))
    model = CMF(**YARDSTICK, nthreads=THREADS, precompute_for_predictions=False)
    with threadpool_limits(1, "blas"):
        seconds, _ = timed(lambda: model.fit(matrix))
    i, j, values = (column.to_numpy() for column in pq.read_table(data.test).columns)
    known = j < matrix.shape[1]
    errors = model.predict(i[known], j[known]).clip(1, 5) - values[known]
    return seconds, math.sqrt(np.mean(np.square(errors, dtype=float)))


def automatic(args: Namespace) -> list[str]:
    """The fit with no flags but a budget, at a tenth of Netflix's size and at all of it."""
    memory, seconds, sections = "6GB", [], []
    for share in args.shares:
        data = Data(args, share, all_cols=False)
        limits = "--memory", memory, "--threads", THREADS
        fit = data.measure("automatic", "fit", data.train, "-o", data.model, *limits)
        error, (peer_seconds, peer_error) = _rmse(data), in_new_process(_yardstick, data)
        found, most = fit.result, MAX_FULL_TIME if share == 1 else MAX_PART_TIME
        status = f"{found['status']} at rank {found['rank']}, gap {found['relative_gap']:.1e}"
        rows = [
            ["Status", status, "optimal", verdict(found["status"] == "optimal")],
            ["Seconds, and the yardstick's", f"{fit.seconds:.1f}, {peer_seconds:.1f}", "", ""],
            _at_most("Time over the yardstick's", fit.seconds / peer_seconds, most),
            ["RMSE", f"{error:.4f}", f"below its {peer_error:.4f}", verdict(error < peer_error)],
            _peak("Fit", fit, memory),
        ]
        seconds.append(fit.seconds)
        if len(seconds) > 1:
            most = MAX_GROWTH * share / args.shares[0]
            rows.append(_at_most("Time over the first size's", fit.seconds / seconds[0], most))
        title = (
            f"Synthetic ratings, {data.entries:,} entries: `bigtrace fit FILE --memory {memory}` "
            f"on {THREADS} threads. Our time includes reading the file and saving the model."
        )
        sections += [title, table(HEADER, rows)]
        print(*sections[-2:], sep="\n", file=sys.stderr)
    return sections


def square(args: Namespace) -> list[str]:
    """The paper's noiseless problem of rank 5, at two sizes."""
    runs, lines = [], []
    for side in (1000, 4000) if args.quick else SQUARE_SIDES:
        folder = Path(args.work, f"paper-{side}")
        store, model, test = (folder / name for name in ("store", "model", "test.parquet"))
        if not store.exists():
            run_command("ingest", synthetic.paper(side, side, 5).write(folder)[0], "-o", store)
        flags = "--rank-max", 50, "--lam", 1e-5, "--threads", THREADS, "--max-time", args.max_time
        runs.append(run := run_command("fit", store, "-o", model, *flags))
        fit, error = run.result, run_command("evaluate", test, "-m", model).result["rmse"]
        passes = fit["gradient_passes"] + fit["hessian_passes"]
        outcome = f"{fit['status']} at rank {fit['rank']}"
        sizes = f"{side:,}", f"{fit['entries']:,}"
        lines.append([*sizes, outcome, passes, run.seconds, format_bytes(run.peak_bytes), error])
    rows = [
        ["Status", outcome, "optimal at rank 5", verdict(outcome == "optimal at rank 5")],
        _at_most("Gradient and Hessian passes", passes, MAX_SQUARE_PASSES),
        _at_most("Time over the smaller's", runs[1].seconds / runs[0].seconds, MAX_SQUARE_TIME),
    ]
    header = ["n", "Entries", "Status", "Passes", "Seconds", "Peak memory", "Test RMSE"]
    title = "Synthetic, n × n: `bigtrace fit STORE --rank-max 50 --lam 1e-5`, the whole command."
    return [title, table(header, lines), table(HEADER, rows)]


def large(args: Namespace) -> list[str]:
    data, memory = Data(args, entries=LARGE_ENTRIES, rank=LARGE_RANK), "1GB"
    ingest, limits = data.ingest(memory), ["--memory", memory, "--max-time", args.max_time]
    limits += ["--rank-max", 14]
    fit = data.fit("--lam", round(LARGE_LAM * data.share**0.5), "--threads", THREADS, *limits)
    rank = max(fit.result["rank"], 1)
    tight, free = (in_new_process(seconds_per_pass, data.store, rank, m) for m in (memory, None))
    means = mean_pass(tight, fit.result), mean_pass(free, fit.result)
    rows = [
        ["Ingest, s", round(ingest.seconds), "", ""],
        _peak("Ingest", ingest, memory),
        ["Fit, s", round(fit.seconds), "", ""],
        _peak("Fit", fit, memory),
        *_outcome(fit.result, 8, 14),
        _at_most("Mean pass of this fit, against no budget", means[0] / means[1], 1.5),
    ]
    times = [[n, tight[k], free[k], tight[k] / free[k]] for n, k in zip(NAMES, KINDS, strict=True)]
    header = [f"Pass at rank {rank}", f"Under {memory}, s", "No budget, s", "Ratio"]
    return [_title(fit.result, memory), table(HEADER, rows), table(header, times)]


def growth(args: Namespace) -> list[str]:
    sizes, rank, target = (Data(args, 0.1), Data(args)), 50, 12
    small, big = (in_new_process(seconds_per_pass, data.store, rank, "4GB") for data in sizes)
    rows = [
        [name, small[k], big[k], *_at_most(name, big[k] / small[k], target)[1:]]
        for name, k in zip(NAMES, KINDS, strict=True)
    ]
    header = ["Pass", *(f"{data.entries:,} entries, s" for data in sizes), "Ratio", "Target", ""]
    title = (
        f"Synthetic ratings with ten times the rows and entries: rank {rank}, {THREADS} threads, "
        "`--memory 4GB`."
    )
    return [title, table(header, rows)]
