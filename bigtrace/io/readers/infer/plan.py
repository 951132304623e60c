"""Deciding how to read a table: as entries with values, as bare pairs, or as a wide table."""

import re
from dataclasses import replace
from itertools import groupby

from bigtrace.errors import InputError
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.infer.layout import (
    MANY_COLUMNS,
    MANY_IDS,
    Grid,
    columns_in_use,
    either_layout,
    find_grid,
    is_wide,
)
from bigtrace.io.readers.infer.roles import (
    MIN_DISTINCT_PAIRS,
    SCALE_POINTS,
    Roles,
    UnknownRolesError,
    distinct_pairs,
    find_roles,
    is_aside,
)
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.profile import COUNTER_ROWS, Profile, integers
from bigtrace.io.readers.table import Table
from bigtrace.spelling import option

# Whole numbers from here up are more often keys than measurements.
MIN_LARGE_ID = 100_000

# Text that grades a pair, which must not be passed over as if every line were a click.
_VERDICT = re.compile(
    r"true|false|yes|no|[tfyn]|(?:dis)?liked?|up|down|good|bad|positive|negative|[*★]+"
    r"|one|two|three|four|five|[$€£]\s*\d[\d.,]*|\d[\d.,]*\s*(?:[%$€£]|/\s*\d+|stars?|out of \d+)",
    re.IGNORECASE,
)
# Several ids in one cell, as in "10 11 12".
_NUMBER_LIST = re.compile(r"\d+(?:[ |;]+\d+|, *\d+(?=,)|, +\d+)+(?:,\d+)?")


def plan_table(table: Table, options: ReadOptions, need_values: bool) -> Roles | Grid:
    """The columns of a table of entries, without "value" if it has none, or of a wide table."""
    given = any(c is not None for c in (options.row, options.col, options.value, options.weight))
    guessing = not (given or options.layout)
    if table.uneven and guessing and not options.skip_bad_rows:
        raise InputError(
            f"{table.name}, {table.uneven}. The lines differ in length; if each is a list of "
            f"items, say {option('layout', 'lists')}, or else {option('skip_bad_rows', True)} "
            "skips the odd ones"
        )
    if (need_values or options.layout) and is_wide(table, options):
        return find_grid(table, options, skip_text=True)
    if options.value == "none" and "none" not in (table.names or ()):
        return _pair_roles(table, replace(options, value=None))
    try:
        roles = find_roles(table, options, need_values)
    except UnknownRolesError:
        if not need_values or options.value is not None:
            raise
        if (pairs := _bare_pairs(table, options)) is None:
            if guessing and _is_wide_after_all(table):
                return find_grid(table, options, skip_text=True)
            raise
        roles = pairs
    if need_values and guessing and _may_be_measurements(table, roles):
        raise either_layout(table)
    return roles


def _pair_roles(table: Table, options: ReadOptions) -> Roles:
    return find_roles(table, options, need_values=False, keep_weights=True)


def _bare_pairs(table: Table, options: ReadOptions) -> Roles | None:
    """The roles, if the table has two columns of ids and nothing that could be a value."""
    try:
        roles = _pair_roles(table, options)
    except UnknownRolesError:
        return None
    profiles, header = table.profiles, table.names or [""] * table.width
    row, col = roles["row"], roles["col"]
    if any(names.rank(name, "value") is not None for name in header):
        return None
    others = [at for at in range(table.width) if at not in roles.values()]
    times = [at for at in others if profiles[at].times or names.is_calendar(header[at])]
    # In date,store,sales the date is an id, and the sales are values.
    sure = names.is_id(header[col]) or options.col is not None or not profiles[col].numeric
    if times and min(times) < col and not sure:
        return None
    for at in others:
        profile = profiles[at]
        if at in times or not profile.filled or names.is_id(header[at]):
            continue
        if is_aside(table, at) if table.names else at == table.index:
            continue
        if not profile.text:
            return None
        if not table.names and set(profile.filled) & set(profiles[col].filled):
            raise _maybe_lists(table, "several columns hold the same items")
        if sum(bool(_VERDICT.fullmatch(cell)) for cell in profile.filled) > len(profile.filled) / 2:
            raise table.refusal(
                f"{table.title(at)} may hold the values, but not as numbers",
                f"write them as numbers, or say {option('value', 'none')} to count every line",
            )
    cells = profiles[col].filled
    plural = header[col].lower().endswith("s") and profiles[row].distinct
    lists = sum(
        bool(_NUMBER_LIST.fullmatch(c) or (plural and re.search("[,|;]", c))) for c in cells
    )
    if lists > len(cells) / 4:
        raise _maybe_lists(table, f"{table.title(col)} may hold several ids in a cell")
    return roles


def _maybe_lists(table: Table, problem: str) -> InputError:
    return table.refusal(
        problem,
        f"say {option('layout', 'lists')} if each line is a list of items, "
        f"or {option('value', 'none')} if it is one pair",
    )


def _is_wide_after_all(table: Table) -> bool:
    """Whether a table in which no entries were found is plainly a table of measurements.

    A column of text, or one with a name such as "score", is no reason to refuse it.
    """
    used = columns_in_use(table)[0]
    profiles, header = table.profiles, table.names or [""] * table.width
    if sum(profiles[at].numeric and not profiles[at].times for at in used[1:]) < 2:
        return False
    first = profiles[used[0]]
    valued = [at for at in used[1:] if names.rank(header[at], "value") is not None]
    keys = [at for at in used[1:] if names.is_id(header[at])]
    if len(keys) > 1 or (keys and (valued or names.is_id(header[used[0]]))):
        return False
    if first.numeric and (first.fractional or names.is_measure(header[used[0]])):
        return True
    if not table.names:
        return len(used) > MANY_COLUMNS and (first.numeric or first.distinct)
    # A column of a few kinds, such as sex, is no more likely to hold ids than one of heights.
    few = min(SCALE_POINTS, len(first.cells) / 4)
    others = [at for at in used[1:] if at not in valued and not names.is_measure(header[at])]
    could_be_ids = [at for at in others if profiles[at].could_be_ids and profiles[at].variety > few]
    return first.distinct and not (valued and len(could_be_ids) > 1)


def _may_be_measurements(table: Table, roles: Roles) -> bool:
    """Whether columns that were taken for ids only for want of others look like quantities."""
    if not table.names:
        return False
    sides = [roles["row"], roles["col"]]
    unsure = [at for at in sides if table.profiles[at].numeric and not names.is_id(table.names[at])]
    if not unsure or names.is_pair(*(table.names[at] for at in sides)):
        return False
    if any(names.is_measure(table.names[at]) for at in unsure):
        return True
    row, col = (table.profiles[at] for at in sides)
    if "value" not in roles or len(row.cells) < COUNTER_ROWS:
        return False
    if row.distinct and sides[1] in unsure and col.variety <= MANY_IDS:
        return True  # Every row would have a single entry.
    if len(unsure) < 2:
        return False
    if distinct_pairs(table, *sides) < MIN_DISTINCT_PAIRS:
        return names.rank(table.names[roles["value"]], "value") is None
    rated = table.profiles[roles["value"]].variety <= SCALE_POINTS
    return not (rated or _is_grouped(row) or _is_grouped(col) or _numbers_ids(row, col))


def _is_grouped(profile: Profile) -> bool:
    """Whether equal cells come together, as in entries that are sorted by user."""
    return not profile.distinct and sum(1 for _ in groupby(profile.cells)) == profile.variety


def _numbers_ids(*profiles: Profile) -> bool:
    """Whether the numbers start near zero, or are very large. Heights and ages do neither."""
    found = [integers(profile.filled) or [0] for profile in profiles]
    return all(min(ids) <= max(1, max(ids) / 20) or max(ids) >= MIN_LARGE_ID for ids in found)
