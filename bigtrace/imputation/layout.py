"""Telling a long table, with one entry on each line, from a wide one."""

from dataclasses import dataclass
from itertools import combinations

from bigtrace.errors import InputError, warn
from bigtrace.imputation.roles import Column, find_columns
from bigtrace.imputation.settings import Settings
from bigtrace.io.readers import ReadOptions
from bigtrace.io.readers.infer import names
from bigtrace.spelling import option

# A long table has a few columns beside its ids and values, at most.
MAX_LONG_COLUMNS = 12
# In a long table each id stands in this many lines on average, and almost no pair of them repeats.
MIN_LINES_PER_ID, MIN_DISTINCT_PAIRS = 2, 0.98
# In fewer lines than this, the pairs may all differ by chance.
MIN_LINES = 9
_PARTS = ("row", "col", "value", "weight")


@dataclass(frozen=True)
class Entries:
    """The columns of a long table."""

    row: Column
    col: Column
    value: Column
    weight: Column | None = None


def find_entries(columns: list[Column], reading: ReadOptions, settings: Settings) -> Entries | None:
    """The columns of a long table, or None for a wide one. `columns` have their wide roles."""
    given = {
        part: _one_column(columns, choice, part)
        for part in _PARTS
        if (choice := getattr(reading, part)) not in (None, "none")
    }
    choices = [n for n in ("columns", "exclude", "categories") if getattr(settings, n) is not None]
    if reading.layout not in (None, "wide", "entries") or reading.value == "none":
        raise InputError("a table to complete needs values, as a wide table or a list of entries")
    if reading.layout == "wide":
        for part in given:
            warn(f"{option(part)} has no effect with {option('layout', 'wide')}")
        return None
    asked = bool(given) or reading.layout == "entries"
    if len({column.position for column in given.values()}) < len(given):
        raise InputError("the row ids, column ids, values and weights each need their own column")
    if not asked and (choices or reading.row_names is not None or len(columns) > MAX_LONG_COLUMNS):
        return None
    for name in choices + ["row_names"] * (reading.row_names is not None):
        warn(f"{option(name)} has no effect on a long table")
    found = _by_name(columns, given, asked) or _by_pattern(columns, given)
    if found is None and asked:
        found = _by_order(columns, given)
    return None if found is None else Entries(**found)


def _one_column(columns: list[Column], choice: str | int, part: str) -> Column:
    positions = find_columns(columns, choice, part)
    if len(positions) != 1:
        raise InputError(f"{option(part)} must name one column; give its position")
    return next(column for column in columns if column.position in positions)


def _free(columns: list[Column], given: dict[str, Column]) -> list[Column]:
    taken = {column.position for column in given.values()}
    return [column for column in columns if column.position not in taken]


def _others_are_whole(columns: list[Column], found: dict[str, Column]) -> bool:
    """Whether no other column holds measurements, which only a wide table would fill."""
    return not any(c.role == "number" and c.profile.filled for c in _free(columns, found))


def _distinct_pairs(row: Column, col: Column) -> bool:
    pairs = list(zip(row.profile.cells, col.profile.cells, strict=True))
    return len(set(pairs)) >= MIN_DISTINCT_PAIRS * len(pairs)


def _by_name(
    columns: list[Column], given: dict[str, Column], asked: bool
) -> dict[str, Column] | None:
    """Names such as user, item and rating."""
    found = dict(given)
    for part in ("row", "col", "value"):
        if part not in found:
            free = _free(columns, found)
            best = names.best([c.name or "" for c in free], part, list(range(len(free))))
            if len(best) != 1:
                return None
            found[part] = free[best[0]]
    repeats = not (found["row"].profile.distinct and found["col"].profile.distinct)
    ids = found["row"].profile.could_be_ids and found["col"].profile.could_be_ids
    return found if asked or (repeats and ids and _others_are_whole(columns, found)) else None


def _by_pattern(columns: list[Column], given: dict[str, Column]) -> dict[str, Column] | None:
    """Two columns of repeating ids whose pairs all differ, and one of values."""

    def repeats(column: Column) -> bool:
        cells = column.profile.cells
        lines = max(MIN_LINES, MIN_LINES_PER_ID * column.profile.variety)
        return len(cells) >= lines and all(cells) and column.profile.variety > 1

    open_parts = [part for part in ("row", "col") if part not in given]
    keys = [column for column in _free(columns, given) if repeats(column)]
    for ids in combinations(keys, len(open_parts)):
        found = given | dict(zip(open_parts, ids, strict=True))
        if "value" not in found:
            values = [c for c in _free(columns, found) if c.role == "number" and c.profile.filled]
            if len(values) != 1:
                continue
            found["value"] = values[0]
        if _distinct_pairs(found["row"], found["col"]) and all(
            c.profile.could_be_ids and not (c.role == "number" and c.profile.gaps) for c in ids
        ):
            return found
    return None


def _by_order(columns: list[Column], given: dict[str, Column]) -> dict[str, Column]:
    open_parts = [part for part in ("row", "col", "value") if part not in given]
    free = _free(columns, given)
    if len(free) > len(open_parts):
        free = [c for c in free if c.name is None or not names.is_index(c.name)]
    if len(free) != len(open_parts):
        asked = ", ".join(option(part) for part in open_parts)
        raise InputError(f"cannot tell which columns hold the entries; name them with {asked}")
    return given | dict(zip(open_parts, free, strict=True))
