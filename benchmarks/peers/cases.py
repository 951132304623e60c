"""The cases of the comparison, and their targets."""

import argparse
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from benchmarks.peers import curves, ratings, scoring, softimpute, solvers
from benchmarks.peers.ratings import FILES, Ratings
from benchmarks.peers.sheet import Sheet
from benchmarks.peers.solvers import Answer
from data_tools.synthetic import paper

HEADER = ["Case", "Solver", "Seconds", "Rank", "Above the optimum", "Gap", "Test RMSE"]
TOLERANCE, ROUGH = 1e-5, 1e-3
# softImpute is told the optimum's rank, plus the few spare components that show it was enough.
SPARE_RANK = 4
# Its sweeps are cheap at a low rank, where the slow first component can converge. On MovieLens
# 100K this start beat a path of warm starts in λ, and type = "svd" was far behind both.
FIRST_RANK = 2
PRODUCT_WIDTH = 8
OURS, CAPPED = "bigtrace", "bigtrace --rank-max 50 --lam 1e-5"


@dataclass(frozen=True)
class Case:
    """`most` are the targets for our time over the yardstick's."""

    name: str
    lam: float
    most: tuple[float, ...]
    other_files: tuple[str, ...] = ()
    capped: bool = False

    @property
    def label(self) -> str:
        return f"{self.name}, λ = {self.lam:g}"


REAL = {
    "ml-1m": Case("MovieLens 1M", 72, (0.9,), capped=True),
    "ml-100k": Case("MovieLens 100K", 30, (1.5,), ("ml-100k-ua.csv",), capped=True),
    "ml-latest-small": Case("ml-latest-small", 40, (1.5,)),
    "movietweetings": Case("MovieTweetings", 60, (2,)),
}


class Comparison:
    def __init__(self, args: argparse.Namespace) -> None:
        self.sheet, self._args = Sheet(HEADER), args
        self._times: dict[Case, dict[str, float]] = {}

    def _load(self, case: Case) -> tuple[Ratings, Ratings | None]:
        path = ratings.find(self._args.data, [*case.other_files, *FILES[case.name]])
        train, test = ratings.numbered(*ratings.read(path, self._args.quick))
        size = f"{train.shape[0]:,} × {train.shape[1]:,} with {len(train.values):,} entries"
        if (note := f"{case.name} is {path.name}: {size}.") not in self.sheet.notes:
            self.sheet.notes.append(note)
        return train, test

    def _certified(self, label: str, answer: Answer, train: Ratings, lam: float) -> float:
        gap = scoring.relative_gap(answer.factors, train, lam)
        status = answer.model.certificate.status
        met = status == "optimal" and gap <= TOLERANCE
        shown, wanted = f"{status}, {gap:.2g}", f"optimal, at most {TOLERANCE:g}"
        self.sheet.target(label, "Status, and the gap recomputed", shown, wanted, met)
        return gap

    def certified(self, case: Case) -> None:
        """A certified fit beside the solvers of other problems, and a fit that cannot be."""
        (train, test), sheet = self._load(case), self.sheet
        jobs = {OURS: solvers.ours(train, lam=case.lam)}
        if case.capped:
            jobs[CAPPED] = solvers.ours(train, lam=1e-5, rank_max=50, max_time=self._args.cap)
        for name, peer in (("cmfrec", solvers.cmfrec), ("Surprise", solvers.surprise)):
            with sheet.skipping():
                jobs[name] = peer(train)
        times, answers = solvers.race(jobs, self._args.repeats)
        self._times[case] = times
        gap = self._certified(case.label, answers[OURS], train, case.lam)
        optimum = scoring.objective(answers[OURS].factors, train, case.lam)
        for name, answer in answers.items():
            excess = scoring.objective(answer.factors, train, case.lam) / optimum - 1
            error = "" if test is None else f"{scoring.rmse(answer.factors, train, test):.4f}"
            scores = ("", gap) if name == OURS else (excess, "")
            sheet.add(case.label, name, times[name], answer.factors.rank, *scores, error)
        for most in case.most if "cmfrec" in times else ():
            sheet.at_most(case.label, "Time over cmfrec's", times[OURS] / times["cmfrec"], most)
        if "Surprise" in times and times["Surprise"] < times[OURS]:
            ratio = times[OURS] / times["Surprise"]
            sheet.notes.append(f"Lost: on {case.name} we take {ratio:.2f} times Surprise's time.")
        if case.capped:
            label, status = (
                f"{case.name}, rank 50, λ = 1e-5",
                answers[CAPPED].model.certificate.status,
            )
            sheet.target(label, "Status", status, "rank_limit", status == "rank_limit")
            sheet.at_most(label, "Time over the certified fit's", times[CAPPED] / times[OURS], 5)

    def rough(self, case: Case) -> None:
        """The time to come within ROUGH of the optimum, against softImpute, and the plot."""
        (train, _), sheet, args = self._load(case), self.sheet, self._args
        best = solvers.ours(train, lam=case.lam, tol=10 * curves.FLOOR)().factors
        problem = train, case.lam, scoring.objective(best, train, case.lam)
        label = f"{case.label}, to {ROUGH:g}"
        found = {OURS: curves.follow(curves.our_answers(train, case.lam, args.repeats), *problem)}
        ours, error = next(point for point in found[OURS] if point[1] <= ROUGH)
        sheet.add(label, OURS, ours, "", error, "", "")
        with sheet.skipping():
            rank_max = min(best.rank + SPARE_RANK, min(train.shape) - 1)
            sheet.notes.append(
                f'{softimpute.describe()} ran once each way, with type = "als", lambda = '
                f"{case.lam / 2:g} and rank.max = {rank_max}, for up to {args.cap:g} s. Its warm "
                f"start is its own fit at rank {FIRST_RANK}, on the clock."
            )
            for name, first in (("softImpute", 0), ("softImpute, warm start", FIRST_RANK)):
                with closing(softimpute.answers(train, case.lam, rank_max, first)) as answers:
                    found[name] = curves.follow(answers, *problem, ROUGH, args.cap)
                seconds, error = found[name][-1]
                sheet.add(label, name, seconds, "", error, "", "")
                ratio, reached = seconds / ours, error <= ROUGH
                shown = f"{ratio:.0f}" if reached else f"over {ratio:.0f}"
                met = ratio >= 100 if reached or ratio >= 100 else None
                sheet.target(label, f"Times faster than {name}", shown, "at least 100", met)
        times = self._times.get(case, {})
        marks = {name: times[name] for name in ("cmfrec", "Surprise") if name in times}
        args.out.mkdir(parents=True, exist_ok=True)
        curves.plot(found, marks, case.label, args.out / "time-to-accuracy.png")
        sheet.notes.append("![The objective's error against time](time-to-accuracy.png)")

    def large(self) -> None:
        """The large case of Mishra et al., beside scipy's sparse product on the same entries."""
        side, lam, sheet = 1000 if self._args.quick else 50_000, 1e-5, self.sheet
        train, test = ratings.numbered(*(t.to_pandas() for t in paper(side, side, 5).tables()))
        S = csr_array(train.matrix())
        V = np.random.default_rng(0).standard_normal((side, PRODUCT_WIDTH))
        products = f"200 scipy `S @ V` of width {PRODUCT_WIDTH}"

        def multiply() -> None:
            for _ in range(200):
                S @ V

        jobs = {OURS: solvers.ours(train, lam=lam, rank_max=50), products: multiply}
        times, answers = solvers.race(jobs, self._args.repeats)
        label, answer = f"{side}², rank 5, λ = 1e-5 (synthetic)", answers[OURS]
        gap, proof = self._certified(label, answer, train, lam), answer.model.certificate
        errors = scoring.entries(answer.factors, test) - test.values
        error = float(np.linalg.norm(errors) / np.linalg.norm(test.values))
        sheet.add(label, OURS, times[OURS], proof.rank, "", gap, float(np.sqrt(np.mean(errors**2))))
        sheet.add(label, products, times[products], "", "", "", "")
        sheet.target(label, "Rank", proof.rank, "5", proof.rank == 5)
        sheet.at_most(label, "Relative error on unseen entries", error, 1e-6)
        passes = proof.gradient_passes + proof.hessian_passes
        sheet.at_most(label, "Gradient and Hessian passes", passes, 150)
        sheet.at_most(label, "Time over that of 200 products", times[OURS] / times[products], 1)
