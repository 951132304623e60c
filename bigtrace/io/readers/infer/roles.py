"""Which columns hold the ids, the values, the weights and the times."""

from bigtrace.errors import InputError, warn
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import Table, shorten
from bigtrace.spelling import on_command_line, option

Roles = dict[str, int]

MEANINGS = {
    "row": "row ids",
    "col": "column ids",
    "value": "values",
    "weight": "weights",
    "time": "times",
}
# A scale of 0 to 10 has this many values. A column with more is unlikely to hold ratings.
SCALE_POINTS = 11
# Entries repeat few pairs, whereas two columns of ratings repeat most of theirs.
MIN_DISTINCT_PAIRS = 0.9


class UnknownRolesError(InputError):
    """No columns were found for some of the roles."""


def find_roles(
    table: Table, options: ReadOptions, need_values: bool, *, keep_weights: bool = False
) -> Roles:
    """The position of each role's column: as given, or by name, or as the only choice left.

    Without `need_values` there is no value, and no weight unless `keep_weights` keeps a given one.
    """
    roles = given_roles(table, options)
    needed = ["row", "col", "value"] if need_values else ["row", "col"]
    if table.names:
        for role in ("row", "col", "value"):
            found = [] if role in roles else names.best(table.names, role, _free(table, roles))
            if len(found) == 1 and role != "value":
                found = _second_thoughts(table, role, found[0], roles)
            if len(found) > 1 and role in needed:
                choices = " or ".join(map(table.title, found[:4]))
                raise table.refusal(
                    f"the {MEANINGS[role]} may be in {choices}", f"say which with {option(role)}"
                )
            if found:
                roles[role] = found[0]
    if missing := [role for role in needed if role not in roles]:
        roles |= (_by_elimination if table.names else _by_position)(table, roles, missing)
    if need_values and options.weight is None:
        roles |= _weights(table, roles)
    if options.time == "auto" and "time" not in roles:
        roles["time"] = _time_column(table, roles)
    kept = [*needed, "time", *(["weight"] if need_values or keep_weights else [])]
    return {role: roles[role] for role in MEANINGS if role in roles and role in kept}


def given_roles(table: Table, options: ReadOptions) -> Roles:
    roles: Roles = {}
    for role in MEANINGS:
        column = getattr(options, role)
        if column is None or (role, column) in (("time", "auto"), ("weight", "none")):
            continue
        if (role, column) == ("value", "none") and "none" not in (table.names or ()):
            continue
        position = _position(table, column, role)
        if position in roles.values():
            raise InputError(f"{table.name}: {table.title(position)} is given for two purposes")
        roles[role] = position
    return roles


def _position(table: Table, column: str | int, role: str) -> int:
    if isinstance(column, str):
        for fold in (str, str.casefold):
            found = [i for i, n in enumerate(table.names or []) if fold(n) == fold(column.strip())]
            if len(found) > 1:
                raise table.refusal(
                    f"several columns are named {shorten(column)}",
                    f"give {option(role)} a position",
                )
            if found:
                return found[0]
    text = str(column)
    if text.isdecimal() and len(text) < 10 and 1 <= int(text) <= table.width:
        return int(text) - 1
    raise table.refusal(
        f"there is no column {shorten(text)}",
        f"give {option(role)} {'a name or ' * bool(table.names)}a position from 1 to {table.width}",
    )


def _free(table: Table, roles: Roles) -> list[int]:
    return [at for at in range(table.width) if at not in roles.values()]


def is_aside(table: Table, at: int) -> bool:
    """Whether a named column only numbers the rows, dates them or is empty."""
    assert table.names
    name, profile = table.names[at], table.profiles[at]
    if at in (0, table.index) and names.is_index(name):
        return True
    counts = at == 0 and names.is_label(name) and table.width > 3 and profile.counter
    return counts or names.rank(name, "time") is not None or profile.blank


def _second_thoughts(table: Table, role: str, at: int, roles: Roles) -> list[int]:
    """The vaguest names yield: "row" may number the lines, and "title" may be a review's."""
    assert table.names
    if not names.is_vague(table.names[at]):
        return [at]
    unnamed = [
        other
        for other in _free(table, roles)
        if all(names.rank(table.names[other], any_role) is None for any_role in MEANINGS)
        and not is_aside(table, other)
    ]
    if role == "row":
        return [] if unnamed and table.profiles[at].counter else [at]
    return [at, *(other for other in unnamed if names.is_key(table.names[other]))]


def _by_elimination(table: Table, roles: Roles, missing: list[str]) -> Roles:
    assert table.names
    profiles = table.profiles
    left = [at for at in _free(table, roles) if not is_aside(table, at)]
    # An index that has a name comes first to the eye, though it is stored last.
    left.sort(key=lambda at: at != table.index)
    if len(left) > len(missing):
        ids = sum(role != "value" for role in missing)
        extra = [at for at in left[ids:] if profiles[at].times]
        extra += names.best(table.names, "weight", left[len(missing) :])
        left = [at for at in left if at not in extra]
    if missing == ["value"]:
        left = [at for at in left if profiles[at].numeric and _may_name_values(table.names[at])]
    elif "value" not in missing and len(left) > len(missing):
        # An event log has other columns beside its ids, such as the kind of event.
        keys = [at for at in left if names.is_key(table.names[at])]
        left = keys if len(keys) == len(missing) else left
    # Pairs may come from a file of entries, whose values are then not needed.
    if missing == ["row", "col"] and "value" not in roles and len(left) == 3:
        left = left[:2] if _fits(table, "value", left[2]) else left
    found = dict(zip(missing, left, strict=False))
    valued = "value" not in found or _may_name_values(table.names[found["value"]])
    if len(left) == len(missing) and valued and all(_fits(table, *item) for item in found.items()):
        return found
    raise _unknown(table, missing)


def _may_name_values(name: str) -> bool:
    return not (names.is_key(name) or names.is_calendar(name))


def _by_position(table: Table, roles: Roles, missing: list[str]) -> Roles:
    profiles = table.profiles
    left = [at for at in _free(table, roles) if not profiles[at].blank and at != table.index]
    left = left if len(left) >= len(missing) else _free(table, roles)
    ids = [role for role in missing if role != "value"]
    if len(ids) == 2 and len(left) > 2 and left[0] == 0 and profiles[0].counter:
        rest = [at for at in left[3:] if not profiles[at].times]
        third_is_id = profiles[left[2]].could_be_ids and profiles[left[2]].variety > SCALE_POINTS
        value_follows = roles["value"] == left[2] + 1 if "value" in roles else bool(rest)
        if (
            value_follows
            and third_is_id
            and distinct_pairs(table, *left[1:3]) >= MIN_DISTINCT_PAIRS
        ):
            left = left[1:]
        elif rest or (third_is_id and "value" not in missing):
            raise table.refusal(
                "the first column may hold ids or row numbers",
                f"give the columns with {_flags(missing)}",
            )
    found = dict(zip(ids, left, strict=False))
    if len(found) < len(ids) or not all(_fits(table, *item) for item in found.items()):
        raise _unknown(table, missing)
    if "value" in missing:
        rest = [at for at in left[len(ids) :] if not profiles[at].times]
        rest = [at for at in rest if at != table.index]
        if not rest or [at for at in rest if profiles[at].numeric] != rest[:1]:
            raise _unknown(table, ["value"])
        found["value"] = rest[0]
    return found


def distinct_pairs(table: Table, row: int, col: int) -> float:
    """The share of the first rows whose pair of cells is new."""
    pairs = list(zip(table.sample(row), table.sample(col), strict=True))
    return len(set(pairs)) / len(pairs) if pairs else 1.0


def _fits(table: Table, role: str, at: int) -> bool:
    profile = table.profiles[at]
    return profile.numeric and not profile.times if role == "value" else profile.could_be_ids


def _flags(roles: list[str]) -> str:
    if on_command_line():
        return " ".join(option(role, "C") for role in roles)
    return ", ".join(map(option, roles))


def _unknown(table: Table, missing: list[str]) -> InputError:
    needs = "an entry needs two ids, and may have a value"
    wide = f", or use {option('layout', 'wide')} for a matrix"
    if table.width < 2:
        problem, remedy = "there is only one column", needs
        if "delimiter" in table.options_used:
            remedy += f"; name the delimiter with {option('delimiter')}"
    elif table.width == 2 and missing != ["time"]:
        problem, remedy = "the two columns are not both ids", f"{needs}{wide}"
    else:
        meanings = " and the ".join(MEANINGS[role] for role in missing)
        problem = f"cannot tell which column holds the {meanings}"
        remedy = f"say so with {_flags(missing)} (a name, or a position from 1)"
        if "value" in missing:
            remedy += f", or {option('value', 'none')} if each line is one event"
        remedy += wide if {"row", "col"} & set(missing) else ""
    return UnknownRolesError(*table.refusal(problem, remedy).args)


def _weights(table: Table, roles: Roles) -> Roles:
    """Among other facts about a user or a product, "weight" may well be in kilograms."""
    free = _free(table, roles)
    found = names.best(table.names, "weight", free) if table.names else []
    if not found:
        return {}
    alone = all(at == found[0] or is_aside(table, at) for at in free)
    if alone and table.profiles[found[0]].numeric:
        return {"weight": found[0]}
    warn(
        f"{table.name}: the column {table.title(found[0])} is not used; name it with "
        f"{option('weight')} to weight the entries by it, or say {option('weight', 'none')}"
    )
    return {}


def _time_column(table: Table, roles: Roles) -> int:
    free = _free(table, roles)
    found = names.best(table.names, "time", free) if table.names else []
    found = found or [at for at in free if table.profiles[at].times]
    found = found or [at for at in free if table.names and names.is_calendar(table.names[at])]
    if len(found) != 1:
        raise (
            _unknown(table, ["time"])
            if found
            else table.refusal("no column looks like a time", f"name one with {_flags(['time'])}")
        )
    return found[0]
