"""`bigtrace.fit` with no settings on real ratings, beside myFM, cmfrec and Surprise's SVD."""

import argparse
from collections.abc import Sequence
from functools import cache
from typing import Any

import pandas as pd

from benchmarks import common
from benchmarks.peers import bayesian, ratings, scoring, solvers
from benchmarks.peers.sheet import Sheet
from benchmarks.peers.solvers import Answer
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY
from bigtrace.objectives.holdout import SHARE

SETS = {
    "ml-100k": "MovieLens 100K",
    "ml-1m": "MovieLens 1M",
    "ml-latest-small": "ml-latest-small",
    "movietweetings": "MovieTweetings",
}
MAX_RMSE = {"MovieLens 100K": 0.870, "MovieLens 1M": 0.825}
# Our time over the yardstick's. Its cost for each entry is higher on the small sets.
MAX_TIME, MAX_TIME_1M = 4, 3
TEST_SHARE = 0.1
# cmfrec's λ moves from the yardstick's in the same steps as ours does near its best value.
STEP, MAX_STEPS = 0.75, 8
OURS, YARDSTICK, MYFM = "bigtrace, no flags", "cmfrec, the yardstick", "myFM, Bayesian SVD++"
TUNED = {
    "cmfrec, tuned": {},
    "cmfrec with implicit features, tuned": {"add_implicit_features": True},
}

METHOD = f"""\
A set with no test file has a seeded {TEST_SHARE:.0%} held out. Every solver's factors are scored \
by the same code, clipped to the range of the ratings. A tuned cmfrec has rank 50 and our penalty \
on the biases; its λ moves in steps of {STEP:g} until the error on {SHARE:.0%} of the training \
entries turns, and then it is refitted on all of them. myFM is Bayesian SVD++ with the pattern on \
both sides, and {bayesian.SWEEPS} sweeps on one thread. Times include any tuning. Ours and the \
yardstick's are medians of {{repeats}} runs in turn, and the others are single runs."""


def tuned_cmfrec(table: pd.DataFrame, changes: dict[str, Any]) -> tuple[Answer, float]:
    """cmfrec with λ chosen as ours is, and that λ."""
    train, held = ratings.numbered(*ratings.hold_out(table, SHARE, seed=1))

    def fit(data: ratings.Ratings, step: int) -> tuple[Answer, float]:
        lam = solvers.YARDSTICK["lambda_"] * STEP**step
        # The order is row biases, column biases, and then the four kinds of factor.
        penalties = [DEFAULT_BIAS_PENALTY] * 2 + [lam] * 4
        return solvers.cmfrec(data, lambda_=penalties, **changes)(), lam

    @cache
    def error(step: int) -> float:
        return scoring.rmse(fit(train, step)[0].factors, train, held)

    best, direction = 0, 1 if error(1) < error(0) else -1
    while abs(best) < MAX_STEPS and error(best + direction) < error(best):
        best += direction
    return fit(ratings.numbered(table, None)[0], best)


def compare(name: str, args: argparse.Namespace, sheet: Sheet) -> None:
    table, held = ratings.read(ratings.find(args.data, ratings.FILES[name]), args.quick)
    published = held is not None
    if not published:
        table, held = ratings.hold_out(table, TEST_SHARE, seed=0)
    (train, test), errors = ratings.numbered(table, held), {}

    def add(solver: str, seconds: float, answer: Answer, setting: str = "") -> None:
        errors[solver] = scoring.rmse(answer.factors, train, test)
        sheet.add(name, solver, f"{errors[solver]:.4f}", seconds, answer.factors.rank, setting)

    jobs = {OURS: solvers.ours(train)}
    with sheet.skipping():
        jobs[YARDSTICK] = solvers.cmfrec(train)
    times, answers = solvers.race(jobs, args.repeats)
    model = answers[OURS].model
    chosen = ", ".join(f"{setting} {value:g}" for setting, value in model.chosen.items())
    add(OURS, times[OURS], answers[OURS], f"{chosen}; {model.certificate.status}")
    if published and (most := MAX_RMSE.get(name)):
        error = errors[OURS]
        sheet.target(name, "Test RMSE", f"{error:.4f}", f"at most {most}", error <= most)
    if YARDSTICK in jobs:
        add(YARDSTICK, times[YARDSTICK], answers[YARDSTICK])
        most = MAX_TIME_1M if name == "MovieLens 1M" else MAX_TIME
        sheet.at_most(name, "Time over the yardstick's", times[OURS] / times[YARDSTICK], most)
    if args.yardstick_only:
        return
    if YARDSTICK in jobs:
        for solver, changes in TUNED.items():
            seconds, (answer, lam) = common.timed(lambda c=changes: tuned_cmfrec(table, c))
            add(solver, seconds, answer, f"λ = {lam:.3g}")
    with sheet.skipping():
        add("Surprise SVD, defaults", *common.timed(solvers.surprise(train)))
    with sheet.skipping():
        seconds, predict = common.timed(bayesian.myfm(train, test))
        errors[MYFM] = scoring.clipped_rmse(predict(), train, test)
        sheet.add(name, MYFM, f"{errors[MYFM]:.4f}", seconds, bayesian.rank_for(train), "")
    if winners := [solver for solver, error in errors.items() if error < errors[OURS]]:
        sheet.notes.append(f"Lost: on {name}, these predict better: {'; '.join(winners)}.")


def main(argv: Sequence[str] | None = None) -> None:
    flags = common.parser(__doc__)
    ratings.add_data_flag(flags)
    add = flags.add_argument
    add("--only", nargs="+", choices=SETS, default=SETS, metavar="SET", help="%(choices)s")
    add("--repeats", type=int, default=3, metavar="N", help="runs for each median (default: 3)")
    add("--yardstick-only", action="store_true", help="leave out the slower peers")
    args = flags.parse_args(argv)
    if args.repeats < 1:
        flags.error("--repeats must be at least 1")
    args.repeats = 1 if args.quick else args.repeats
    sheet = Sheet(["Data", "Solver", "Test RMSE", "Seconds", "Rank", "Chosen"])
    for key in args.only:
        with sheet.skipping():
            compare(SETS[key], args, sheet)
    sheet.publish(args.out, "accuracy", args.quick, METHOD.format(repeats=args.repeats))


if __name__ == "__main__":
    main()
