"""The time of each kind of pass over the entries, at a fixed rank and under a memory budget."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bigtrace
from benchmarks.common import medians
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options
from bigtrace.fitting.problems.completion import CompletionFitter
from bigtrace.fitting.problems.settings import Problem
from bigtrace.kernels import layout
from bigtrace.solver.factors import scatter
from bigtrace.solver.spectrum import BLOCK

THREADS = 2
KINDS = ("gradient", "hessian", "lanczos")
NAMES = ("Gradient", "Hessian product", "Lanczos block")
# Short passes are repeated for about this many seconds, and long ones three times.
SECONDS = 3.0


def fitter_of(store: Path, **options: Any) -> CompletionFitter:
    parts = Problem(biases=True), Options(**options), Control(), Checkpoint()
    return CompletionFitter(bigtrace.open_store(store), *parts)


def seconds_per_pass(store: Path, rank: int, memory: str | None) -> dict[str, float]:
    """The work of a pass does not depend on the factors' values, so these are random."""
    job = fitter_of(store, rank_max=rank, threads=THREADS, memory=memory)
    with job.control.running(False), job:
        loss, rng = job._open()[0], np.random.default_rng(0)
        sides = [np.hstack([own, rng.normal(0, 0.1, (len(own), rank))]) for own in loss.origin()]
        point = scatter(loss, *sides)
        left, out = (loss.shards.map(layout.pad, point.left, np.float32) for _ in range(2))
        right = layout.pad(point.right, np.float32)
        block = layout.pad(rng.normal(size=(len(right), BLOCK)), np.float32)
        jobs: list[Callable[[], Any]] = [
            lambda: (loss.release(), loss.evaluate(point).value),
            lambda: loss.hessian(left, right, out)(),
            lambda: loss.normal_matmat(block),
        ]
        named, start = dict(zip(KINDS, jobs, strict=True)), time.perf_counter()
        medians(named, 1)  # Loads the kernels, and checks and keeps the entries.
        return medians(named, max(3, int(SECONDS / (time.perf_counter() - start))))


def pass_count(fit: dict[str, Any]) -> int:
    return sum(fit[f"{kind}_passes"] for kind in KINDS)


def mean_pass(seconds: dict[str, float], fit: dict[str, Any]) -> float:
    """The mean time of a pass, with the three kinds as frequent as in this fit."""
    return sum(seconds[kind] * fit[f"{kind}_passes"] for kind in KINDS) / pass_count(fit)
