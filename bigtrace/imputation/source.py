"""A table to be filled, as blocks of rows that can be read any number of times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import to_strings
from bigtrace.errors import InputError, warn
from bigtrace.imputation.layout import Entries, find_entries
from bigtrace.imputation.roles import Column, Role, assign_roles
from bigtrace.imputation.rows import Rows
from bigtrace.imputation.settings import Settings
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.profile import Profile
from bigtrace.spelling import option

# The reading options that concern a table's columns, whatever holds it.
COLUMN_OPTIONS = ("row", "col", "value", "weight", "layout", "row_names", "missing")


class Source:
    """The columns with their roles, in the order in which they are written out, and the rows.

    `entries` is None unless the table is long. Its one column of numbers then holds the values.
    """

    # Whether the cells are text that people or spreadsheets wrote, as opposed to typed data.
    written = False
    # Whether it is a sheet of a workbook, whose dates come as text and must go out as dates.
    workbook = False
    columns: list[Column]
    entries: Entries | None = None

    def __iter__(self) -> Iterator[Rows]:
        raise NotImplementedError

    def describe(self) -> str:
        """What was read, or nothing for a table in memory."""
        return ""

    def _assign(self, columns: list[Column], reading: ReadOptions, settings: Settings) -> None:
        self.columns = assign_roles(columns, settings, reading.row_names)
        self.entries = entries = find_entries(self.columns, reading, settings)
        if entries is not None:
            roles: dict[int, Role] = {
                c.position: "excluded" if c.role == "number" else c.role for c in self.columns
            }
            roles |= {entries.row.position: "id", entries.col.position: "id"}
            roles[entries.value.position] = "number"
            self.columns = [replace(c, role=roles[c.position]) for c in self.columns]
        self.numbers = [column for column in self.columns if column.role == "number"]
        self.others = [column for column in self.columns if column.role != "number"]
        self.categories = [c for c in self.others if c.role == "category" and entries is None]
        if not self.numbers:
            raise InputError(
                f"the table has no columns of numbers; name any with {option('columns')}"
            )

    @property
    def named(self) -> bool:
        return self.columns[0].name is not None

    @property
    def names(self) -> list[str] | None:
        """The names of the columns of numbers."""
        return [column.name or "" for column in self.numbers] if self.named else None

    def _labels(self, cells: dict[int, pa.Array]) -> list[pa.Array]:
        return [as_text(cells[column.position]) for column in self.categories]


def as_text(cells: pa.Array) -> pa.Array:
    """Cells of any type as trimmed text. A null is empty, as is a cell with no form as text."""
    try:
        text = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return to_strings([""] * len(cells))
    return pc.coalesce(text, to_strings([""])[0])


def profile_of(cells: Iterable[str] | Sequence[str], reading: ReadOptions) -> Profile:
    """The profile of a column's first cells, in which the user's own marks count as blanks."""
    marks = {mark.lower() for mark in reading.sentinels}
    return Profile(lambda _: ["" if cell.lower() in marks else cell for cell in cells], 0)


def matrix_columns(width: int) -> list[Column]:
    """The columns of an array, of which nothing is known but that they hold numbers."""
    empty = partial(Profile, lambda _: [])
    return [Column(at, None, empty(at)) for at in range(width)]


def warn_of_idle_options(reading: ReadOptions, used: Sequence[str], subject: str) -> None:
    for field in fields(reading):
        if field.name not in used and getattr(reading, field.name) != field.default:
            warn(f"{option(field.name)} has no effect on {subject}")


def refuse_infinite(values: np.ndarray, columns: list[Column]) -> None:
    for row, k in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"the table, row {row + 1}: the value in {columns[k].title} is infinite")
