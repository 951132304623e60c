"""`bigtrace.complete`."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigtrace.errors import warn
from bigtrace.fitting.options import Options, read_options
from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY, Problem
from bigtrace.imputation.filling import Filler, Settings, fit_table, numbered
from bigtrace.imputation.frames import library_of, open_frame
from bigtrace.imputation.output import Output, as_table, check_output, write_table
from bigtrace.imputation.survey import UNLIKE_SPREADS, Survey
from bigtrace.io.readers import DenseBlock, DenseStream, ReadOptions, read_dense
from bigtrace.model import Model
from bigtrace.progress import Progress, reporting
from bigtrace.store.budget import Budget
from bigtrace.store.tables import check_not_input


def complete(
    table: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    lam: float | None = None,
    standardize: bool = False,
    biases: bool | None = None,
    weighting: float | None = None,
    bias_penalty: float = DEFAULT_BIAS_PENALTY,
    clip: bool | None = None,
    rank_max: int | None = None,
    tol: float = 1e-5,
    seed: int = 0,
    threads: int | None = None,
    memory: str | int | None = None,
    progress: bool | Progress = False,
    **reading: Any,
) -> Any:
    """Fill the blanks of a wide table. Its names, its order and its values stay as they are.

    An array or a data frame comes back as a new one of the same kind, and a file as an Arrow
    table. With `output`, the result is streamed to that file instead, and nothing is returned.

    `standardize` fits each column in units of its own mean and standard deviation. `clip` keeps
    the filled values within the table's range, as a model with biases does by default. A row or
    column with no values gets the mean plus any known bias, and a warning. The other options are
    those of `fit`.
    """
    options = Options(rank_max=rank_max, tol=tol, seed=seed, threads=threads, memory=memory)
    settings = Settings(
        lam,
        standardize,
        clip,
        Problem(biases=biases, weighting=weighting, bias_penalty=bias_penalty),
        options,
    )
    if output is None:
        return _same_kind(table, read_options("complete", reading), settings, progress)
    complete_to_file(table, output, read_options("complete", reading), settings, progress)
    return None


@dataclass(frozen=True)
class Completion:
    """A table and its fit. A table without blanks needs none."""

    stream: DenseStream
    survey: Survey
    model: Model | None = None
    filler: Filler | None = None

    def blocks(self, progress: bool | Progress) -> Iterator[DenseBlock]:
        with reporting(progress) as report:
            for start, block in numbered(self.stream, self.survey.height):
                report(f"filling: {start:,} of {self.survey.height:,} rows")
                if self.model is not None and self.filler is not None:
                    values = self.filler.fill_fitted(block.values, self.model, start)
                    block = replace(block, values=values)
                yield block

    def array(self, progress: bool | Progress) -> np.ndarray:
        filled = np.empty((self.survey.height, self.survey.width))
        for start, block in numbered(self.blocks(progress), len(filled)):
            filled[start : start + len(block.values)] = block.values
        return filled


def _fit(
    table: Any,
    reading: ReadOptions,
    settings: Settings,
    progress: bool | Progress,
    output: Output = "-",
    names: list[str] | None = None,
) -> Completion:
    memory = Budget(settings.options.memory).total
    stream = read_dense(table, reading, allow_missing=True, memory=memory)
    check_output(output, stream)
    with reporting(progress) as report:
        survey = Survey(stream, stream.width, report)
    check_output(output, stream, survey.height)
    for message in survey.gaps(names or stream.columns):
        warn(message)
    if not survey.blanks:
        return Completion(stream, survey)
    if survey.mixed_units and not settings.standardize:
        warn(
            f"some columns vary over {UNLIKE_SPREADS} times as much as most, and will rule the "
            "fit; if their units differ, use standardize (--standardize)"
        )
    return Completion(stream, survey, *fit_table(stream, survey, settings, progress))


def complete_to_file(
    table: Any, output: Output, reading: ReadOptions, settings: Settings, progress: bool | Progress
) -> Completion:
    check_not_input(output, table if isinstance(table, list | tuple) else [table])
    done = _fit(table, reading, settings, progress, output)
    write_table(output, done.blocks(progress), done.stream, done.survey, settings.options.memory)
    return done


def _same_kind(
    table: Any, reading: ReadOptions, settings: Settings, progress: bool | Progress
) -> Any:
    library, rest = library_of(table), (reading, settings, progress)
    if library == "dask" and hasattr(table, "get_partition"):
        from dask.dataframe import from_pandas

        return from_pandas(_same_kind(table.compute(), *rest), table.npartitions, sort=False)
    if library == "polars" and hasattr(table, "collect"):
        return _same_kind(table.collect(), *rest).lazy()
    if frame := open_frame(table, reading):
        done = _fit(frame.values, ReadOptions(), settings, progress, names=frame.names)
        return frame.rebuilt(done.array(progress))
    done = _fit(table, *rest)
    if done.stream.columns is not None or done.survey.label_type is not None:
        return as_table(list(done.blocks(progress)), done.stream, done.survey)
    filled = done.array(progress)
    if not isinstance(table, np.ndarray):
        return filled
    filled = filled.astype(table.dtype if table.dtype.kind == "f" else float, copy=False)
    filled = filled.reshape(table.shape)
    return np.ma.array(filled) if np.ma.isMaskedArray(table) else filled
