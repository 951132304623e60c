"""The account of a completion: what was done with each column, and how well it was filled."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bigtrace.certificate import Certificate
from bigtrace.errors import warn
from bigtrace.imputation.covariance_fit import CovarianceFiller
from bigtrace.imputation.factor_fit import MIN_HELD_OUT_CELLS
from bigtrace.imputation.fit import TableFit
from bigtrace.imputation.long import LongFit
from bigtrace.imputation.source import Source
from bigtrace.imputation.survey import EXAMPLES, Survey
from bigtrace.spelling import option

# A column is filled no better than by its mean unless its error is below this share of the mean's.
MAX_USEFUL_ERROR = 0.99
# One column is judged only on this many held-out cells, or on all that it has.
MIN_TELLING_CELLS = 20


@dataclass(frozen=True, kw_only=True)
class ColumnSummary:
    """What `complete` did with one column.

    Attributes
    ----------
    name : str
        Its name, or "column 3" if it has none.
    role : str
        "number" if it was fitted. Otherwise "category", "id", "code", "date", "text" or "excluded".
    treatment : str
        What was done with it, in a few words.
    filled : int
        The number of blanks that were filled.
    held_out : int
        The number of its values that were held out, to measure the errors.
    error, mean_error : float or None
        The RMSE on held-out cells, and that of the column's mean, in the column's own units.

    Examples
    --------
    >>> table = np.outer(np.arange(10.0, 30.0), [1, 2])
    >>> table[3, 1] = np.nan
    >>> filled, summary = bigtrace.complete(table, return_summary=True)
    >>> summary.columns[1].role, summary.columns[1].filled
    ('number', 1)
    """

    name: str
    role: str
    treatment: str
    filled: int = 0
    held_out: int = 0
    error: float | None = None
    mean_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class TableSummary:
    """What `complete` did with a table. `print` shows it.

    Attributes
    ----------
    columns : list of ColumnSummary
    notes : list of str
        How the table was read and fitted, in sentences.
    certificate : Certificate or None
        That of the convex fit, or None if the table had no blanks.
    info : dict
        The figures that ``bigtrace complete --json`` prints.

    Examples
    --------
    >>> table = np.outer(np.arange(10.0, 30.0), [1, 2])
    >>> table[3, 1] = np.nan
    >>> filled, summary = bigtrace.complete(table, return_summary=True)
    >>> len(summary.columns), summary.certificate.optimal
    (2, True)
    """

    columns: list[ColumnSummary]
    notes: list[str]
    certificate: Certificate | None
    info: dict[str, Any]

    def __str__(self) -> str:
        lines = [*self.notes, *([self.certificate.explain()] if self.certificate else [])]
        for column in self.columns:
            line = f"{column.name}: {column.treatment}"
            line += f"; filled {column.filled:,}" if column.filled else ""
            if column.error is not None:
                line += f"; held-out RMSE {column.error:.4g}, the mean's {column.mean_error:.4g}"
            lines.append(line)
        return "\n".join(lines)


def summarize(source: Source, survey: Survey, fit: TableFit | LongFit | None) -> TableSummary:
    wide = fit.wide if isinstance(fit, LongFit) else fit
    errors, filled = np.full((2, survey.width), np.nan), survey.height - survey.counts
    treatments = {c.position: f"{c.role}, kept" for c in source.others}
    treatments |= {c.position: "no blanks" if fit is None else "fitted" for c in source.numbers}
    held_out = np.zeros(survey.width, int)
    if isinstance(fit, LongFit):
        held_out[0] = fit.held_out
        errors[:, 0], filled = fit.errors, filled - np.isnan(fit.values).sum()
    elif fit is not None:
        treatments |= _treatments(source, survey, fit)
        if fit.cells is not None:
            errors = np.array(fit.cells.errors(survey.width))
            held_out = np.bincount(fit.cells.cols, minlength=survey.width)
        filled = filled * ~fit.skipped
    if (entries := source.entries) is not None:
        treatments |= {entries.row.position: "row ids", entries.col.position: "column ids"}
        treatments |= {entries.weight.position: "weights"} if entries.weight else {}
    figures: dict[int, dict[str, Any]] = {}
    for k, column in enumerate(source.numbers):
        error, mean_error = (None if np.isnan(e) else float(e) for e in errors[:, k])
        figures[column.position] = {
            "filled": int(filled[k]),
            "held_out": int(held_out[k]),
            "error": error,
            "mean_error": mean_error,
        }
    columns = [
        ColumnSummary(
            name=column.name or column.title,
            role=column.role,
            treatment=treatments[column.position],
            **figures.get(column.position, {}),
        )
        for column in source.columns
    ]
    info = {
        **(fit.model.info() if fit else {"status": None}),
        "kind": "table",
        "layout": "wide" if entries is None else "entries",
        "rows": survey.height,
        "cols": survey.width,
        "entries": survey.observed,
        "filled": int(filled.sum()),
        "empty_rows": survey.empty_rows if entries is None else 0,
        "empty_cols": survey.empty_cols,
        "standardized": wide is not None and wide.scaling.standardized,
        "columns": [asdict(column) for column in columns],
    }
    if wide is not None and wide.cells is not None:
        cells, standard = wide.cells, wide.scaling.standard_cells
        misses = standard(cells.cols, cells.predictions) - standard(cells.cols, cells.values)
        info["validation_rmse"] = float(np.sqrt(np.mean(misses**2)))
    notes = [note for note in (source.describe(), *_notes(source, fit, wide)) if note]
    if source.workbook:
        notes.append("Only this sheet's values are kept, without its formats or any other sheet.")
    if isinstance(fit, TableFit) and (whole := survey.whole & ~fit.whole & (filled > 0)).any():
        names = listed([source.numbers[k].name or str(k + 1) for k in np.flatnonzero(whole)])
        notes.append(f"{option('whole', True)} would keep the whole numbers of {names} whole.")
    certificate = fit.model.certificate if fit else None
    return TableSummary(columns=columns, notes=notes, certificate=certificate, info=info)


def _treatments(source: Source, survey: Survey, fit: TableFit) -> dict[int, str]:
    filler, scaling = fit.filler, fit.scaling
    learned = filler if isinstance(filler, CovarianceFiller) else None
    treatments = {}
    for k, column in enumerate(source.numbers):
        steps = ["fitted"]
        if not survey.counts[k]:
            steps = ["left empty" if fit.skipped[k] else "table's mean"]
        elif scaling.scale[k] == 0:
            steps = ["constant"]
        elif learned is not None and not np.isnan(learned.fallbacks[k]):
            steps = ["column's mean"]
        else:
            if scaling.transform is not None and k in scaling.skewed:
                steps = [f"fitted as {'log' if scaling.transform == 'logarithm' else 'root'}"]
            steps += ["corrected"] if learned is not None and k in learned.corrections else []
        steps += ["rounded"] if fit.whole[k] and survey.counts[k] < survey.height else []
        treatments[column.position] = ", ".join(steps)
    if learned is not None:
        used = learned.design.categories.with_indicators()
        used |= {at for correction in learned.corrections.values() for at in correction.effects}
        treatments |= {source.categories[at].position: "category, helps the fit" for at in used}
    return treatments


def _notes(source: Source, fit: TableFit | LongFit | None, wide: TableFit | None) -> list[str]:
    if fit is None:
        return ["The table has no blanks. To predict entries that it lacks, use 'bigtrace fit'."]
    notes = ["It is a long table, with one entry on each line." if source.entries else ""]
    if wide is None or not isinstance(wide.filler, CovarianceFiller):
        if wide is not None and wide.scaling.standardized:
            notes.append("The columns were standardised, and λ is in those units.")
        return [*notes, fit.model.describe().partition("\n")[0]]
    notes.append("The columns were standardised, and the fit is weighted by their covariance.")
    if not fit.model.certificate.optimal:
        notes.append("That fit is not certified, so the fills come from the covariance alone.")
    elif wide.filler.corrections:
        notes.append(
            "In the columns marked 'corrected', a term learned from similar rows is added to the "
            "certified fit. The certificate does not cover that term."
        )
    return notes


def warn_of_poor_fills(summary: TableSummary, survey: Survey) -> None:
    """Name the columns whose held-out cells were predicted no better than by their means."""
    numbers = [column for column in summary.columns if column.role == "number"]
    judged = [k for k, c in enumerate(numbers) if c.filled and c.mean_error and c.error is not None]
    filled, deviations = [numbers[k] for k in judged], survey.deviations[judged, None]
    errors = np.array([(column.error, column.mean_error) for column in filled]).reshape(-1, 2)
    counts = np.array([column.held_out for column in filled])
    poor = errors[:, 0] >= MAX_USEFUL_ERROR * errors[:, 1]
    telling = counts >= np.minimum(MIN_TELLING_CELLS, survey.counts[judged])
    ours, means = np.sqrt(counts @ (errors / np.where(deviations > 0, deviations, np.inf)) ** 2)
    if (poor & telling).any():
        where = f"in {listed([filled[k].name for k in np.flatnonzero(poor & telling)])}"
    elif counts.sum() >= MIN_HELD_OUT_CELLS and ours > MAX_USEFUL_ERROR * means:
        where = "overall"
    else:
        return
    warn(
        f"on held-out cells, the fills are no better than the column's mean {where}, "
        "so trust them little"
    )


def listed(names: list[str]) -> str:
    more = f" and {len(names) - EXAMPLES:,} more" if len(names) > EXAMPLES + 2 else ""
    return ", ".join(repr(name[:40]) for name in (names[:EXAMPLES] if more else names)) + more
