"""A plot as inline SVG. Its colours come from the page's style sheet."""

from html import escape
from itertools import pairwise

from bigtrace.report.figure import MAX_MARKERS, Figure, Series
from bigtrace.report.scale import Scale, number

# About the width of a phone, so that text keeps its size there.
WIDTH, HEIGHT = 330, 220
TOP, RIGHT, BOTTOM = 18, WIDTH - 10, HEIGHT - 36
# The width of a digit at the style sheet's 11 pixels.
DIGIT = 7
# The style sheet has this many colours.
COLOURS = 6
# The size of each style's markers.
RADII = {"line": 2.5, "dots": 2, "floor": 3.5, "choice": 6.5}


class _Frame:
    """Turns values into coordinates."""

    def __init__(self, figure: Figure) -> None:
        points = [point for series in figure.series for point in series.points]
        xs = [x for x, _ in points] + [rule.at for rule in figure.verticals]
        ys = [y for _, y in points] + [rule.at for rule in figure.horizontals]
        self._x, self._y = Scale(figure.x, xs), Scale(figure.y, ys)
        self.x_ticks, self.y_ticks = self._x.ticks(), self._y.ticks()
        self.left = 24 + DIGIT * max([3, *(len(label) for _, label in self.y_ticks)])

    def x(self, value: float) -> float:
        return round(self.left + self._x(value) * (RIGHT - self.left), 1)

    def y(self, value: float) -> float:
        return round(BOTTOM - self._y(value) * (BOTTOM - TOP), 1)


def draw(figure: Figure) -> str:
    """A <figure> element, with its title, legend and caption."""
    frame = _Frame(figure)
    parts = [*_axes(figure, frame), *_rules(figure, frame)]
    parts += [_series(figure, series, frame) for series in figure.series if series.points]
    keys = "".join(
        f'<li class="{series.style} c{series.colour % COLOURS}">{escape(series.label)}</li>'
        for series in figure.series
        if series.label and series.points
    )
    legend = f'<ul class="legend">{keys}</ul>' if keys else ""
    label = escape(f"{figure.title}: {figure.y.label} against {figure.x.label}")
    return (
        f"<figure><h3>{escape(figure.title)}</h3>"
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}'
        f"</svg>{legend}<figcaption>{escape(figure.caption)}</figcaption></figure>"
    )


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}" {more}>{escape(text)}</text>'


def _axes(figure: Figure, frame: _Frame) -> list[str]:
    parts = [f'<path class="axis" d="M{frame.left} {BOTTOM}H{RIGHT}"/>']
    for value, label in frame.y_ticks:
        y = frame.y(value)
        parts.append(f'<path class="grid" d="M{frame.left} {y}H{RIGHT}"/>')
        parts.append(_text(frame.left - 6, y + 4, label, "end"))
    edge = 0.0
    for value, label in frame.x_ticks:
        x, half = frame.x(value), DIGIT * len(label) / 2
        parts.append(f'<path class="axis" d="M{x} {BOTTOM}v4"/>')
        if edge <= x - half and x + half <= WIDTH:
            parts.append(_text(x, BOTTOM + 16, label))
            edge = x + half + DIGIT
    parts.append(_text((frame.left + RIGHT) / 2, HEIGHT - 4, figure.x.label))
    parts.append(_text(-(TOP + BOTTOM) / 2, 11, figure.y.label, more='transform="rotate(-90)"'))
    return parts


def _rules(figure: Figure, frame: _Frame) -> list[str]:
    parts = []
    for rule in figure.verticals:
        parts.append(f'<path class="change" d="M{frame.x(rule.at)} {TOP}V{BOTTOM}"/>')
        if rule.label:
            parts.append(_text(frame.x(rule.at), TOP - 5, rule.label, more='class="rank"'))
    for rule in figure.horizontals:
        parts.append(f'<path class="limit" d="M{frame.left} {frame.y(rule.at)}H{RIGHT}"/>')
        parts.append(_text(frame.left + 4, frame.y(rule.at) - 4, rule.label, "start"))
    return parts


def _series(figure: Figure, series: Series, frame: _Frame) -> str:
    parts, points = [], series.points
    if series.style == "bars":
        for (low, height), (high, _) in pairwise(points):
            x, y = frame.x(low) + 1, frame.y(height)
            parts.append(
                f'<rect x="{x:g}" y="{y}" width="{frame.x(high) - x - 1:.1f}" '
                f'height="{BOTTOM - y:.1f}"><title>{height:,.0f} {escape(figure.y.label)} with '
                f"{low:,.0f} to {high - 1:,.0f} {escape(figure.x.label)}</title></rect>"
            )
    if series.style == "line":
        corners = " ".join(f"{frame.x(x)},{frame.y(y)}" for x, y in points)
        parts.append(f'<polyline points="{corners}"/>')
    crowded = series.style == "line" and len(points) > MAX_MARKERS
    for x, y in points if series.style in RADII and not crowded else []:
        value = series.label if series.style == "floor" else number(y)
        tip = f"{figure.x.label} {number(x)}: {figure.y.label} {value}"
        parts.append(
            f'<circle cx="{frame.x(x)}" cy="{frame.y(y)}" r="{RADII[series.style]}">'
            f"<title>{escape(tip)}</title></circle>"
        )
    return f'<g class="{series.style} c{series.colour % COLOURS}">{"".join(parts)}</g>'
