"""Completing a table from start to end: read it, fit it, and give it back or write it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigtrace.errors import warn
from bigtrace.imputation.covariance_fit import CovarianceFiller
from bigtrace.imputation.files import FileSource
from bigtrace.imputation.fit import TableFit, fit_table
from bigtrace.imputation.frames import Frame, library_of, open_frame
from bigtrace.imputation.long import LongFit, fit_long
from bigtrace.imputation.output import (
    Assembler,
    CellTypes,
    Output,
    as_array,
    check_contents,
    check_output,
    write_table,
)
from bigtrace.imputation.rows import Rows, numbered
from bigtrace.imputation.settings import Settings
from bigtrace.imputation.solving import Runner
from bigtrace.imputation.source import Source
from bigtrace.imputation.summary import TableSummary, listed, summarize, warn_of_poor_fills
from bigtrace.imputation.survey import Survey
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.profile import is_number
from bigtrace.progress import Progress, Update
from bigtrace.spelling import option
from bigtrace.store.budget import Budget
from bigtrace.store.tables import check_not_input


@dataclass(frozen=True, kw_only=True, eq=False)
class _Fitted:
    """A table and its fit. A table without blanks needs none."""

    assembler: Assembler
    survey: Survey
    fit: TableFit | LongFit | None
    summary: TableSummary

    def blocks(self, report: Progress) -> Iterator[Rows]:
        height = self.survey.height
        for start, block in numbered(self.assembler.source, height):
            report(Update(f"filling: {start:,} of {height:,} rows", start / height))
            yield block if self.fit is None or block.aside else self.fit.fill(block, start)


def complete_to_file(
    table: Any, output: Output, reading: ReadOptions, settings: Settings, report: Progress
) -> TableSummary:
    """Stream the filled table to a file, or to standard output if that is "-"."""
    check_not_input(output, table if isinstance(table, list | tuple) else [table])
    memory = settings.options.memory
    source = FileSource(table, reading, settings, Budget(memory).total)
    check_output(output, source, settings.interval is not None)
    done = _fit(source, settings, report, output)
    write_table(output, done.blocks(report), done.assembler, done.survey.height, memory)
    return done.summary


def complete_in_memory(
    table: Any, reading: ReadOptions, settings: Settings, report: Progress
) -> tuple[Any, TableSummary]:
    """The filled table, as the kind of object that it was."""
    library = library_of(table)
    if library == "dask" and hasattr(table, "get_partition"):
        from dask.dataframe import from_pandas

        filled, summary = complete_in_memory(table.compute(), reading, settings, report)
        return from_pandas(filled, table.npartitions, sort=False), summary
    if library == "polars" and hasattr(table, "collect"):
        filled, summary = complete_in_memory(table.collect(), reading, settings, report)
        return filled.lazy(), summary
    source = open_frame(table, reading, settings) or FileSource(
        table, reading, settings, Budget(settings.options.memory).total
    )
    done = _fit(source, settings, report)
    blocks, assembler = list(done.blocks(report)), done.assembler
    if isinstance(source, Frame):
        _warn_of_text(done.summary, settings)
        values = np.concatenate([block.values for block in blocks])
        filled = source.rebuilt(values, assembler.rounded, assembler.added_columns(blocks))
    elif source.named or (source.others and not isinstance(table, np.ndarray)):
        filled = assembler.table(blocks)
    else:
        filled = _like(table, [as_array(block, source) for block in blocks])
        if settings.interval is not None:
            ends = ([as_array(block.end(k), source) for block in blocks] for k in (0, 1))
            filled = filled, *(_like(table, end) for end in ends)
    return filled, done.summary


def _like(table: Any, blocks: list[np.ndarray]) -> np.ndarray:
    filled = np.concatenate(blocks)
    if not isinstance(table, np.ndarray):
        return filled
    filled = filled.astype(table.dtype if table.dtype.kind == "f" else float, copy=False)
    filled = filled.reshape(table.shape)
    return np.ma.array(filled) if np.ma.isMaskedArray(table) else filled


def _fit(
    source: Source, settings: Settings, report: Progress, output: Output | None = None
) -> _Fitted:
    runner, types = Runner(settings, report), CellTypes(source)
    survey = Survey(types, len(source.numbers), settings.options.seed, report)
    if output is not None:
        check_contents(output, source, types, survey.height)
    _warn_before_fit(source, survey, settings)
    fit: TableFit | LongFit | None = None
    if survey.blanks and source.entries is not None:
        fit = fit_long(source, source.entries, survey, runner)
    elif survey.blanks:
        fit = fit_table(source, survey, runner)
        # A row without numbers may still be placed by its categories.
        placed = bool(source.categories) and isinstance(fit.filler, CovarianceFiller)
        if survey.empty_rows and not placed:
            warn(survey.describe_empty_rows())
        if survey.empty_cols:
            warn(survey.describe_empty_cols(source.names, filled=not fit.skipped.any()))
    summary = summarize(source, survey, fit)
    warn_of_poor_fills(summary, survey)
    gaps, rounded = survey.counts < survey.height, survey.whole & bool(settings.whole)
    assembler = Assembler(source, types, gaps, rounded, settings.interval is not None)
    return _Fitted(assembler=assembler, survey=survey, fit=fit, summary=summary)


def _warn_before_fit(source: Source, survey: Survey, settings: Settings) -> None:
    if source.entries is not None:
        return
    # These were perhaps meant to be filled: they have blanks, and most of their cells are numbers.
    doubtful = [
        column.name or column.title
        for column in source.others
        if column.role in ("text", "category", "id")
        and column.profile.gaps
        and 2 * sum(is_number(cell.strip("$€£% ")) for cell in column.profile.filled)
        > len(column.profile.filled)
        and not (column.role == "id" and column.profile.numeric)
        and settings.categories is None
    ]
    if doubtful:
        warn(
            f"blanks are left in {listed(doubtful)}, where some cells are text and not numbers; "
            f"to fill a column, name it in {option('columns')}"
        )
    if not survey.blanks:
        return
    if settings.categories is not None and settings.fixes_problem:
        warn(
            f"the columns in {option('categories')} are kept, but do not help a fit whose λ, "
            "biases, weighting or units are given"
        )
    as_they_are = settings.standardize is False or (settings.lam and not settings.standardize)
    if survey.mixed_units and as_they_are:
        warn(
            "some columns vary far more than others, and will rule the fit; if their units "
            f"differ, use {option('standardize', True)}"
        )


def _warn_of_text(summary: TableSummary, settings: Settings) -> None:
    """Nothing is printed for a data frame, so say which of its columns had no part in the fit."""
    roles = ("text", "category") if settings.fixes_problem else ("text",)
    idle = [column.name for column in summary.columns[1:] if column.role in roles]
    if idle and summary.info["layout"] == "wide" and summary.info["status"] is not None:
        warn(f"columns that do not hold numbers are left as they are: {listed(idle)}")
