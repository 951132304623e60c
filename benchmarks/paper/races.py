"""The paper's comparisons. A rival wins by coming within the tolerance of our certified cost."""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.common import table, timed
from benchmarks.paper import fixed_rank, thresholding
from benchmarks.paper.setting import GEOMETRIES, Instance, LowRank, Setting

RIVALS = {
    "Soft-Impute": thresholding.soft_impute,
    "plain FPCA": thresholding.plain_fpca,
    "FPCA": thresholding.fpca,
    "SVT": thresholding.svt,
    "APG": thresholding.apg,
    "APGL": thresholding.apgl,
    "LMaFit": fixed_rank.lmafit,
    "LRGeom": fixed_rank.lrgeom,
}
COLOURS = {name: f"C{k}" for k, name in enumerate([*GEOMETRIES, *RIVALS])}
LAM, TOLERANCE, MAX_ITERATIONS = 1e-5, 1e-5, 500
HEADER = ["Solver", "Iterations", "Seconds", "Cost above optimum", "Error", "Rank", "Ending"]
RULES = (
    "The rivals are our implementations, not their authors' codes, and LRGeom is pymanopt's trust "
    "region on its fixed-rank embedded geometry. LMaFit and LRGeom are told the rank. A rival "
    f"stops when its cost is within {TOLERANCE:g} of our certified one, after {MAX_ITERATIONS} "
    "iterations, or at a time cap of %g s. It is told that cost, while our seconds include "
    "proving it. Errors are relative, and against the planted matrix. Our curves show the cost at "
    "each stage's λ, and are cut off at a tenth of the tolerance."
)


class _Over(Exception):
    pass


@dataclass
class Run:
    """`steps` are (iteration, seconds, cost)."""

    name: str
    steps: list[tuple[int, float, float]] = field(default_factory=list)
    seconds: float = 0.0
    ending: str = "stalled"
    X: Any = None


class Race:
    def __init__(self, instance: Instance, lam: float, rivals: list[str], cap: float) -> None:
        self._instance, self._lam, self._cap = instance, lam, cap
        self.runs = [self._ours(geometry) for geometry in GEOMETRIES]
        self._optimum = min(run.steps[-1][2] for run in self.runs)
        self.runs += [self._rival(name) for name in rivals]

    def _ours(self, geometry: str) -> Run:
        seconds, model = timed(lambda: self._instance.fit(self._lam, geometry))
        steps = [(step.iteration, step.seconds, step.cost) for step in model.history]
        factors = self._instance.factors_of(model)
        return Run(geometry, steps, seconds, model.certificate.status, factors)

    def _rival(self, name: str) -> Run:
        run, resumed = Run(name), time.perf_counter()

        def record(X: LowRank, residuals: np.ndarray) -> None:
            """The clock stands still in here."""
            nonlocal resumed
            run.seconds += time.perf_counter() - resumed
            run.X, cost = X, residuals @ residuals + self._lam * X.spectrum().sum()
            run.steps.append((len(run.steps) + 1, run.seconds, cost))
            endings = {
                "reached": cost <= (1 + TOLERANCE) * self._optimum,
                "diverged": not cost < 1e6 * run.steps[0][2],
                "iteration cap": len(run.steps) >= MAX_ITERATIONS,
                "time cap": run.seconds >= self._cap,
            }
            if any(endings.values()):
                run.ending = max(endings, key=endings.__getitem__)
                raise _Over
            resumed = time.perf_counter()

        with suppress(_Over):
            RIVALS[name](self._instance, self._lam, record)
        return run

    def rows(self, *lead: object) -> list[list[object]]:
        rows = []
        for run in self.runs:
            iterations, _, cost = run.steps[-1]
            quality = f"{cost / self._optimum - 1:.1e}", f"{self._instance.error(run.X):.1e}"
            rank = run.X.left.shape[1]
            rows.append([*lead, run.name, iterations, run.seconds, *quality, rank, run.ending])
        return rows

    def draw(self, axes: Any, by: str, title: str) -> None:
        for run in self.runs:
            iterations, seconds, costs = np.transpose(run.steps)
            excess = np.maximum(costs / self._optimum - 1, TOLERANCE / 10)
            x = iterations if by == "iteration" else seconds
            axes.semilogy(x, excess, label=run.name, color=COLOURS[run.name])
        axes.set(xlabel=by, ylabel="relative cost above optimum", title=title)


def convergence(setting: Setting) -> list[str]:
    cap = 0.2 if setting.quick else 3.0
    small = setting.instance(100, 100, 5, oversampling=4)
    plain = ["Soft-Impute", "plain FPCA", "APG"]
    races = {lam: Race(small, lam, plain, cap) for lam in (10, 1, 1e-2, LAM)}
    text = [
        "## Convergence",
        RULES % cap,
        "100 × 100, rank 5, oversampling 4. As in the paper, no rival uses continuation here.",
        table(["λ", *HEADER], [row for lam, r in races.items() for row in r.rows(f"{lam:g}")]),
    ]
    with setting.plot("convergence", len(races), text) as panels:
        for axes, (lam, race) in zip(panels, races.items(), strict=True):
            race.draw(axes, "iteration", f"λ = {lam:g}")
    wide = setting.instance(150, 300, 10, oversampling=5)
    race = Race(wide, LAM, [name for name in RIVALS if name != "plain FPCA"], cap)
    text += [f"150 × 300, rank 10, oversampling 5, λ = {LAM:g}.", table(HEADER, race.rows())]
    with setting.plot("training", 2, text) as panels:
        for axes, by in zip(panels, ("iteration", "seconds"), strict=True):
            race.draw(axes, by, "150 × 300")
    return text


def scaling(setting: Setting) -> list[str]:
    sizes, cap = ((200, 600), 0.2) if setting.quick else (range(200, 2201, 400), 3.0)
    rivals, races = ["FPCA", "SVT", "APGL", "LMaFit", "LRGeom"], []
    for n in sizes:
        instance = setting.instance(n, n, 10, entries=round(40 * n * np.log10(n)))
        races.append(Race(instance, LAM, rivals, cap))
    rows = [row for n, race in zip(sizes, races, strict=True) for row in race.rows(n)]
    text = [
        "## Scaling",
        f"n × n, rank 10, 40 n log₁₀ n entries, λ = {LAM:g}, one run. The paper's method usually "
        "beats SVT and FPCA here. Like the paper, this leaves out Soft-Impute and APG, which do "
        "not converge at this λ. A cross marks a rival that was stopped short.",
        RULES % cap,
        table(["n", *HEADER], rows),
    ]
    with setting.plot("scaling", 2, text) as panels:
        for runs in zip(*(race.runs for race in races), strict=True):
            name = runs[0].name
            short = [k for k, run in enumerate(runs) if run.ending not in ("optimal", "reached")]
            figures = [run.seconds for run in runs], [run.steps[-1][0] for run in runs]
            for axes, y in zip(panels, figures, strict=True):
                axes.semilogy(sizes, y, "x-", markevery=short, label=name, color=COLOURS[name])
        for axes, label in zip(panels, ("seconds", "iterations"), strict=True):
            axes.set(xlabel="n", ylabel=label)
    return text


def large(setting: Setting) -> list[str]:
    n, cap = (2000, 1.0) if setting.quick else (50_000, 20.0)
    race = Race(setting.instance(n, n, 5, oversampling=8), LAM, ["APGL", "LMaFit", "LRGeom"], cap)
    text = [
        f"## {n} × {n}",
        f"Rank 5, oversampling 8, λ = {LAM:g}. The paper's method competes with APGL and LMaFit "
        "here, and is slower than LRGeom. The paper meets APGL at a larger λ, 1e-5 of λ_max.",
        RULES % cap,
        table(HEADER, race.rows()),
    ]
    with setting.plot("large", 2, text) as panels:
        for axes, by in zip(panels, ("iteration", "seconds"), strict=True):
            race.draw(axes, by, f"{n} × {n}")
    return text
