"""What each column of a table is: numbers to fit, a category, or something to leave alone."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from bigtrace.errors import InputError
from bigtrace.imputation.settings import ColumnChoice, Settings
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.profile import COUNTER_ROWS, Profile, integers, is_number, steps
from bigtrace.io.readers.table import shorten
from bigtrace.spelling import option

Role = Literal["number", "category", "id", "code", "date", "text", "excluded"]

# A category's labels must each stand in this many rows, on average.
MIN_ROWS_PER_LABEL = 2
# A first column that counts upwards numbers the rows, if it has at least this many beside it.
MIN_OTHER_COLUMNS = 3

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+|#")
_CODE_WORD = re.compile(
    "code|zip|zipcode|postcode|postal|plz|fips|phone|telephone|tel|fax|ssn|isbn|ean|upc|sku"
    "|barcode|iban|uuid|guid"
)
# After another word, as in "account no", these make it the name of an id.
_NUMBERING_WORDS = frozenset(["no", "nr", "num", "number", "key", "#"])
_DATE_WORDS = frozenset(["date", "datetime", "timestamp", "dob"])
_LEADING_ZERO = re.compile(r"0\d+")
# float64 holds no more digits than 15.
_LONG_INTEGER = re.compile(r"\d{16,}")
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_LETTERS_AND_DIGITS = re.compile(r"(?=.*\d)(?=.*[^\W\d_])[\w-]+")
_TOTAL = re.compile(r"(?i)(?:grand )?(?:totals?|sum|all):?")
# What people write for a blank, beyond the spellings that the readers take for one.
_BLANK_LIKE = re.compile(r"(?i)[\W_]+|n\.?/?[ad]\.?|missing|unknown|blank|tbd|#.*[!?]")


@dataclass(frozen=True)
class Column:
    """A column's position in the source, its name if it has one, its first cells, and its role."""

    position: int
    name: str | None
    profile: Profile
    role: Role = "number"

    @property
    def title(self) -> str:
        return shorten(self.name, 40) if self.name else f"column {self.position + 1}"


def assign_roles(columns: list[Column], settings: Settings, row_names: bool | None) -> list[Column]:
    """The columns with their roles: as the user chose, or else as their names and cells suggest.

    A column that comes with another role than "number" has a type that holds no numbers.
    """
    chosen = {
        name: find_columns(columns, getattr(settings, name), name)
        for name in ("columns", "exclude", "categories")
    }
    roles: dict[str, Role] = {"columns": "number", "exclude": "excluded", "categories": "category"}
    assigned = []
    for k, column in enumerate(columns):
        given = [name for name, positions in chosen.items() if column.position in positions]
        if len(given) > 1:
            raise InputError(f"{column.title} is in both {option(given[0])} and {option(given[1])}")
        if given:
            role = roles[given[0]]
        elif k == 0 and row_names is not None:
            role = "id" if row_names else column.role
        else:
            role = _infer(column, k == 0, columns)
        if role == "number" and not given and settings.columns is not None:
            role = "excluded"
        assigned.append(replace(column, role=role))
    return assigned


def find_columns(columns: list[Column], choice: ColumnChoice, name: str) -> set[int]:
    """The positions of the chosen columns. Text that names no column may be a list with commas."""
    if choice is None:
        return set()
    found: set[int] = set()
    for item in [choice] if isinstance(choice, str | int) else choice:
        for part in [item] if _matches(columns, item) else str(item).split(","):
            if not (matches := _matches(columns, part)):
                known = ", ".join(column.title for column in columns[:8])
                raise InputError(
                    f"there is no column {shorten(str(part))}; give {option(name)} a name or a "
                    f"position from 1. The columns are {known}{', …' if len(columns) > 8 else ''}"
                )
            found |= matches
    return found


def _matches(columns: list[Column], item: str | int) -> set[int]:
    text = str(item).strip()
    for fold in (str, str.casefold) if isinstance(item, str) else ():
        if found := {c.position for c in columns if c.name and fold(c.name) == fold(text)}:
            return found
    return {c.position for c in columns if str(c.position + 1) == text}


def _infer(column: Column, first: bool, columns: list[Column]) -> Role:
    profile, name = column.profile, column.name
    words = [word.lower() for word in _WORDS.findall(name or "")]
    if name is not None and (names.is_key(name) or (first and names.is_index(name))):
        return "id"
    if column.role in ("date", "id") or _holds_dates(profile, name or "", words):
        return "id" if column.role == "id" else "date"
    if column.role != "number" or not _holds_numbers(profile):
        repeats = len(profile.filled) >= MIN_ROWS_PER_LABEL * len(set(profile.filled))
        return "category" if repeats else "id" if first else "text"
    if _is_code(profile, words):
        return "code"
    return "id" if _is_numeric_id(column, words, first, columns) else "number"


def _holds_dates(profile: Profile, name: str, words: list[str]) -> bool:
    """Unix times and a spreadsheet's day numbers need the name of a time as well."""
    cells = profile.filled
    if not cells or not (profile.numeric or profile.times):
        return False
    if not profile.numeric or all(map(_COMPACT_DATE.fullmatch, cells)):
        return True
    if words and words[-1] in _DATE_WORDS and "to" not in words:
        return True
    return profile.times and (names.rank(name, "time") is not None or "time" in words)


def _holds_numbers(profile: Profile) -> bool:
    """True also if a few cells are slips or blanks in disguise, which reading then points out."""
    odd = [cell for cell in profile.filled if not is_number(cell)]
    if not odd or len(odd) == len(profile.filled):
        return not odd
    if odd == profile.cells[-1:] and _TOTAL.fullmatch(odd[0]):
        return False
    if all(map(_BLANK_LIKE.fullmatch, odd)):
        return True
    # Invoices 536365 and C536379 are codes, where 12.5 and 1O.5 are numbers with a slip.
    codes = not profile.gaps and not profile.fractional
    return profile.numeric and not (codes and all(map(_LETTERS_AND_DIGITS.fullmatch, odd)))


def _is_code(profile: Profile, words: list[str]) -> bool:
    named = [word for word in words if not word.isdigit()]
    # The last word says what a name is: "zip code", but not "phone calls" or "lines of code".
    if named and _CODE_WORD.fullmatch(named[-1]) and "of" not in words:
        return named[-1] == "code" or not profile.fractional
    cells = profile.filled
    padded = any(cell[0] == "0" and _LEADING_ZERO.fullmatch(cell) for cell in cells)
    long = any(len(cell) > 15 and _LONG_INTEGER.fullmatch(cell) for cell in cells)
    return (padded or long) and all(cell.isdigit() for cell in cells)


def _is_numeric_id(column: Column, words: list[str], first: bool, columns: list[Column]) -> bool:
    profile, name = column.profile, column.name or ""
    labelled = bool(name) and (names.is_label(name) or name == "#")
    numbering = len(words) > 1 and words[-1] in _NUMBERING_WORDS
    if not (first or labelled or numbering):
        return False
    if profile.blank:
        return labelled
    if profile.gaps or integers(profile.filled) is None:
        return False
    if name.lower().endswith("s") and not (first and profile.distinct):
        return False  # "customers" counts them.
    if labelled and (first or names.rank(name, "row") is not None):
        return True
    if not profile.distinct:
        return False
    if labelled or numbering:
        return True
    if len(columns) <= MIN_OTHER_COLUMNS or len(profile.filled) < COUNTER_ROWS:
        return False
    unlike = column.name is None and all(other.profile.fractional for other in columns[1:200])
    return unlike or steps(profile.filled) == {1}
