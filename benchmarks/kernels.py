"""The Hessian kernel against the core's limit and on other processors; threads; start-up."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.csv

import bigtrace
from benchmarks.common import parser, publish, table, timed, verdict
from bigtrace.kernels import layout
from bigtrace.kernels.hessian import hessian_product
from bigtrace.kernels.jit import kernel
from bigtrace.kernels.vectors import add, fma, load, total, zeros
from data_tools.synthetic import netflix

WIDTH = 64
# Two dot products and four updates for each entry and column.
FMAS = 6
RANKS = (1, 10, 30, 64, 100, 250, 500)
PROCESSORS = {
    "this processor": {},
    "AVX2 only": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
    "generic": {"NUMBA_CPU_NAME": "generic"},
}
CHAINS, ROUNDS = 12, 2_000_000


@kernel
def _fma_chains(start: np.ndarray, rounds: int, lanes: tuple[int, ...]) -> float:
    """Twelve independent chains keep every FMA unit busy."""
    z, n = zeros(start, lanes), len(lanes)
    x, y = load(start, 12 * n, z), load(start, 13 * n, z)
    a, b, c = load(start, 0, z), load(start, n, z), load(start, 2 * n, z)
    d, e, f = load(start, 3 * n, z), load(start, 4 * n, z), load(start, 5 * n, z)
    g, h, i = load(start, 6 * n, z), load(start, 7 * n, z), load(start, 8 * n, z)
    j, k, m = load(start, 9 * n, z), load(start, 10 * n, z), load(start, 11 * n, z)
    for _ in range(rounds):
        a, b, c, d = fma(a, x, y), fma(b, x, y), fma(c, x, y), fma(d, x, y)
        e, f, g, h = fma(e, x, y), fma(f, x, y), fma(g, x, y), fma(h, x, y)
        i, j, k, m = fma(i, x, y), fma(j, x, y), fma(k, x, y), fma(m, x, y)
    first = add(add(add(a, b), add(c, d)), add(e, f))
    return total(add(first, add(add(add(g, h), add(i, j)), add(k, m))))


def fma_seconds() -> float:
    """The time of one float32 multiply-add, at the core's peak."""
    start = layout.pad(np.random.default_rng(0).uniform(0.1, 0.9, (14, 16)), np.float32)
    # The chains stay in registers only if each is one register wide.
    return min(
        timed(partial(_fma_chains, start, ROUNDS, (0,) * lanes))[0] / (CHAINS * ROUNDS * lanes)
        for lanes in (4, 8, 16)
    )


def hessian_timer(store: bigtrace.Store, rank: int) -> Callable[[], float]:
    """A function that gives the seconds for each entry of one product, on the first chunk."""
    indices, rng = np.array(store.chunk(0).indices), np.random.default_rng(0)
    indices.flags.writeable = False
    indptr = store.indptr[store.indptr <= len(indices)].copy()
    sizes = [len(indptr) - 1] * 3 + [len(store.short_order)] * 3
    blocks = [layout.pad(rng.standard_normal((n, rank)), np.float32) for n in sizes]
    slopes = rng.standard_normal(len(indices) + 3).astype(np.float32)
    shape = layout.lanes(blocks[-1]), layout.ahead(blocks[-1])
    args = indptr, indices, slopes, slopes[:0], *blocks, *shape
    hessian_product(*args)
    return lambda: timed(lambda: hessian_product(*args))[0] / indptr[-1]


def against_the_limit(store: bigtrace.Store, repeats: int) -> str:
    timer, _ = hessian_timer(store, WIDTH), fma_seconds()
    pairs = [(timer(), FMAS * WIDTH * fma_seconds()) for _ in range(repeats)]
    rows = []
    # On a shared host a neighbour slows the kernel more than the FMA loop, so show the best too.
    for name, pick in (("Median", statistics.median), ("Best", min)):
        ours, limit = (1e9 * pick(column) for column in zip(*pairs, strict=True))
        row = [f"{name} of {repeats}", f"{ours:.1f} ns", f"{limit:.2f} ns", ours / limit, "≤ 2.5"]
        rows.append([*row, verdict(ours <= 2.5 * limit)])
    return table(
        ["Hessian product, width 64", "An entry", "The limit", "Ratio", "Target", ""], rows
    )


def across_processors() -> str:
    rows = []
    for name, settings in PROCESSORS.items():
        command = [sys.executable, "-m", "benchmarks.kernels", *sys.argv[1:], "--ranks-only"]
        rows.append(
            [name, *json.loads(subprocess.check_output(command, env=os.environ | settings))]
        )
    return table(["ns an entry", *(f"rank {rank}" for rank in RANKS)], rows)


def two_threads(entries: int, repeats: int) -> str:
    """The same certified fit. Rounding can change the number of passes, so they are shown."""
    store = bigtrace.ingest(netflix(entries / 100_480_507).tables()[0])
    lam = bigtrace.path(store, biases=True, ratio=1e-3).points[0].lam / 3
    runs: dict[int, list[bigtrace.Certificate]] = {1: [], 2: []}
    for seed in range(repeats):
        for threads, done in runs.items():
            done.append(
                bigtrace.fit(store, lam=lam, biases=True, threads=threads, seed=seed).certificate
            )
    one, two = (statistics.median(proof.seconds for proof in done) for done in runs.values())
    passes = [sum(p.gradient_passes + p.hessian_passes for p in done) for done in runs.values()]
    header = ["Entries", "Rank", "One thread", "Two threads", "Passes", "Speed-up", "Target", ""]
    row = [f"{store.entries:,}", runs[2][0].rank, f"{one:.1f} s", f"{two:.1f} s"]
    row += [" and ".join(str(n // repeats) for n in passes), one / two, "≥ 1.7"]
    return table(header, [[*row, verdict(one >= 1.7 * two)]])


def start_up(source: Path, lam: float, folder: Path, repeats: int) -> str:
    """Whole processes, with a compile cache that starts empty."""
    cache = folder / "cache"
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache)}

    def run(*args: object) -> float:
        command = [sys.executable, "-m", "bigtrace", *map(str, args)]
        start = time.perf_counter()
        subprocess.run(command, env=settings, cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - start

    def compiled() -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}

    first, before = run("fit", source, "--lam", lam), compiled()
    second = run("fit", source, "--lam", lam)
    again = len(compiled().items() - before.items())
    lines = [f"{k % 7},{k % 5},{1 + k % 4}" for k in range(30)]
    (folder / "tiny.csv").write_text("\n".join(["user,item,rating", *lines]))
    tiny = statistics.median(run("fit", "tiny.csv", "--lam", 1) for _ in range(repeats))
    helping = statistics.median(run("fit", "--help") for _ in range(repeats))
    rows = [
        ["Compilation in the first fit", f"{first - second:.1f} s", "≤ 15 s", first - second <= 15],
        ["Kernels compiled in the second", again, 0, bool(before) and not again],
        ["A warm fit of a tiny file", f"{tiny:.2f} s", "≤ 1.5 s", tiny <= 1.5],
        ["`fit --help`", f"{helping:.2f} s", "≤ 0.3 s", helping <= 0.3],
    ]
    return table(["Start-up", "Measured", "Target", ""], [[*r[:3], verdict(r[3])] for r in rows])


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", type=Path, metavar="FILE", help="MovieLens 1M's training file")
    flags.add_argument("--only", nargs="+", choices=["limit", "processors", "threads", "start"])
    flags.add_argument("--ranks-only", action="store_true", help=argparse.SUPPRESS)
    args = flags.parse_args()
    repeats = 1 if args.quick else 5
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), args.data and args.data.resolve()
        if source is None:
            source = folder / "ratings.csv"
            pyarrow.csv.write_csv(
                netflix(rows=6040, cols=3700, entries=900_000).tables()[0], source
            )
        store = bigtrace.ingest(source)
        if args.ranks_only:
            timers = (hessian_timer(store, rank) for rank in RANKS)
            print([1e9 * statistics.median(float(t()) for _ in range(repeats)) for t in timers])
            return
        sections = {
            "limit": lambda: against_the_limit(store, 200 * repeats),
            "processors": across_processors,
            "threads": lambda: two_threads(10**5 if args.quick else 10**7, min(repeats, 3)),
            "start": lambda: start_up(source, 72, folder, repeats),
        }
        tables = [sections[section]() for section in args.only or sections]
    data = args.data.name if args.data else "synthetic ratings of MovieLens 1M's shape (no --data)"
    publish(args.out, "kernels", f"On {data}.", *tables)


if __name__ == "__main__":
    main()
