"""The objective's error against time, for the solvers of our own problem, and its plot."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.peers import scoring
from benchmarks.peers.ratings import Ratings
from benchmarks.peers.scoring import Factors
from benchmarks.peers.solvers import THREADS
from bigtrace.certificate import Step
from bigtrace.errors import import_extra
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import Problem
from bigtrace.io.readers import ReadOptions
from bigtrace.solver.solver import Solver
from bigtrace.store.build import as_store

Curve = list[tuple[float, float]]
"""Seconds, and the objective's relative distance from the optimum."""

# The optimum that errors are measured from is itself no better than this.
FLOOR = 1e-8


class _Recorder(CompletionFitter):
    """Copies the point after every move, with the clock stopped.

    A model's history would not do: its early costs are those of a larger λ.
    """

    def record(self, lam: float) -> list[tuple[float, Factors]]:
        self._points: list[tuple[float, Factors]] = []
        self._origin = time.perf_counter()
        self.solve(lam)
        return self._points

    def step(self, step: Step, solver: Solver) -> None:
        now = time.perf_counter()
        point = self._to_estimate(solver.point, solver.current_lam)
        self._points.append((now - self._origin, Factors(point.U * point.s, point.V)))
        self._origin += time.perf_counter() - now


def our_answers(train: Ratings, lam: float, repeats: int) -> Iterator[tuple[float, Factors]]:
    """Each point of an ordinary fit, with the median time at which it is reached.

    The clock starts with the store built, as softImpute's does with its matrix built.
    """
    times, control = [], Control()
    settings = Problem(), Options(threads=THREADS), control, Checkpoint(None, False, None)
    opening = {"duplicates": "last", "memory": None, "progress": False}
    with as_store(train.matrix(), ReadOptions(), **opening) as store, control.running(False):
        for _ in range(repeats):
            with _Recorder(store, *settings) as fitter:
                seconds, points = zip(*fitter.record(lam), strict=True)
            times.append(seconds)
    # Reruns are bit-identical, so the last run's points stand for all.
    yield from zip(np.median(times, axis=0).tolist(), points, strict=True)


def follow(
    answers: Iterable[tuple[float, Factors]],
    train: Ratings,
    lam: float,
    optimum: float,
    goal: float = -np.inf,
    cap: float = np.inf,
) -> Curve:
    """Score answers until one is within `goal` of the optimum, or took over `cap` seconds."""
    curve = []
    for seconds, factors in answers:
        curve.append((seconds, scoring.objective(factors, train, lam) / optimum - 1))
        if curve[-1][1] <= goal or seconds > cap:
            break
    return curve


def plot(curves: dict[str, Curve], marks: dict[str, float], title: str, path: Path) -> None:
    """`marks` are the times of solvers of other problems."""
    figure = import_extra("matplotlib.figure", "plot").Figure((7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    for name, curve in curves.items():
        seconds, errors = np.transpose(curve)
        ax.loglog(seconds, errors.clip(FLOOR), ".-", label=name, drawstyle="steps-post")
    for (name, seconds), dashes in zip(marks.items(), ("--", ":"), strict=False):
        ax.axvline(seconds, color="0.4", linestyle=dashes, label=f"{name} ends (another problem)")
    ax.set(title=title, xlabel="seconds", ylabel="objective above the optimum, relative")
    ax.grid(color="0.92")
    figure.legend(loc="outside lower center", ncols=3, fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)
