"""What users can say about their files, and the limits on what is read."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import dataclass

from bigtrace.errors import InputError
from bigtrace.spelling import option

MAX_LINE_BYTES = 16 << 20
MAX_QUOTED_BYTES = 1 << 20
MAX_COLUMNS = 100_000
MAX_ID_BYTES = 4096
MAX_WORKBOOK_BYTES = 2 << 30

# The options that only some formats use. A user who gives one for another format is told so.
FORMAT_OPTIONS = (
    *("delimiter", "decimal", "encoding", "header", "skip_lines", "sheet", "skip_bad_rows"),
)

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. None means: work it out from the data, or refuse.

    A column is a name, or a position counted from 1.
    """

    row: str | int | None = None
    col: str | int | None = None
    value: str | int | None = None
    weight: str | int | None = None
    time: str | int | None = None
    layout: str | None = None
    header: bool | None = None
    row_names: bool | None = None
    missing: Sequence[str | float] | str | float | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    bad_rows: str | os.PathLike[str] = "bigtrace-bad-rows.csv"

    def __post_init__(self) -> None:
        if isinstance(self.missing, list):
            object.__setattr__(self, "missing", tuple(self.missing))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            object.__setattr__(self, "delimiter", delimiter)
            if not delimiter or not delimiter.isascii() or set(delimiter) & set('"\r\n\0'):
                raise InputError(f"{delimiter!r} cannot be a delimiter")
        if self.layout not in (None, "entries", "wide", "lists"):
            raise InputError(
                f"{option('layout')} must be 'entries', 'wide' or 'lists', not {self.layout!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise InputError(f"the number of lines to skip cannot be {self.skip_lines}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"{self.encoding!r} is not a known text encoding") from None

    @property
    def sentinels(self) -> list[str]:
        """The values given as missing, as text."""
        if self.missing is None:
            return []
        many = self.missing if isinstance(self.missing, tuple) else [self.missing]
        return [str(value).strip() for value in many]


DEFAULT_OPTIONS = ReadOptions()
