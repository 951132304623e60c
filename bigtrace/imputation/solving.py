"""The certified fits of one table, which share a time limit and a progress line."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bigtrace.errors import BigtraceWarning
from bigtrace.fitting.goals import SingleFit
from bigtrace.fitting.inputs import CompletionInput
from bigtrace.fitting.problems.settings import Problem
from bigtrace.fitting.run import RunSettings, run
from bigtrace.imputation.rows import Rows, numbered
from bigtrace.imputation.settings import Settings
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.table import DenseMatrix
from bigtrace.model import Model
from bigtrace.progress import Progress

# What a fit gets once the time is up. It then returns its starting point, with a true bound.
MIN_SECONDS = 1e-9
# The share of the time limit that choosing may take, so that some is left for the fit itself.
CHOICE_SHARE = 0.5


class TableMatrix(DenseMatrix):
    """A table's rows as the matrix to fit. `prepare` takes a block and its first row's position."""

    name, format = "the table", "wide table"

    def __init__(
        self,
        blocks: Iterable[Rows],
        shape: tuple[int, int],
        prepare: Callable[[Rows, int], np.ndarray],
    ) -> None:
        self.shape, self._blocks, self._prepare = shape, blocks, prepare

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        for start, block in numbered(self._blocks, self.shape[0]):
            if not block.aside:
                yield start, self._prepare(block, start)


class Runner:
    """Runs fits with the user's solver options, within what is left of `max_time`."""

    def __init__(self, settings: Settings, report: Progress) -> None:
        self.settings, self.report = settings, report
        start, allowed = time.monotonic(), settings.max_time or math.inf
        self._deadline, self._choice_deadline = start + allowed, start + CHOICE_SHARE * allowed
        self.choice_cut_short = False

    def must_stop_choosing(self) -> bool:
        """Whether the time for choosing settings is used up."""
        self.choice_cut_short = time.monotonic() >= self._choice_deadline
        return self.choice_cut_short

    def fit(
        self, source: Any, problem: Problem, lam: float | None, reading: ReadOptions | None = None
    ) -> Model:
        """Fit a matrix, or entries with their `reading`. It warns if it is not certified."""
        return self._run(source, problem, lam, reading, self._deadline)

    def _run(
        self,
        source: Any,
        problem: Problem,
        lam: float | None,
        reading: ReadOptions | None,
        deadline: float,
    ) -> Model:
        data = CompletionInput(
            source=source,
            problem=replace(problem, implicit=False),
            reading=reading or ReadOptions(layout="wide"),
        )
        left = max(deadline - time.monotonic(), MIN_SECONDS)
        limits = RunSettings(
            max_time=left if left < math.inf else None, progress=self.report, internal=True
        )
        return run(data, SingleFit(lam=lam), self.settings.options, limits)

    def trial(
        self, source: Any, problem: Problem, lam: float | None, reading: ReadOptions | None = None
    ) -> Model:
        """A fit that is only measured, so that its warnings are of no concern to the user."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BigtraceWarning)
            return self._run(source, problem, lam, reading, self._choice_deadline)
