"""The least memory with which a fit of many rows runs, and what it then takes."""

import re
import resource
import subprocess
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from scipy.sparse import coo_matrix
from threadpoolctl import threadpool_limits

from benchmarks.common import run_command, table, verdict
from benchmarks.peers.solvers import YARDSTICK
from benchmarks.scale.data import in_new_process
from benchmarks.scale.passes import THREADS
from bigtrace.memory import format_bytes, parse_memory
from data_tools import synthetic

# With the two biases, the rank limit fills a width of 64.
ROWS, COLS, PER_ROW, RANK, RANK_MAX = 400_000, 500, 100, 60, 62
# This times the root of the rows is a λ between the planted components and the noise.
LAM_SCALE = 2.0


def least_budget(*words: Any) -> str:
    """The amount that the refusal of a smaller budget names."""
    amount = "100MB"
    command = [sys.executable, "-m", "bigtrace", *map(str, words), "--memory", amount]
    refusal = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    found = re.search(r"needs\s+--memory\s+(\S+)", refusal)
    if found is None:
        raise RuntimeError(f"a budget of {amount} was not refused: {refusal}")
    return found[1]


def _yardstick_peak(train: Path) -> int:
    from cmfrec import CMF

    i, j, values = (column.to_numpy() for column in pq.read_table(train).columns)
    # Its memory does not depend on the number of sweeps.
    settings = {**YARDSTICK, "k": RANK_MAX, "niter": 1}
    with threadpool_limits(1, "blas"):
        CMF(**settings, nthreads=THREADS).fit(coo_matrix((values, (i, j))))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def rows(args: Namespace) -> list[str]:
    size = ROWS // 100 if args.quick else ROWS
    folder, lam = Path(args.work, f"rows-{size}"), round(LAM_SCALE * size**0.5)
    if not (store := folder / "store").exists():
        data = synthetic.paper(size, COLS, RANK, entries=PER_ROW * size, noise=1.0)
        run_command("ingest", data.write(folder)[0], "-o", store)
    lams = [round(lam * 0.99**k) for k in range(3)]
    jobs = {
        "`fit --biases --lam`": ["fit", "--biases", "--lam", lam],
        "`path --biases`, three points": ["path", "--biases", "--lams", ",".join(map(str, lams))],
        "`fit`, without features": ["fit", "--pattern", 0, "--reweight", 0],
        "`fit --biases --lam --pattern 0.5`": ["fit", "--biases", "--lam", lam, "--pattern", 0.5],
    }
    peer, lines = in_new_process(_yardstick_peak, folder / "train.parquet"), []
    for name, (command, *flags) in jobs.items():
        words = [command, store, "-o", folder / command, "--rank-max", RANK_MAX, *flags]
        budget = least_budget(*(words := [*words, "--threads", THREADS]))
        run = run_command(*words, "--memory", budget)
        last = run.result["points"][-1] if command == "path" else run.result
        held = verdict(run.peak_bytes <= parse_memory(budget))
        peaks = format_bytes(run.peak_bytes), held, run.peak_bytes / peer
        lines.append([name, f"{last['status']} at rank {last['rank']}", budget, *peaks])
        print(lines[-1], round(run.seconds), "s", file=sys.stderr)
    title = (
        f"Synthetic, {size:,} × {COLS} with {PER_ROW} entries a row, and `--rank-max {RANK_MAX}`. "
        f"The yardstick at that rank, with its data in memory, peaks at {format_bytes(peer)}."
    )
    header = ["Job", "Status", "Least budget", "Peak", "Within it", "Over the yardstick's"]
    return [title, table(header, lines)]
