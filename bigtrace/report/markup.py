"""Small pieces of HTML. Every text that they are given is escaped."""

import re
from collections.abc import Iterable, Sequence
from html import escape

from bigtrace.progress import printable

# An id may run to thousands of characters, which would bury a table.
LONGEST_NAME = 80


def text(value: object) -> str:
    return escape(printable(str(value)))


def tag(name: str, value: object, css: str = "") -> str:
    attribute = f' class="{css}"' if css else ""
    return f"<{name}{attribute}>{text(value)}</{name}>"


def with_flags(sentence: str) -> str:
    """Set flags such as --lam as code, which no line break splits."""
    return re.sub(r"--[a-z][a-z-]+", r"<code>\g<0></code>", text(sentence))


def short(name: object) -> str:
    full = str(name)
    return full if len(full) <= LONGEST_NAME else f"{full[: LONGEST_NAME - 1]}…"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = f"<thead><tr>{''.join(tag('th', name) for name in header)}</tr></thead>"
    body = "".join(f"<tr>{''.join(tag('td', cell) for cell in row)}</tr>" for row in rows)
    return f"<table>{head if header else ''}<tbody>{body}</tbody></table>"


def card(title: str, html: str, css: str = "") -> str:
    return f'<div class="card {css}">{tag("h3", title)}<div class="scroll">{html}</div></div>'


def section(title: str, cards: Sequence[str]) -> str:
    """Nothing, if there are no cards."""
    if not cards:
        return ""
    return f'<section>{tag("h2", title)}<div class="cards">{"".join(cards)}</div></section>'
