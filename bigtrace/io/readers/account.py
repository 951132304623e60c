"""The account of one reading: what was understood, what was left out, and the bad rows."""

import os
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.arrays import to_arrow, to_strings
from bigtrace.errors import InputError, warn
from bigtrace.io.readers.options import DEFAULT_OPTIONS, FORMAT_OPTIONS, ReadOptions
from bigtrace.io.readers.table import Fault, Matrix, Piece, Table, shorten
from bigtrace.io.writers import TableWriter, table_writer
from bigtrace.spelling import option

_MAX_NOTES = 8
_BAD_ROWS_HEADER = "file,line,reason,text"


class Account:
    """Collects what to tell the user while the parts of a source are read."""

    def __init__(self, options: ReadOptions, cleanup: ExitStack, *, can_skip: bool = True) -> None:
        self._options, self._cleanup, self._can_skip = options, cleanup, can_skip
        self._writer: TableWriter | None = None
        self._first, self._files = "the source", 0
        self._formats: list[str] = []
        self._notes: list[str] = []
        self.layout = self.columns_text = ""
        self.columns: dict[str, str | int] = {}
        self.unobserved = self.zero_weights = self.bad_rows = 0
        # The options that have had a meaning for some part.
        self.used: set[str] = set()

    def begin(self, part: Table | Matrix) -> None:
        self._first = self._first if self._files else part.name
        self._files += 1
        self.used |= part.options_used
        if part.format not in self._formats:
            self._formats.append(part.format)

    def note(self, *notes: str) -> None:
        self._notes += [n for n in dict.fromkeys(notes) if n and n not in self._notes]
        del self._notes[_MAX_NOTES:]

    def reject(self, table: Table, piece: Piece, reasons: dict[int, str]) -> None:
        """Stop at the first bad row of a piece, or write them all out. `reasons` is by row."""
        rows = sorted(reasons) if self._options.skip_bad_rows else sorted(reasons)[:1]
        faults = [Fault(int(piece.lines[row]), reasons[row], piece.text(row)) for row in rows]
        faults = sorted([*faults, *piece.broken])
        if not faults:
            return
        if not (self._options.skip_bad_rows and self._can_skip):
            line, reason, text = faults[0]
            remedy = f"; {option('skip_bad_rows', True)} skips such rows" if self._can_skip else ""
            raise InputError(
                f"{table.name}, {table.unit} {line}: {reason}: {shorten(text)}{remedy}"
            )
        if self._writer is None:
            _check_replaceable(self._options.bad_rows)
            self._writer = self._cleanup.enter_context(table_writer(self._options.bad_rows))
        lines, why, texts = zip(*faults, strict=True)
        columns = [to_strings([table.name] * len(faults)), to_arrow(np.array(lines, np.int64))]
        columns += [to_strings(why), to_strings(texts)]
        self._writer.write(pa.Table.from_arrays(columns, names=_BAD_ROWS_HEADER.split(",")))
        self.bad_rows += len(faults)

    def unused(self, *also: str) -> list[str]:
        """The options that were given and meant nothing to any part. `also` are known to be so."""
        options, idle = self._options, {*FORMAT_OPTIONS, *also} - self.used
        if not options.skip_bad_rows:
            idle.add("bad_rows")
        return sorted(n for n in idle if getattr(options, n) != getattr(DEFAULT_OPTIONS, n))

    def warn_unused(self, unused: list[str]) -> None:
        if "bad_rows" in unused:
            warn(f"{option('bad_rows')} has no effect without {option('skip_bad_rows', True)}")
        if self._files and (others := [option(name) for name in unused if name != "bad_rows"]):
            read = "; ".join([", ".join(self._formats), self.columns_text]).removesuffix("; ")
            verb = "has" if len(others) == 1 else "have"
            warn(f"{' and '.join(others)} {verb} no effect on {self._first} ({read})")

    def finish(self) -> None:
        if self.bad_rows:
            warn(self._skipped())

    def _skipped(self) -> str:
        return f"Skipped {_count(self.bad_rows, 'bad row')}, listed in {self._options.bad_rows}"

    def summary(self) -> dict[str, Any]:
        return {
            "format": ", ".join(self._formats),
            "files": self._files,
            "layout": self.layout,
            "columns": dict(self.columns),
            "unobserved": self.unobserved + self.zero_weights,
            "bad_rows": self.bad_rows,
            "notes": list(self._notes),
        }

    def describe(self) -> str:
        more = f" and {self._files - 1:,} more" if self._files > 1 else ""
        details = "; ".join([*self._formats, *self._notes]) or "empty"
        parts = [f"Read {self._first}{more} ({details})", self.columns_text]
        if self.unobserved:
            parts.append(f"{_count(self.unobserved, 'missing value')} left unobserved")
        if self.zero_weights:
            parts.append(f"{_count(self.zero_weights, 'row')} of zero weight left unobserved")
        if self.bad_rows:
            parts.append(self._skipped())
        return ". ".join(filter(None, parts))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _check_replaceable(path: str | os.PathLike[str]) -> None:
    if not os.fspath(path).lower().endswith(".csv"):
        raise InputError(f"the file for bad rows must end in .csv, which {path} does not")
    if os.path.isfile(path):
        with open(path, "rb") as file:
            if file.readline(100).strip() not in (b"", _BAD_ROWS_HEADER.encode()):
                raise InputError(
                    f"{path} holds something else; name another with {option('bad_rows')}"
                )
