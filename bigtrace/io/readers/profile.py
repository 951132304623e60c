"""What the first cells of a column look like."""

import re
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

from bigtrace.ids import plain_integer

# As R, pandas, SQL dumps, spreadsheets and the UCI repository write a missing value.
MISSING = frozenset(["", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "\\n", "?"])
# A column keeps its character with this share of odd cells, which are then bad rows.
ODD_SHARE = 0.1
# Fewer rows than this can count upwards by chance.
COUNTER_ROWS = 10

_NUMBER = re.compile(
    r"[+\-−]?(?:(?:\d+(?:[.,'’ \xa0\u202f]\d{3})*[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
    re.IGNORECASE,
)
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_INTEGER = re.compile(r"-?[0-9]+")
_DATE = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})(?:[ T].*)?")
# Unix times from 1980 to 2100 in seconds or their thousandths and so on, and dates as 20240131.
_STAMP = re.compile(
    r"(?:[3-9]\d{8}|[1-3]\d{9})(?:\d{3}){0,3}(?:\.\d+)?|(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def narrowed(cell: str) -> str:
    """With the full-width digits and signs of East Asian keyboards as ordinary ones."""
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


def is_number(cell: str) -> bool:
    """Whether this is a number in anyone's notation."""
    return len(cell) < 80 and _NUMBER.fullmatch(narrowed(cell)) is not None


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def integers(cells: list[str]) -> list[int] | None:
    """The cells as integers, if all of them are whole numbers."""
    plain = [plain_integer(re.sub(r",(?!000$)(?=0+$)", ".", cell)) for cell in cells]
    if all(len(cell) < 80 and _INTEGER.fullmatch(cell) for cell in plain):
        return [int(cell) for cell in plain]
    return None


def steps(cells: list[str]) -> set[int]:
    """The differences between neighbours, if the cells are rising whole numbers."""
    found = {b - a for a, b in pairwise(integers(cells) or [])}
    return found if found and min(found) > 0 else set()


class Profile:
    """Each fact is worked out when it is asked for: a file with known names needs few."""

    def __init__(self, sample: Callable[[int], list[str]], position: int) -> None:
        self._sample, self._position = sample, position

    @cached_property
    def cells(self) -> list[str]:
        return self._sample(self._position)

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if not is_missing(cell)]

    @property
    def blank(self) -> bool:
        return bool(self.cells) and not any(self.cells)

    @property
    def gaps(self) -> bool:
        return len(self.filled) < len(self.cells)

    @cached_property
    def numeric(self) -> bool:
        """True also for a column that holds nothing."""
        odd = sum(not is_number(cell) for cell in self.filled)
        return odd == 0 or (self._few(odd) and odd < len(self.filled))

    @cached_property
    def text(self) -> bool:
        """Whether it is a column of words or dates, and not of numbers with some faults."""
        return not self.numeric and 2 * sum(map(is_number, self.filled)) < len(self.filled)

    @cached_property
    def fractional(self) -> bool:
        odd = sum(is_number(cell) and integers([cell]) is None for cell in self.filled)
        return self.numeric and odd > ODD_SHARE * len(self.filled)

    @cached_property
    def could_be_ids(self) -> bool:
        absent = len(self.cells) - len(self.filled) if self.numeric else self.cells.count("")
        return not self.fractional and self._few(absent)

    @property
    def variety(self) -> int:
        return len(set(self.cells))

    @property
    def distinct(self) -> bool:
        cells = [cell for cell in self.cells if cell]
        return len(set(cells)) == len(cells)

    @cached_property
    def times(self) -> bool:
        odd = sum(
            not (_DATE.fullmatch(c) or _STAMP.fullmatch(plain_integer(c))) for c in self.filled
        )
        return self._few(odd) and odd < len(self.filled)

    @property
    def counter(self) -> bool:
        """Whether it numbers the rows."""
        cells = self.filled
        return len(cells) >= COUNTER_ROWS and cells[0] in ("0", "1") and steps(cells) == {1}

    def _few(self, count: int) -> bool:
        return count <= max(1, ODD_SHARE * len(self.cells))
