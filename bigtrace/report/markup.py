"""Small pieces of HTML. Every text that they are given is escaped."""

import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files

from bigtrace.progress import printable

# An id may run to thousands of characters, which would bury a table.
MAX_NAME_LENGTH = 80
# A page runs no script and fetches nothing, whatever text it holds, unless it asks for more.
CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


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
    return full if len(full) <= MAX_NAME_LENGTH else f"{full[: MAX_NAME_LENGTH - 1]}…"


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


def navigation(links: Mapping[str, str]) -> str:
    """Links, from their words to their addresses. Nothing, if there are none."""
    anchors = "".join(f'<a href="{text(to)}">{text(words)}</a>' for words, to in links.items())
    return f"<nav>{anchors}</nav>" if links else ""


def document(title: str, body: str, *, style: str = "", allowed: str = "") -> str:
    """A whole page. `style` adds to the style sheet, and `allowed` to the content policy."""
    shared = files("bigtrace.report").joinpath("style.css").read_text(encoding="utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}; {allowed}">
<link rel="icon" href="data:,">
{tag("title", title)}
<style>
{shared}{style}</style>
</head>
<body>
{body}
</body>
</html>
"""
