"""Showing results as tables in a notebook.

A pyarrow Table cannot be subclassed or given an attribute. So under IPython, and only there, a
result carries a mark in its schema, and IPython is told how to draw the tables that have the mark.
"""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pyarrow as pa

# Its value is the JSON of the headers to show in place of the columns' own names.
_MARK = b"bigtrace.headers"
# A longer table shows this many lines from its start.
MAX_LINES = 50


def shown(table: pa.Table, headers: Mapping[str, str]) -> pa.Table:
    """The same table, which a notebook will draw with these headers for some of its columns."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is None:
        return table
    formatter = shell.display_formatter.formatters["text/html"]
    # A way of drawing Arrow tables that the user has chosen is left in place.
    if pa.Table not in formatter:
        formatter.for_type(pa.Table, _draw)
    return table.replace_schema_metadata({_MARK: json.dumps(dict(headers))})


def _draw(table: pa.Table) -> str | None:
    """None leaves a table that is not ours to IPython's plain text."""
    if (mark := (table.schema.metadata or {}).get(_MARK)) is None:
        return None
    headers = json.loads(mark)
    columns = [map(_cell, column.to_pylist()) for column in table.slice(0, MAX_LINES).columns]
    names = [headers.get(name, name) for name in table.column_names]
    html = html_table(names, zip(*columns, strict=True))
    if len(table) > MAX_LINES:
        html += f"<p>The first {MAX_LINES} of {len(table):,} lines. .to_pandas() gives all.</p>"
    return html


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:#.4g}"
    return "" if value is None else str(value)


def html_table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """A table of text, which stays text: the classes keep a notebook from reading $…$ as maths."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row("td", line) for line in lines)
    start = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{start}<thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"
