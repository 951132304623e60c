"""Fitting a wide table, and filling its rows or new ones from the fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bigtrace.api.fit import fit_store
from bigtrace.errors import InputError, UncertifiedWarning, warn
from bigtrace.fitting.checkpoint import Checkpoint
from bigtrace.fitting.control import Control
from bigtrace.fitting.options import Options, check_number
from bigtrace.fitting.problems.settings import Problem
from bigtrace.imputation.survey import Survey
from bigtrace.io.readers import DenseBlock, ReadOptions
from bigtrace.io.readers.table import DenseMatrix
from bigtrace.model import Model
from bigtrace.model.foldin import LARGEST
from bigtrace.progress import Progress
from bigtrace.store import as_store


@dataclass(frozen=True)
class Settings:
    lam: float | None
    standardize: bool
    clip: bool | None
    problem: Problem
    options: Options
    max_time: float | None = None

    def __post_init__(self) -> None:
        check_number("lam", self.lam)
        check_number("max_time", self.max_time)
        if self.standardize not in (True, False):
            raise InputError(f"standardize must be True or False, not {self.standardize!r}")
        if self.clip not in (None, True, False):
            raise InputError(f"clip must be True, False or None, not {self.clip!r}")


class Scaling:
    """A value is centre + scale × its standard form. A scale of 0 pins a column to its centre."""

    def __init__(self, survey: Survey, standardize: bool) -> None:
        self.centre, self.scale = np.zeros(survey.width), np.ones(survey.width)
        if standardize:
            self.scale = survey.deviations
            if not np.isfinite(self.scale).all():
                raise InputError("the table's values are too large to standardise; rescale them")
            self.centre = np.where(survey.highs == survey.lows, survey.lows, survey.means)
            self.centre[survey.counts == 0] = survey.means @ (survey.counts / survey.observed)
        self._inverse = np.divide(1, self.scale, np.zeros(survey.width), where=self.scale > 0)

    def standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) * self._inverse


def numbered(blocks: Iterable[DenseBlock], height: int) -> Iterator[tuple[int, DenseBlock]]:
    """Each block of a later pass, with the position of its first row."""
    start = 0
    for block in blocks:
        start += len(block.values)
        if start > height:
            break
        yield start - len(block.values), block
    if start != height:
        raise InputError("the table changed while it was being read")


class _Standard(DenseMatrix):
    name, format = "the table", "wide table"

    def __init__(self, blocks: Iterable[DenseBlock], survey: Survey, scaling: Scaling) -> None:
        self.shape, self._blocks, self._scaling = (survey.height, survey.width), blocks, scaling

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        for start, block in numbered(self._blocks, self.shape[0]):
            yield start, self._scaling.standard(block.values)


class Filler:
    """The column side of a fitted table. It keeps none of the table's cells."""

    def __init__(self, model: Model, survey: Survey, scaling: Scaling, clip: bool | None) -> None:
        columns = model._scorer.columns
        training = replace(columns.training, entries=None, seen=None, baseline=None)
        self._columns, self._scaling = replace(columns, training=training), scaling
        self._known = survey.counts > 0
        clip = columns.bias_penalty is not None if clip is None else clip
        self._range = (survey.lows.min(), survey.highs.max()) if clip else (-np.inf, np.inf)

    def fill_fitted(self, values: np.ndarray, model: Model, start: int) -> np.ndarray:
        """Fill the rows of the fitted table from `start` on."""
        span, scorer = slice(start, start + len(values)), model._scorer
        return self._fill(values, scorer.left[span] * scorer.scale, scorer.bias[span])

    def fill_new(self, values: np.ndarray) -> np.ndarray:
        """Fill any rows, each from its own values alone."""
        usable = self.usable(values)
        given = self._scaling.standard(values)[usable]
        if np.abs(given).max(initial=0) > LARGEST:
            raise InputError(f"values above {LARGEST:g} cannot be folded in")
        indptr = np.r_[0, np.cumsum(usable.sum(axis=1))]
        solved = self._columns.solve_rows(indptr, np.nonzero(usable)[1], given, None)
        return self._fill(values, *solved)

    def usable(self, values: np.ndarray) -> np.ndarray:
        """Which cells say something of their row: those with a value, in a column that had any."""
        return ~np.isnan(values) & self._known

    def _fill(self, values: np.ndarray, factors: np.ndarray, bias: np.ndarray) -> np.ndarray:
        columns, placed = self._columns, self.usable(values).any(axis=1)
        scores = factors @ columns.factors.T + columns.mean
        scores[~placed] = scores[:, ~self._known] = columns.fallback
        scores += np.where(placed, bias, 0)[:, None]
        scores += np.where(self._known, columns.bias, 0)
        scores = self._scaling.centre + self._scaling.scale * scores
        return np.where(np.isnan(values), scores.clip(*self._range), values)


def fit_table(
    blocks: Iterable[DenseBlock], survey: Survey, settings: Settings, progress: bool | Progress
) -> tuple[Model, Filler]:
    """The model is of the standard values, with positions for ids, and has no seen entries."""
    scaling, options = Scaling(survey, settings.standardize), settings.options
    matrix, control = _Standard(blocks, survey, scaling), Control(settings.max_time)
    with (
        as_store(
            matrix, ReadOptions(layout="wide"), memory=options.memory, progress=progress
        ) as store,
        control.running(progress),
    ):
        model = fit_store(store, settings.lam, settings.problem, options, control, Checkpoint())
    model._training.entries = None
    if not model.certificate.optimal:
        warn(model.certificate.explain(), UncertifiedWarning)
    return model, Filler(model, survey, scaling, settings.clip)
