"""Drawing the parts of `cli.display` on a terminal, with rich.

Every string goes through `printable` and is given to rich as `Text`, so users' text is never
read as markup or as terminal codes.
"""

from collections.abc import Iterator, Sequence
from typing import TextIO

from rich import box
from rich.cells import cell_len
from rich.table import Table as RichTable
from rich.text import Text

from bigtrace.cli.display import Column, Part, Table, Verdict
from bigtrace.progress import console_for, printable, wrapped

STYLES = {"good": "bold green", "caution": "yellow", "bad": "bold red"}
# The spaces between two columns.
GAP = 2
# A column of text may be folded to this width to make the table fit.
MIN_TEXT_WIDTH = 16


def show(parts: Sequence[Part], stream: TextIO) -> None:
    """Print the parts, fitted to the terminal's width."""
    console = console_for(stream)
    for part in parts:
        if isinstance(part, Table):
            for columns in _panels(part.columns(), console.width):
                console.print(_table(part, columns))
        else:
            style = STYLES[part.level] if isinstance(part, Verdict) else ""
            text = wrapped(printable(str(part)), console.width)
            console.print(Text(text, style), soft_wrap=True)


def _min_width(column: Column) -> int:
    """The narrowest that a column can be: its numbers stay whole, and its text may fold."""
    cells = max(map(cell_len, column.cells), default=0)
    name = min(max(map(cell_len, column.name.split()), default=0), MIN_TEXT_WIDTH)
    return max(name, cells if column.numeric else min(cells, MIN_TEXT_WIDTH))


def _panels(columns: list[Column], width: int) -> Iterator[list[Column]]:
    """Split a table that is too wide into several, each of which repeats the first column."""
    panel = columns[:2]
    for column in columns[2:]:
        if sum(_min_width(c) + GAP for c in panel) + _min_width(column) > width:
            yield panel
            panel = columns[:1]
        panel.append(column)
    yield panel


def _table(source: Table, columns: list[Column]) -> RichTable:
    table = RichTable(
        box=box.SIMPLE_HEAD,
        show_header=bool(source.header),
        show_edge=False,
        pad_edge=False,
        padding=(0, 0, 0, GAP - 1),
        border_style="dim",
    )
    for column in columns:
        table.add_column(
            Text(column.name),
            justify="right" if column.numeric else "left",
            overflow="fold",
            min_width=_min_width(column),
        )
    for k, cells in enumerate(zip(*(column.cells for column in columns), strict=True)):
        table.add_row(*map(Text, cells), style="bold cyan" if k in source.highlight else None)
    return table
