"""The report's plots, drawn with matplotlib."""

from typing import Any

from bigtrace.errors import InputError, import_extra
from bigtrace.report.figure import MAX_MARKERS, Figure, Series
from bigtrace.report.plots import PLOTS
from bigtrace.report.scale import Scale
from bigtrace.report.search_plots import GREY
from bigtrace.report.subject import Subject

# With no kind, the first of these that the fit has data for is drawn.
DEFAULTS = ("path_error", "path_rank", "gap", "spectrum", "row_counts")


def plot(fitted: Any, kind: str | None = None, ax: Any = None) -> Any:
    """Draw one plot on `ax`, or on a new figure, and return the axes."""
    if kind is not None and kind not in PLOTS:
        raise InputError(f"there is no plot called {kind!r}; choose from {', '.join(PLOTS)}")
    subject = Subject.of(fitted)
    if kind is None:
        kind = next((k for k in DEFAULTS if not PLOTS[k](subject).empty), DEFAULTS[0])
    figure = PLOTS[kind](subject)
    if figure.empty:
        others = [name for name, build in PLOTS.items() if not build(subject).empty]
        raise InputError(
            f"this fit has no data for the {kind!r} plot; it has: {', '.join(others) or 'none'}"
        )
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for series in figure.series:
        if series.points:
            _draw(ax, series)
    _decorate(ax, figure)
    return ax


def _draw(ax: Any, series: Series) -> None:
    xs, ys = zip(*series.points, strict=True)
    shared = {
        "color": "0.5" if series.colour == GREY else f"C{series.colour}",
        "label": series.label or None,
    }
    if series.style == "bars":
        ax.stairs(ys[:-1], xs, fill=True, **shared)
    elif series.style == "line":
        ax.plot(xs, ys, marker="." if len(xs) <= MAX_MARKERS else None, **shared)
    elif series.style == "dots":
        ax.plot(xs, ys, ".", **shared)
    elif series.style == "floor":
        ax.plot(xs, ys, "o", markerfacecolor="white", **shared)
    else:
        ax.plot(xs, ys, "o", markersize=12, markerfacecolor="none", markeredgewidth=2, **shared)


def _decorate(ax: Any, figure: Figure) -> None:
    for rule in figure.verticals:
        ax.axvline(rule.at, color="0.8", linewidth=0.8, zorder=0)
        ax.text(rule.at, 1.01, rule.label, transform=ax.get_xaxis_transform(), ha="center")
    for rule in figure.horizontals:
        ax.axhline(rule.at, color="0.4", linestyle="--", linewidth=1, label=rule.label)
    ax.set_title(figure.title, pad=18 if figure.verticals else None)
    for name, axis in (("x", figure.x), ("y", figure.y)):
        ax.set(**{f"{name}label": axis.label, f"{name}scale": "log" if axis.log else "linear"})
        if axis.whole and not axis.log:
            ax.locator_params(name, integer=True)
        if axis.zero and not axis.log:
            getattr(ax, f"set_{name}lim")(0, None)
    if figure.x.log:
        # Over a decade or so, matplotlib's own labels are long and run into each other.
        scale = Scale(figure.x, [x for series in figure.series for x, _ in series.points])
        ax.set_xticks(*zip(*scale.ticks(), strict=True))
        ax.tick_params("x", which="minor", labelbottom=False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
