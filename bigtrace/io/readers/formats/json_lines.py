"""JSON Lines. Arrow's reader is not used: it infers types, and rounds 20-digit ids."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bigtrace.arrays import to_strings
from bigtrace.errors import InputError
from bigtrace.ids import plain_integer
from bigtrace.io.readers.labels import plain_integers
from bigtrace.io.readers.sources.text import Text, first_lines
from bigtrace.io.readers.table import (
    SAMPLE_ROWS,
    Fault,
    Piece,
    Table,
    check_width,
    sample_rows,
    shorten,
)

# Numbers stay as text, so that none loses a digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=plain_integer, parse_constant=str)


def _record(line: bytes) -> dict[str, Any] | None:
    try:
        record = _DECODER.decode(line.decode())
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return str(int(value)) if isinstance(value, bool) else json.dumps(value)


class JsonTable(Table):
    format, unit = "JSON Lines", "line"
    options_used = Table.options_used | {"encoding"}

    def __init__(self, text: Text) -> None:
        self.name, self.notes, self._text = text.name, text.notes, text
        lines = first_lines(text.head, SAMPLE_ROWS).splitlines()
        records = [record for record in map(_record, lines) if record]
        if not records:
            raise InputError(f"{self.name} is not JSON Lines, which has one object on each line")
        self.names = self._keys = list(dict.fromkeys(key for record in records for key in record))
        self.width = len(self._keys)
        check_width(self.name, self.width)
        self._first = records[: sample_rows(self.width)]

    def sample(self, position: int) -> list[str]:
        return [_cell(record.get(self._keys[position])) or "" for record in self._first]

    def pieces(self, ids: Sequence[int] = (), others: Sequence[int] = ()) -> Iterator[Piece]:
        wanted = {at: self._keys[at] for at in [*ids, *others] or range(self.width)}
        known = set(self._keys)
        for chunk in self._text.chunks():
            records, lines, texts, broken = [], [], [], []
            for number, line in enumerate(chunk.data.splitlines(), chunk.line):
                record = _record(line)
                if record is None:
                    if line.strip():
                        broken.append(Fault(number, "this is not a JSON object", line.decode()))
                elif not ids and not record.keys() <= known:
                    key = shorten(min(record.keys() - known))
                    broken.append(Fault(number, f"the first lines have no {key}", line.decode()))
                else:
                    records.append(record)
                    lines.append(number)
                    texts.append(line.decode())
            columns = {}
            for at, key in wanted.items():
                cells = to_strings([_cell(record.get(key)) for record in records])
                columns[at] = numbers if (numbers := plain_integers(cells)) is not None else cells
            yield Piece(np.array(lines, np.int64), texts.__getitem__, columns, broken=broken)
