"""Splitting delimited text a line at a time: slow, but sure of every line's number and fault."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bigtrace.io.readers.options import MAX_COLUMNS, MAX_QUOTED_BYTES
from bigtrace.io.readers.profile import is_number

# As a delimiter, this stands for any run of spaces and tabs.
SPACES = " "

_INSIDE = r'[^"]*+(?:""[^"]*+)*+'
# MySQL, R and Spark write a quote within quotes as \".
_ESCAPED = re.compile(r' *"((?:[^"\\]|\\.)*+)"')
_CLOSES = re.compile(_INSIDE + '"')


class Record(NamedTuple):
    """`fields` is None for a line with a quote that is never closed."""

    line: int
    text: str
    fields: list[str] | None


class Splitter:
    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self._gap = re.compile(r"[ \t]+" if delimiter == SPACES else re.escape(delimiter))
        self._quoted = re.compile(f' *"({_INSIDE})("?)')
        gap = self._gap.pattern
        field = f'(?: *"{_INSIDE}" *?|(?:(?!{gap})[^"])*+)'
        self._standard = re.compile(f"{field}(?:(?:{gap}){field})*")

    def split(self, text: str, *, strict: bool = False) -> list[str] | None:
        """The fields, or None if a quote is left open. `strict` allows no text after a quote."""
        if self.delimiter == SPACES:
            text = text.strip(" \t")
        fields: list[str] = []
        at, last_quote = 0, text.rfind('"')
        backslashes = '\\"' in text and not self._standard.fullmatch(text)
        while at <= last_quote and len(fields) <= MAX_COLUMNS:
            if backslashes and (escaped := _ESCAPED.match(text, at)) and '\\"' in escaped[1]:
                gap = self._gap.match(text, escaped.end())
                if gap or not text[escaped.end() :].strip():
                    fields.append(re.sub(r'\\(["\\])', r"\1", escaped[1]))
                    if not gap:
                        return fields
                    at = gap.end()
                    continue
            quoted = self._quoted.match(text, at)
            if quoted and not quoted[2]:
                return None
            start = quoted.end() if quoted else at
            gap = self._gap.search(text, start)
            end = gap.start() if gap else len(text)
            if quoted and not text[start:end].strip():
                fields.append(quoted[1].replace('""', '"'))
            elif quoted and strict:
                return None
            else:  # Such as "Weird Al" Yankovic, in a file whose writer quotes nothing.
                fields.append(text[at:end])
            if not gap:
                return fields
            at = gap.end()
        if self.delimiter == SPACES:
            return fields + self._gap.split(text[at:], MAX_COLUMNS)
        return fields + text[at:].split(self.delimiter, MAX_COLUMNS)

    def records(
        self, data: bytes, line: int, unfinished: list[bytes] | None = None
    ) -> Iterator[Record]:
        """The records that are not blank. With `unfinished`, an open last one is put there."""
        raw = data.splitlines(keepends=True)
        at = 0
        while at < len(raw):
            text, end = raw[at].decode().rstrip("\r\n"), at + 1
            fields = self.split(text)
            if fields is None:
                closed = self._closing_line(raw, at)
                if closed is not None:
                    joined = b"".join(raw[at : closed + 1]).decode().rstrip("\r\n")
                    fields = self.split(joined, strict=True)
                    if fields is None or self._swallows_rows(raw[at : closed + 1], len(fields)):
                        fields = None
                    else:
                        text, end = joined, closed + 1
                elif unfinished is not None and sum(map(len, raw[at + 1 :])) < MAX_QUOTED_BYTES:
                    unfinished.extend(raw[at:])
                    return
            if text.strip(" ") and (self.delimiter == "\t" or text.strip()):
                yield Record(line + at, text, fields)
            at = end

    def _closing_line(self, raw: list[bytes], start: int) -> int | None:
        """The line on which a record ends that has a quote open at the end of line `start`."""
        for at in range(start + 1, len(raw)):
            if b'"' in raw[at]:
                text = raw[at].decode().rstrip("\r\n")
                if _CLOSES.match(text) and self.split('"' + text) is not None:
                    return at
        return None

    def _swallows_rows(self, raw: list[bytes], width: int) -> bool:
        """Two stray quotes make one valid field of all the rows between them."""
        lines = (re.sub('"[^"]*"', "", line.decode()).strip("\r\n ") for line in raw)
        rows = [self._gap.split(line) for line in lines if line]
        if any(len(row) != width for row in rows):
            return False
        return any(
            all(is_number(c.strip(' "')) for c in column) for column in zip(*rows, strict=True)
        )
