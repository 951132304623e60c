"""Which columns hold the ids, the values, the weights and the times."""

import warnings

from bigtrace.errors import BigtraceWarning, InputError
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.table import Table, shorten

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
DISTINCT_PAIRS = 0.9


def find_roles(table: Table, options: ReadOptions, need_values: bool) -> Roles:
    """The position of each role's column: as given, or by name, or as the only choice left."""
    roles = _given(table, options)
    needed = ["row", "col", "value"] if need_values else ["row", "col"]
    if table.names:
        for role in ("row", "col", "value"):
            found = [] if role in roles else names.best(table.names, role, _free(table, roles))
            if len(found) == 1 and role != "value":
                found = _second_thoughts(table, role, found[0], roles)
            if len(found) > 1 and role in needed:
                choices = " or ".join(map(table.title, found[:4]))
                raise table.refusal(
                    f"the {MEANINGS[role]} may be in {choices}", f"say which with --{role}"
                )
            if found:
                roles[role] = found[0]
    if missing := [role for role in needed if role not in roles]:
        roles |= (_by_elimination if table.names else _by_position)(table, roles, missing)
    if need_values and options.weight is None:
        roles |= _weights(table, roles)
    if options.time == "auto" and "time" not in roles:
        roles["time"] = _time_column(table, roles)
    return {r: roles[r] for r in MEANINGS if r in roles and (need_values or r in (*needed, "time"))}


def _given(table: Table, options: ReadOptions) -> Roles:
    roles: Roles = {}
    for role in MEANINGS:
        column = getattr(options, role)
        if column is None or (role, column) in (("time", "auto"), ("weight", "none")):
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
                    f"several columns are named {shorten(column)}", f"give --{role} a position"
                )
            if found:
                return found[0]
    text = str(column)
    if text.isdecimal() and len(text) < 10 and 1 <= int(text) <= table.width:
        return int(text) - 1
    raise table.refusal(
        f"there is no column {shorten(text)}",
        f"give --{role} {'a name or ' if table.names else ''}a position from 1 to {table.width}",
    )


def _free(table: Table, roles: Roles) -> list[int]:
    return [at for at in range(table.width) if at not in roles.values()]


def _is_aside(table: Table, at: int) -> bool:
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
        and not _is_aside(table, other)
    ]
    if role == "row":
        return [] if unnamed and table.profiles[at].counter else [at]
    return [at, *(other for other in unnamed if names.is_key(table.names[other]))]


def _by_elimination(table: Table, roles: Roles, missing: list[str]) -> Roles:
    assert table.names
    profiles = table.profiles
    left = [at for at in _free(table, roles) if not _is_aside(table, at)]
    # An index that has a name comes first to the eye, though it is stored last.
    left.sort(key=lambda at: at != table.index)
    if len(left) > len(missing):
        ids = sum(role != "value" for role in missing)
        extra = [at for at in left[ids:] if profiles[at].times]
        extra += names.best(table.names, "weight", left[len(missing) :])
        left = [at for at in left if at not in extra]
    if missing == ["value"]:
        left = [at for at in left if profiles[at].numeric and not names.is_key(table.names[at])]
    # Pairs may come from a file of entries, whose values are then not needed.
    if missing == ["row", "col"] and "value" not in roles and len(left) == 3:
        left = left[:2] if _fits(table, "value", left[2]) else left
    found = dict(zip(missing, left, strict=False))
    if len(left) == len(missing) and all(_fits(table, *item) for item in found.items()):
        return found
    raise _unknown(table, missing)


def _by_position(table: Table, roles: Roles, missing: list[str]) -> Roles:
    profiles = table.profiles
    left = [at for at in _free(table, roles) if not profiles[at].blank and at != table.index]
    left = left if len(left) >= len(missing) else _free(table, roles)
    ids = [role for role in missing if role != "value"]
    if len(ids) == 2 and len(left) > 2 and left[0] == 0 and profiles[0].counter:
        rest = [at for at in left[3:] if not profiles[at].times]
        third_is_id = profiles[left[2]].could_be_ids and profiles[left[2]].variety > SCALE_POINTS
        value_follows = roles["value"] == left[2] + 1 if "value" in roles else bool(rest)
        if value_follows and third_is_id and _distinct_pairs(table, *left[1:3]):
            left = left[1:]
        elif rest or (third_is_id and "value" not in missing):
            raise table.refusal(
                "the first column may hold ids or row numbers",
                "give the columns with " + " ".join(f"--{role} C" for role in missing),
            )
    found = dict(zip(ids, left, strict=False))
    if len(found) < len(ids) or not all(_fits(table, *item) for item in found.items()):
        raise _unknown(table, missing)
    if "value" in missing:
        rest = [at for at in left[len(ids) :] if not profiles[at].times]
        if not rest or [at for at in rest if profiles[at].numeric] != rest[:1]:
            raise _unknown(table, ["value"])
        found["value"] = rest[0]
    return found


def _distinct_pairs(table: Table, row: int, col: int) -> bool:
    pairs = list(zip(table.sample(row), table.sample(col), strict=True))
    return len(set(pairs)) >= DISTINCT_PAIRS * len(pairs)


def _fits(table: Table, role: str, at: int) -> bool:
    profile = table.profiles[at]
    return profile.numeric and not profile.times if role == "value" else profile.could_be_ids


def _unknown(table: Table, missing: list[str]) -> InputError:
    if table.width < 2:
        return table.refusal("there is only one column", "name the delimiter with --delimiter")
    if table.width == 2 and "value" in missing:
        return table.refusal("there are only two columns", "an entry needs two ids and a value")
    flags = " ".join(f"--{role} C" for role in missing)
    wide = ", or use --layout wide for a matrix" if len(missing) == 3 else ""
    return table.refusal(
        f"cannot tell which column holds the {' and the '.join(MEANINGS[r] for r in missing)}",
        f"say so with {flags} (a name, or a position from 1){wide}",
    )


def _weights(table: Table, roles: Roles) -> Roles:
    """Among other facts about a user or a product, "weight" may well be in kilograms."""
    free = _free(table, roles)
    found = names.best(table.names, "weight", free) if table.names else []
    if not found:
        return {}
    alone = all(at == found[0] or _is_aside(table, at) for at in free)
    if alone and table.profiles[found[0]].numeric:
        return {"weight": found[0]}
    warnings.warn(
        f"{table.name}: the column {table.title(found[0])} is not used; name it with --weight to "
        "weight the entries by it, or say --weight none",
        BigtraceWarning,
        stacklevel=2,
    )
    return {}


def _time_column(table: Table, roles: Roles) -> int:
    free = _free(table, roles)
    found = names.best(table.names, "time", free) if table.names else []
    found = found or [at for at in free if table.profiles[at].times]
    if len(found) != 1:
        raise (
            _unknown(table, ["time"])
            if found
            else table.refusal("no column looks like a time", "name one with --time C")
        )
    return found[0]
