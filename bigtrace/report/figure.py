"""The description of a plot, which the SVG and the matplotlib back ends both draw."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

Point = tuple[float, float]

# A marker on each of more points than this only thickens the line.
MAX_MARKERS = 40
# Labels of vertical marks stay this share of the axis apart, so that they do not overlap.
LABEL_SPACING = 0.08


@dataclass(frozen=True)
class Axis:
    """`whole` keeps ticks on whole numbers; `zero` makes a linear axis start at zero."""

    label: str
    log: bool = False
    whole: bool = False
    zero: bool = False


@dataclass(frozen=True)
class Series:
    """`floor` marks values that the axis cannot show; `choice` rings the chosen λ.

    The x of `bars` are their edges, so the last point only closes the last bar.
    """

    points: list[Point]
    style: Literal["line", "dots", "bars", "floor", "choice"] = "line"
    label: str = ""
    colour: int = 0


@dataclass(frozen=True)
class Rule:
    """A straight line across the plot."""

    at: float
    label: str = ""


@dataclass(frozen=True)
class Figure:
    title: str
    caption: str
    x: Axis
    y: Axis
    series: list[Series]
    verticals: list[Rule] = field(default_factory=list)
    horizontals: list[Rule] = field(default_factory=list)

    @property
    def empty(self) -> bool:
        return not any(series.points for series in self.series)


def measured(points: Iterable[tuple[float, float | None]]) -> list[Point]:
    return [(float(x), float(y)) for x, y in points if y is not None and math.isfinite(y)]


def wide(values: Iterable[float]) -> bool:
    """Whether the values are positive and spread enough to need a logarithmic axis."""
    values = list(values)
    return bool(values) and 0 < 30 * min(values) < max(values)


def above_floor(lines: list[Series], usual: float) -> list[Series]:
    """Fit lines to a logarithmic axis: values of zero or less go a decade below all others.

    `usual` is a positive value on the axis's scale.
    """
    floor = min([usual, *(y for line in lines for _, y in line.points if y > 0)]) / 10
    low = [(x, floor) for line in lines for x, y in line.points if y <= 0]
    raised = [
        Series([(x, max(y, floor)) for x, y in line.points], line.style, line.label, line.colour)
        for line in lines
    ]
    return [*raised, Series(low, "floor", "zero or less")] if low else raised


def spaced(rules: list[Rule], span: float) -> list[Rule]:
    """Drop the labels that would overlap, keeping the last."""
    kept, edge = [], math.inf
    for rule in reversed(rules):
        room = edge - rule.at >= LABEL_SPACING * span
        edge = rule.at if room else edge
        kept.append(rule if room else Rule(rule.at))
    return kept[::-1]
