"""Telling a table of entries from a wide one, and finding a wide one's labels."""

import re
from dataclasses import dataclass

import pyarrow as pa

from bigtrace.arrays import to_strings
from bigtrace.errors import InputError, warn
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.infer.roles import SCALE_POINTS
from bigtrace.io.readers.labels import trimmed
from bigtrace.io.readers.options import ReadOptions
from bigtrace.io.readers.profile import COUNTER_ROWS, is_number, steps
from bigtrace.io.readers.table import Table
from bigtrace.spelling import option

# Files of entries have a few extra columns at most. This many, all numbers, make a matrix.
MANY_COLUMNS = 12
_TELLING_COLUMNS = 200
# More distinct whole numbers than marks out of 100 or ages could have.
MANY_IDS = 120
# A pattern in fewer rows than this may be chance.
_TELLING_ROWS = 5


@dataclass(frozen=True)
class Grid:
    """The columns of a wide table.

    `label` names the rows, `values` hold numbers, `spare` must stay empty, and `text` are left out.
    """

    label: int | None
    values: list[int]
    spare: list[int]
    text: tuple[int, ...] = ()

    def column_names(self, table: Table) -> pa.Array | None:
        if table.names is None:
            return None
        text = to_strings([table.names[at] for at in self.values])
        return trimmed(text) if table.written else text


def _index(table: Table) -> int | None:
    """The column of row names, if it is known to be elsewhere than first."""
    if table.index is not None or not table.names or table.width < 3:
        return table.index
    first, last, name = table.profiles[0], table.profiles[-1], table.names[-1]
    if not name or names.is_label(table.names[0]) or not (first.numeric and last.distinct):
        return None
    return table.width - 1 if names.is_label(name) and last.could_be_ids else None


def columns_in_use(table: Table) -> tuple[list[int], list[int]]:
    """The columns in use, with any index first, and those with neither a name nor a cell."""
    spare = [
        at for at, name in enumerate(table.names or []) if not name and table.profiles[at].blank
    ]
    index = _index(table)
    used = sorted(set(range(table.width)) - set(spare), key=lambda at: (at != index, at))
    return used, spare


def is_wide(table: Table, options: ReadOptions) -> bool:
    """Whether each line is a row of the matrix. Refuses a table that could be either."""
    if options.layout:
        return options.layout == "wide"
    if any(c is not None for c in (options.row, options.col, options.value, options.weight)):
        return False
    if options.row_names is not None or table.pivoted:
        return True
    used = columns_in_use(table)[0][:_TELLING_COLUMNS]
    if len(used) < 3 and (table.written or table.names):
        return False
    if len(used) == 2 and table.index is None:  # Two columns of ids are pairs.
        return not all(
            table.profiles[at].could_be_ids and not table.profiles[at].gaps for at in used
        )
    header = [table.names[at] for at in used] if table.names else []
    named = names.roles_named(header[1:]) if header else 0
    if named and (len(used) <= MANY_COLUMNS or names.roles_named(header) > 1):
        return False
    if len(header) == 3 and names.is_pair(*header[:2]):
        return False
    first, *rest = (table.profiles[at] for at in used)
    many = len(used) > MANY_COLUMNS
    words = [at for at in used[1:] if not table.profiles[at].numeric]
    crowded = len(used) - len(words) > 4 and not any(profile.times for profile in rest)
    if (many or (header and crowded)) and first.distinct and 0 < len(words) < 3:
        return True
    if words or not first.cells:
        return False
    if not many and any(profile.times for profile in rest):
        return False
    if first.could_be_ids and not first.distinct and not (many and first.numeric):
        gaps = sum(profile.gaps for profile in [first, *rest])
        if header and len(used) == 3 and _all_on_one_scale(table, used):
            raise either_layout(table)
        return first.numeric and len(used) > 3 and gaps > 2
    # From here on, the first column holds either numbers or the names of rows.
    indexed = used[0] == table.index or bool(header and names.is_index(header[0]))
    candidates = rest if indexed else [first, *rest]
    ids = sum(profile.could_be_ids and not profile.gaps for profile in candidates)
    gaps = sum(profile.gaps for profile in candidates)
    # A data frame of pairs has row numbers too, once it has been filtered or saved.
    if indexed and first.numeric and ids == len(rest) == 2:
        return max(profile.variety for profile in rest) <= SCALE_POINTS
    if many or len(candidates) < 3 or gaps > 1 + (len(candidates) > 3):
        return True
    if not header:
        fractions = sum(profile.fractional for profile in candidates[:3])
        could_be_entries = first.could_be_ids and rest[0].could_be_ids
        return fractions > 1 or (ids < 2 and len(candidates) > 3 and not could_be_entries)
    series = {re.sub(r"\d+", "", name) for name in header[1:]}
    numbered = len(series) == 1 and re.sub(r"\d+", "", header[0]) not in series
    if ids < 2 or (numbered and not (indexed and len(candidates) == 3)):
        return True
    if len(candidates) == 3 and not numbered:
        row, col, value = candidates
        if col.could_be_ids and col.variety > MANY_IDS and value.variety <= SCALE_POINTS:
            return False
        if indexed and not row.distinct and (col.variety > SCALE_POINTS or value.fractional):
            return False
    raise either_layout(table)


def _all_on_one_scale(table: Table, used: list[int]) -> bool:
    """Whether the columns look like the answers to a survey."""
    profiles = [table.profiles[at] for at in used]
    cells = {cell for profile in profiles for cell in profile.filled}
    return (
        profiles[0].numeric
        and len(cells) <= SCALE_POINTS
        and len(profiles[0].cells) > 4 * len(cells)
    )


def either_layout(table: Table) -> InputError:
    return table.refusal(
        "each line may be one entry or a whole row of a matrix",
        f"say which with {option('layout', 'entries')} or {option('layout', 'wide')}",
    )


def find_grid(table: Table, options: ReadOptions, *, skip_text: bool = False) -> Grid:
    """The columns of a wide table. Without `skip_text`, words in any of them are bad cells."""
    used, spare = columns_in_use(table)
    labelled = options.row_names
    if labelled is None:
        labelled = len(used) > 1 and (used[0] == _index(table) or _has_labels(table, used))
    values = used[1:] if labelled or used[:1] == [table.index] else used
    sentinels = {text.lower() for text in options.sentinels}
    text = tuple(at for at in values if skip_text and _is_text(table, at, sentinels))
    values = sorted(set(values) - set(text))
    if not values:
        remedy = f"check {option('delimiter')} and {option('row_names')}"
        raise table.refusal("there are no columns of numbers", remedy)
    return Grid(used[0] if labelled else None, values, spare, text)


def _is_text(table: Table, at: int, sentinels: set[str]) -> bool:
    """Whether a column holds words. Marks such as - in a sparse column of numbers are not."""
    profile = table.profiles[at]
    if not profile.text:
        return False
    words = {cell.lower() for cell in profile.filled if not is_number(cell)} - sentinels
    one_mark = len(words) == 1 and any(map(is_number, profile.filled))
    return not one_mark and any(re.search(r"\w", word) for word in words)


def _has_labels(table: Table, used: list[int]) -> bool:
    at = used[0]
    profile = table.profiles[at]
    if table.names and names.is_index(table.names[at]):
        return True
    if not profile.numeric or (profile.blank and table.names and names.is_label(table.names[at])):
        return True
    if not profile.could_be_ids:
        return False
    if profile.distinct and table.names and names.is_label(table.names[at]):
        return True
    others = [table.profiles[other] for other in used[1:_TELLING_COLUMNS]]
    unlike = len(others) > 1 and len(profile.filled) >= _TELLING_ROWS
    unlike = unlike and all(other.fractional for other in others)
    if not profile.distinct:
        if unlike and table.written and not table.names and len(used) > MANY_COLUMNS:
            message = "column 1 is read as values, though it alone holds whole numbers"
            warn(f"{table.name}: {message}")
        return False
    if unlike or (len(profile.filled) >= COUNTER_ROWS and steps(profile.filled)):
        raise table.refusal(
            f"{table.title(at)} may hold values or the names of the rows",
            f"say which with {option('row_names', False)} or {option('row_names', True)}",
        )
    return False
