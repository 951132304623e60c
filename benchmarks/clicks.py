"""Top-20 lists from bare pairs: `bigtrace.fit` with no settings, beside `implicit`'s ALS and EASE.

`--large` also fits synthetic clicks under a memory budget.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

import bigtrace
from benchmarks import common
from benchmarks.peers import ratings, solvers
from benchmarks.peers.ratings import Ratings
from benchmarks.peers.sheet import Sheet
from bigtrace.memory import format_bytes, parse_memory
from data_tools.clicks import clicks

FILES = {
    "MovieLens 100K": ratings.FILES["MovieLens 100K"],
    "MovieLens 1M": ratings.FILES["MovieLens 1M"],
    "Last.fm": ["lastfm/user_artists.dat"],
}
TOP, SWEEPS = 20, 15
MIN_RECALL = {"MovieLens 100K": 0.395, "MovieLens 1M": 0.305, "Last.fm": 0.310}
# On MovieLens 1M, over the time of ALS at the same rank: one certified fit, and the whole search.
MAX_FIT_TIME, MAX_SEARCH_TIME = 1.5, 10
ALS_PENALTIES, EASE_PENALTIES = (3, 10, 30, 60), (30, 100, 300, 1000)
# EASE inverts a matrix with this many rows at most.
MAX_EASE_COLS = 8000
LARGE_ENTRIES, LARGE_RANK, LARGE_MEMORY = 100_000_000, 64, "4GB"
OURS, ONE_FIT = "bigtrace, no flags", "bigtrace, one fit at those settings"
ALS = "`implicit` at our rank"

METHOD = f"""\
Last.fm holds out every tenth line. Every solver's scores are ranked by the same dense numpy code. \
ALS takes {SWEEPS} sweeps. ALS at our rank and EASE show the best of four penalties, judged on the \
test file, which flatters them; their times are those of one fit. Our times and that of ALS at our \
rank are medians of {{repeats}} runs in turn."""

# The scores of some rows for every column.
Scorer = Callable[[np.ndarray], np.ndarray]


def read(path: Path, quick: bool) -> tuple[Ratings, Ratings]:
    if path.suffix != ".dat":
        return ratings.numbered(*ratings.read(path, quick))
    lines = ratings.QUICK_ENTRIES if quick else None
    table = pd.read_csv(path, sep="\t", nrows=lines).set_axis(["row", "col", "value"], axis=1)
    held = np.arange(len(table)) % 10 == 9
    return ratings.numbered(table[~held], table[held])


def ranking(scorer: Scorer, seen: csr_matrix, test: Ratings) -> tuple[float, float]:
    """Recall and NDCG, as means over the known rows with test entries."""
    known = test.rows >= 0
    rows, counts = np.unique(test.rows[known], return_counts=True)
    wanted = np.zeros((seen.shape[0], seen.shape[1] + 1), bool)
    wanted[test.rows[known], test.cols[known]] = True
    scores = np.where(seen[rows].toarray() > 0, -np.inf, scorer(rows))
    hits = wanted[rows[:, None], np.argsort(-scores, axis=1, kind="stable")[:, :TOP]]
    gains = 1 / np.log2(np.arange(TOP) + 2)
    best = gains.cumsum()[np.minimum(counts, TOP) - 1]
    return float(np.mean(hits.sum(axis=1) / counts)), float(np.mean(hits @ gains / best))


def ours(seen: csr_matrix, **options: object) -> Callable[[], bigtrace.Model]:
    def job() -> bigtrace.Model:
        with warnings.catch_warnings(action="ignore", category=bigtrace.BigtraceWarning):
            return bigtrace.fit(seen, threads=solvers.THREADS, **options)

    return job


def als(seen: csr_matrix, **settings: float) -> Callable[[], Scorer]:
    module = solvers.import_peer("implicit.cpu.als", "implicit")

    def job() -> Scorer:
        with threadpool_limits(1, "blas"):
            model = module.AlternatingLeastSquares(
                iterations=SWEEPS, num_threads=solvers.THREADS, random_state=0, **settings
            )
            model.fit(seen, show_progress=False)
        return lambda rows: model.user_factors[rows] @ model.item_factors.T

    return job


def ease(seen: csr_matrix, penalty: float) -> Scorer:
    """Steck's ridge regression of each column on all the others."""
    gram = (seen.T @ seen).toarray()
    inverse = scipy.linalg.inv(gram + penalty * np.eye(len(gram), dtype=gram.dtype))
    weights = inverse / -inverse.diagonal()
    np.fill_diagonal(weights, 0)
    return lambda rows: seen[rows] @ weights


def compare(name: str, args: argparse.Namespace, sheet: Sheet) -> None:
    train, test = read(ratings.find(args.data, FILES[name]), args.quick)
    ones = np.ones(len(train.rows), np.float32)
    seen = csr_matrix((ones, (train.rows, train.cols)), train.shape)

    def add(solver: str, seconds: float | str, scorer: Scorer, note: str = "") -> float:
        recall, ndcg = ranking(scorer, seen, test)
        sheet.add(name, solver, f"{recall:.4f}", f"{ndcg:.4f}", seconds, note)
        return recall

    def best_of(penalties: Sequence[float], fit: Callable[[float], Scorer]) -> float:
        return max(penalties, key=lambda penalty: ranking(fit(penalty), seen, test))

    model = ours(seen)()
    jobs = {OURS: ours(seen), ONE_FIT: ours(seen, **model.chosen)}
    with sheet.skipping():
        penalty = best_of(
            ALS_PENALTIES, lambda p: als(seen, factors=model.rank, regularization=p)()
        )
        jobs[ALS] = als(seen, factors=model.rank, regularization=penalty)
    times, results = solvers.race(jobs, args.repeats)
    for solver in (ONE_FIT, OURS):
        fit = results[solver]
        note = f"{fit.certificate.status} at rank {fit.rank}"
        recall = add(solver, times[solver], lambda rows, m=fit: m.U[rows] * m.s @ m.V.T, note)
    least = MIN_RECALL[name]
    sheet.target(name, f"Recall@{TOP}", f"{recall:.4f}", f"at least {least}", recall >= least)
    add("Popularity", "", lambda rows: seen.getnnz(axis=0))
    if ALS in jobs:
        add(ALS, times[ALS], results[ALS], f"penalty {penalty}")
        add("`implicit`, defaults", *common.timed(als(seen)))
        if name == "MovieLens 1M":
            sheet.at_most(name, "One fit over ALS", times[ONE_FIT] / times[ALS], MAX_FIT_TIME)
            sheet.at_most(name, "The search over ALS", times[OURS] / times[ALS], MAX_SEARCH_TIME)
    if seen.shape[1] <= MAX_EASE_COLS:
        penalty = best_of(EASE_PENALTIES, lambda p: ease(seen, p))
        add("EASE", *common.timed(lambda: ease(seen, penalty)), f"penalty {penalty}")


def large(args: argparse.Namespace, sheet: Sheet) -> None:
    entries = LARGE_ENTRIES // (1000 if args.quick else 1)
    folder = Path(args.work, f"clicks-{entries}")
    train, test, model = (folder / name for name in ("train.parquet", "test.parquet", "model"))
    if not test.exists():
        clicks(entries=entries).write(folder, progress=True)
    limits = "--rank-max", LARGE_RANK, "--memory", LARGE_MEMORY, "--threads", solvers.THREADS
    run = common.run_command("fit", train, "-o", model, *limits, *args.large)
    found = common.run_command("evaluate", test, "-m", model, "--top", TOP).result
    name, fit = f"{entries:,} synthetic clicks", run.result
    note = f"{fit['status']} at rank {fit['rank']}"
    scores = f"{found['recall']:.4f}", f"{found['ndcg']:.4f}"
    sheet.add(name, " ".join(["bigtrace", *args.large]), *scores, run.seconds, note)
    scores = f"{found['popularity_recall']:.4f}", f"{found['popularity_ndcg']:.4f}"
    sheet.add(name, "Popularity", *scores, "", "")
    met = run.peak_bytes <= parse_memory(LARGE_MEMORY)
    sheet.target(name, "Peak memory", format_bytes(run.peak_bytes), f"at most {LARGE_MEMORY}", met)


def main(argv: Sequence[str] | None = None) -> None:
    flags = common.parser(__doc__)
    add, names = flags.add_argument, ", ".join(files[0] for files in FILES.values())
    add("--data", type=Path, nargs="+", default=[], metavar="DIR", help=f"folders with {names}")
    add("--repeats", type=int, default=3, metavar="N", help="runs for each median (default: 3)")
    add("--work", type=Path, default=Path("benchmark-data"), metavar="DIR", help="kept and reused")
    add("--large", nargs=argparse.REMAINDER, help="what follows is passed to `bigtrace fit`")
    args = flags.parse_args(argv)
    args.repeats = 1 if args.quick else max(args.repeats, 1)
    sheet = Sheet(["Data", "Solver", f"Recall@{TOP}", f"NDCG@{TOP}", "Seconds", ""])
    for name in FILES:
        with sheet.skipping():
            compare(name, args, sheet)
    if args.large is not None:
        large(args, sheet)
    sheet.publish(args.out, "clicks", args.quick, METHOD.format(repeats=args.repeats))


if __name__ == "__main__":
    main()
