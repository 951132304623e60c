"""What a command shows: text, tables and verdicts, on a terminal or in a pipe.

A command describes its result as a list of parts and hands them to `common.emit` or
`common.note`. A terminal gets colour and aligned tables from `cli.terminal`. Anything else gets
plain text, and never imports rich.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from bigtrace.progress import printable

if TYPE_CHECKING:
    from bigtrace.certificate import Certificate

Level: TypeAlias = Literal["good", "caution", "bad"]

# Significant digits of a column's largest number. The others get the same decimal places.
DIGITS = 4
# A column whose largest number lies outside this range is shown with exponents.
FIXED_POINT_RANGE = (1e-3, 1e9)
# Under these statuses the fit is as near the optimum as it was asked to be, or as it can be.
NEARLY_OPTIMAL = ("stopping_rule", "precision_limit")


@dataclass(frozen=True)
class Verdict:
    """A statement that a terminal shows in green (good), yellow (caution) or red (bad)."""

    text: str
    level: Level

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Table:
    """Rows of values under a header. Numbers are rounded and aligned to the right.

    Attributes
    ----------
    header : sequence of str
        The names of the columns. With no names, the table has no header line.
    rows : sequence of sequences
        Text, numbers, booleans, or None for a blank.
    formats : mapping
        Format specifications by column name, such as ``{"gap": ".1e", "entries": ","}``.
    highlight : collection of int
        The positions of the rows that stand out on a terminal, such as the chosen one.
    plain : str, optional
        What a pipe gets in place of the table, where scripts may rely on an earlier form.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    _: KW_ONLY
    formats: Mapping[str, str] = field(default_factory=dict)
    highlight: Collection[int] = ()
    plain: str | None = None

    def columns(self) -> list["Column"]:
        """The columns as text that is safe to print."""
        values = list(zip(*self.rows, strict=True)) or [()] * len(self.header)
        names = self.header or [""] * len(values)
        return [
            _column(name, column, self.formats.get(name))
            for name, column in zip(names, values, strict=True)
        ]

    def __str__(self) -> str:
        if self.plain is not None:
            return self.plain
        padded = []
        for column in self.columns():
            cells = [column.name, *column.cells] if self.header else column.cells
            width, pad = max(map(len, cells)), str.rjust if column.numeric else str.ljust
            padded.append([pad(cell, width) for cell in cells])
        return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


@dataclass(frozen=True)
class Column:
    """One column of a table, as text."""

    name: str
    cells: list[str]
    numeric: bool


Part: TypeAlias = str | Table | Verdict


def verdict(certificate: "Certificate") -> Verdict:
    """The certificate's explanation, at the level that its status deserves."""
    if certificate.optimal:
        return Verdict(certificate.explain(), "good")
    close = certificate.status in NEARLY_OPTIMAL
    return Verdict(certificate.explain(), "caution" if close else "bad")


def described(model: Any) -> list[Part]:
    """The lines of ``model.describe()``, with the certificate's line as a verdict."""
    found = replace(verdict(model.certificate), text=model._explanation())
    return [found if line == found.text else line for line in model.describe().split("\n")]


def _column(name: str, values: Sequence[Any], spec: str | None) -> Column:
    numbers = [value for value in values if _is_number(value)]
    if spec is None:
        whole = all(isinstance(number, Integral) for number in numbers)
        spec = "d" if whole else _float_format(numbers)
    cells = [format(value, spec) if _is_number(value) else _word(value) for value in values]
    return Column(_word(name), cells, bool(numbers))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _float_format(numbers: Sequence[Any]) -> str:
    largest = max((abs(number) for number in numbers if math.isfinite(number)), default=0) or 1
    if not FIXED_POINT_RANGE[0] <= largest < FIXED_POINT_RANGE[1]:
        return f".{DIGITS - 1}e"
    return f"z,.{max(DIGITS - 1 - math.floor(math.log10(largest)), 0)}f"


def _word(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else printable(str(value)).replace("\n", "\\n")
