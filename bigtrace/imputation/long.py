"""Filling a long table, which has a row id, a column id and a value on each line."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_arrow, to_numpy, whole
from bigtrace.errors import BigtraceWarning, InputError, warn
from bigtrace.fitting.problems.settings import Problem
from bigtrace.imputation.factor_fit import HELD_OUT_SHARE
from bigtrace.imputation.fit import TableFit, fit_table, round_columns
from bigtrace.imputation.layout import Entries
from bigtrace.imputation.roles import Column
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.solving import Runner
from bigtrace.imputation.source import as_text
from bigtrace.imputation.survey import MIN_VALUES_FOR_SPREAD, Survey, spreads_differ
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.labels import plain_integers
from bigtrace.io.readers.numbers import NumberReader
from bigtrace.metrics import rmse
from bigtrace.model import Model
from bigtrace.model.intervals import Calibration
from bigtrace.objectives.holdout import Holdout
from bigtrace.spelling import option

# A long table is standardised by way of its wide form, which is made in memory.
MAX_WIDE_CELLS = 20_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class LongFit:
    """Every line's value, with the ends of its interval, and the held-out RMSE beside the mean's.

    `wide` is the fit of the table's wide form, if it was standardised.
    """

    model: Model
    values: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None
    held_out: int
    errors: tuple[float, float]
    wide: TableFit | None = None

    def fill(self, rows: Rows, start: int) -> Rows:
        span = slice(start, start + len(rows))
        bounds = self.bounds and (self.bounds[0][span], self.bounds[1][span])
        return replace(rows, values=self.values[span], bounds=bounds)


def fit_long(blocks: Iterable[Rows], entries: Entries, survey: Survey, runner: Runner) -> LongFit:
    """Fit the lines that have values as `bigtrace.fit` would, unless their units are mixed."""
    settings, lines = runner.settings, [block for block in blocks if not block.aside]
    values = np.concatenate([block.values[:, 0] for block in lines])
    rows, cols = (_ids(lines, column) for column in (entries.row, entries.col))
    codes = _standardized_sides(rows, cols, values, runner, entries)
    if codes is not None:
        fit = _fit_wide_form(*codes, values, runner)
    else:
        weights = None if entries.weight is None else _weights(lines, entries.weight)
        fit = _fit_entries(rows, cols, values, weights, survey, runner)
    for array in (fit.values, *(fit.bounds or ())):
        round_columns(array, survey.whole & bool(settings.whole))
    return fit


def _text(lines: list[Rows], column: Column) -> pa.Array:
    return pa.concat_arrays([as_text(block.cells[column.position]) for block in lines])


def _ids(lines: list[Rows], column: Column) -> pa.Array:
    text = _text(lines, column)
    for line in np.flatnonzero(to_numpy(pc.binary_length(text)) == 0)[:1]:
        raise InputError(
            f"row {line + 1} has no id in {column.title}; if the table is not a list of entries, "
            f"say {option('layout', 'wide')}"
        )
    return text if (numbers := plain_integers(text)) is None else numbers


def _weights(lines: list[Rows], column: Column) -> np.ndarray:
    weights, bad = NumberReader("the table", ReadOptions()).read(_text(lines, column))
    if bad is not None and bad.any():
        raise InputError(f"row {bad.argmax() + 1}: the weight in {column.title} is not a number")
    return weights


def _mixed_units(codes: np.ndarray, values: np.ndarray) -> bool:
    """Whether the groups of lines that share an id on one side have very different spreads."""
    known = ~np.isnan(values)
    codes, values = codes[known], values[known]
    counts = np.bincount(codes)
    means = np.bincount(codes, values) / np.maximum(counts, 1)
    squares = np.bincount(codes, (values - means[codes]) ** 2) / np.maximum(counts, 1)
    return spreads_differ(np.sqrt(squares[counts >= MIN_VALUES_FOR_SPREAD]))


def _standardized_sides(
    rows: pa.Array, cols: pa.Array, values: np.ndarray, runner: Runner, entries: Entries
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each line's row and column in the wide form, or None if the values are fitted as they are.

    The columns are the side whose ids differ in spread, as the names of indicators would.
    """
    settings = runner.settings
    if settings.standardize is False:
        return None
    sides = [to_numpy(ids.dictionary_encode().indices).astype(np.int64) for ids in (rows, cols)]
    sizes = [int(codes.max()) + 1 for codes in sides]
    mixed = [side for side in (1, 0) if _mixed_units(sides[side], values)]
    possible = sizes[0] * sizes[1] <= MAX_WIDE_CELLS and entries.weight is None
    if settings.standardize:
        if not possible:
            raise InputError(
                f"{option('standardize', True)} needs a long table without weights, whose wide "
                f"form has at most {MAX_WIDE_CELLS:,} cells"
            )
    elif not mixed:
        return None
    elif settings.lam is not None or not possible:
        name = (entries.row, entries.col)[mixed[0]].title
        remedy = f"; if their units differ, use {option('standardize', True)}" if possible else ""
        warn(f"the values of some ids in {name} vary far more than most, and rule the fit{remedy}")
        return None
    side = min(mixed, key=sizes.__getitem__, default=1)
    return sides[1 - side], sides[side]


def _fit_wide_form(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, runner: Runner
) -> LongFit:
    known, table = ~np.isnan(values), np.full((rows.max() + 1, cols.max() + 1), np.nan)
    table[rows[known], cols[known]] = values[known]
    blocks = list(Rows(table).blocks())
    survey = Survey(blocks, table.shape[1], runner.settings.options.seed)
    fit = fit_table(blocks, survey, runner)
    filled = fit.fill(Rows(table), 0)

    def lines(cells: np.ndarray) -> np.ndarray:
        return np.where(known, values, cells[rows, cols])[:, None]

    errors = np.nan, np.nan
    if (cells := fit.cells) is not None:
        ours, means = (
            np.mean((g - cells.values) ** 2) for g in (cells.predictions, cells.baselines)
        )
        errors = float(np.sqrt(ours)), float(np.sqrt(means))
    bounds = filled.bounds and (lines(filled.bounds[0]), lines(filled.bounds[1]))
    return LongFit(
        model=fit.model,
        values=lines(filled.values),
        bounds=bounds,
        errors=errors,
        held_out=0 if cells is None else len(cells.cols),
        wide=fit,
    )


def _fit_entries(
    rows: pa.Array,
    cols: pa.Array,
    values: np.ndarray,
    weights: np.ndarray | None,
    survey: Survey,
    runner: Runner,
) -> LongFit:
    settings, blank = runner.settings, np.isnan(values)
    columns = {"row": rows, "col": cols, "value": to_arrow(values)}
    columns |= {} if weights is None else {"weight": to_arrow(weights)}
    known = pa.Table.from_arrays(list(columns.values()), list(columns)).filter(to_arrow(~blank))
    reading = ReadOptions(layout="entries", **{name: name for name in columns})  # type: ignore[arg-type]
    model = runner.fit(known, settings.problem, settings.lam, reading)
    wanted, filled = [ids.filter(to_arrow(blank)) for ids in (rows, cols)], values.copy()
    clip = True if settings.clip is None and settings.lam is None else settings.clip
    filled[blank] = model.predict(*wanted, clip=clip)
    bounds, calibration = None, model.calibration
    error, count = model.info()["validation_rmse"], calibration.count if calibration else 0
    if settings.interval is not None:
        if calibration is None:
            calibration, error = _calibrate(known, reading, model, runner)
        widths, count = np.zeros(len(values)), calibration.count
        widths[blank] = calibration.half_widths(settings.interval, *_counts(model, *wanted))
        bounds = (filled - widths)[:, None], (filled + widths)[:, None]
    errors = (np.nan, np.nan) if error is None else (error, float(survey.deviations[0]))
    return LongFit(
        model=model, values=filled[:, None], bounds=bounds, errors=errors, held_out=count
    )


def _counts(model: Model, rows: pa.Array, cols: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The entries that the model had in each pair's row and column."""
    row, col = model.row_map.find(rows), model.col_map.find(cols)
    return np.where(row < 0, 0, model.row_counts[row]), np.where(col < 0, 0, model.col_counts[col])


def _calibrate(
    entries: pa.Table, reading: ReadOptions, model: Model, runner: Runner
) -> tuple[Calibration, float]:
    """Fit the model's problem again without some entries. Return their calibration and RMSE."""
    held = Holdout(HELD_OUT_SHARE, runner.settings.options.seed).mask(0, len(entries))
    if held.all() or not held.any():
        raise InputError(f"the table is too small to hold out entries for {option('interval')}")
    rows, cols, values = map(whole, entries.filter(to_arrow(held)).columns[:3])
    problem = Problem(**model.problem_settings())
    trial = runner.trial(entries.filter(to_arrow(~held)), problem, model.lam, reading)
    with warnings.catch_warnings():
        # An id may have had all its entries held out.
        warnings.simplefilter("ignore", BigtraceWarning)
        predictions = trial.predict(rows, cols, clip=runner.settings.clip)
    residuals = to_numpy(values) - predictions
    return Calibration.fit(residuals, *_counts(trial, rows, cols)), rmse(
        predictions, to_numpy(values)
    )
