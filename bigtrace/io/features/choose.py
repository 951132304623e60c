"""Deciding what a column of a feature table holds, and so how to code it."""

import re
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigtrace.arrays import is_list, to_arrow, to_numpy
from bigtrace.io.features import parsing
from bigtrace.io.features.codings import CategoryCoding, NumberCoding
from bigtrace.io.readers.infer import names
from bigtrace.io.readers.profile import ODD_SHARE

# Cells, spread evenly over the column, from which its kind is judged.
SAMPLE_CELLS = 4000
# Numbers keep their own spacing if it correlates this well with the normal scores of their ranks.
# A uniform column has 0.98, an exponential one 0.90, and one gross outlier brings it near 0.
MIN_NORMAL_CORRELATION = 0.95
# Quantiles that are kept to score numbers by rank.
RANK_KNOTS = 65
# A rare flag scaled to unit variance would dwarf all else in its few rows. This is the variance
# of a flag that one row in fifteen has, and rarer ones are scaled no further.
MIN_FLAG_VARIANCE = 1 / 16
# Whole numbers with at most this many values may be a scale or a code, and are coded as both,
# given this many rows for each value.
MAX_CODE_LEVELS, MIN_ROWS_A_CODE = 24, 10
# A category of one row says nothing about any other. A column is left out unless this share of
# its cells, or of its lists' items, is in a category that repeats.
MIN_REPEATED_SHARE = 0.5
# A column holds lists if this share of its cells has the separator.
MIN_LIST_SHARE = 0.02
# Labels with more words than this on average are prose.
MAX_LABEL_WORDS = 4

_SEPARATORS = ("|", ";", ",")
_CODE_NAME = re.compile(
    r"(?:^|[\W_])(?:zip\d?|plz|postal|fips|isbn\d*|ean|upc|sku|(?:tele)?phone)(?:$|[\W_])|code$"
)


class Choice(NamedTuple):
    """A column's codings, which are none if it is left out, and that decision in words."""

    codings: list[NumberCoding | CategoryCoding]
    account: str


def choose(name: str, cells: pa.Array, max_levels: int, continental: bool = False) -> Choice:
    """Decide how to code a column, keeping at most `max_levels` of its categories."""
    kind = cells.type
    if is_list(kind):
        return _categories(name, cells, "|", max_levels)
    if pa.types.is_nested(kind):
        return Choice([], "left out: nested records")
    typed = parsing.is_quantity(kind) or parsing.is_moment(kind)
    filled = cells.is_valid() if typed else parsing.labels(cells).is_valid()
    rows = np.flatnonzero(to_numpy(filled))
    spread = np.linspace(0, len(rows) - 1, min(len(rows), SAMPLE_CELLS)).astype(np.int64)
    sample = parsing.labels(cells.take(to_arrow(rows[spread]))).drop_null()
    if not len(sample):
        return Choice([], "left out: empty")

    decimal = "." if typed else parsing.decimal_mark(sample, continental)
    if parsing.is_quantity(kind) or (not typed and _mostly(parsing.numbers(sample, decimal))):
        if _is_code(name, sample):
            return _categories(name, cells, None, max_levels, noun="codes")
        values = parsing.numbers(cells, decimal)
        return _numbers(name, cells, values, 0 if typed else len(rows), decimal)
    if date_format := _date_format(sample):
        values = parsing.dates(cells, date_format)
        if (scale := _scale(values)) is None:
            return Choice([], "left out: one value only")
        knots, scores = scale
        coding = NumberCoding(column=name, knots=knots, scores=scores, date_format=date_format)
        order = {"%d/": ", day first", "%m/": ", month first"}.get(date_format[:3], "")
        return Choice([coding], f"dates{order}{_blanks(values, len(rows))}")
    if separator := _separator(sample):
        lists = _categories(name, cells, separator, max_levels)
        if lists.codings:
            return lists
    return _categories(name, cells, None, max_levels)


def _mostly(values: np.ndarray) -> bool:
    """Whether the cells that could not be read are few enough to be strays."""
    strays = int(np.isnan(values).sum())
    return strays <= max(ODD_SHARE * len(values), len(values) > 3)


def _is_code(name: str, sample: pa.Array) -> bool:
    """Whether digits only name something, as in a postcode."""
    if pc.match_substring_regex(sample, r"^0\d+$").true_count:
        return True
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    named = _CODE_NAME.search(words) or names.is_key(name) or names.is_index(name)
    return bool(named) and not pc.match_substring_regex(sample, r"[.,]\d*[1-9]").true_count


def _date_format(sample: pa.Array) -> str | None:
    readings = {form: parsing.dates(sample, form) for form in parsing.DATE_FORMATS}
    best = min(readings, key=lambda form: np.isnan(readings[form]).sum())
    return best if _mostly(readings[best]) else None


def _separator(sample: pa.Array) -> str | None:
    if parsing.is_bracketed(sample).mean() > 1 - ODD_SHARE:
        return parsing.BRACKETS
    for separator in _SEPARATORS:
        if pc.match_substring(sample, separator).true_count >= MIN_LIST_SHARE * len(sample):
            return separator
    return None


def _scale(values: np.ndarray) -> tuple[list[float], list[float]] | None:
    """Knots, and scores for them with mean 0 and variance 1. None if the values are all one."""
    values = values[~np.isnan(values)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return None
    below = np.cumsum(counts)
    steps = np.linspace(1, len(values), RANK_KNOTS)
    chosen = np.unique(np.searchsorted(below, steps))
    # The extremes are scored as if they had half of a step to themselves, which bounds the scores.
    edge = 0.25 / RANK_KNOTS
    ranks = np.clip((below - counts / 2)[chosen] / len(values), edge, 1 - edge)
    knots, scores = distinct[chosen], np.array([NormalDist().inv_cdf(rank) for rank in ranks])
    ends, unit = distinct[[0, -1]], np.array([0.0, 1.0])
    linear = np.interp(values, ends, unit)
    if np.corrcoef(linear, np.interp(values, knots, scores))[0, 1] >= MIN_NORMAL_CORRELATION:
        knots, scores = ends, unit
    scored = np.interp(values, knots, scores)
    variance = max(scored.var(), MIN_FLAG_VARIANCE if len(distinct) == 2 else 0)
    return knots.tolist(), ((scores - scored.mean()) / np.sqrt(variance)).tolist()


def _blanks(values: np.ndarray, filled: int) -> str:
    """`filled` cells were not blank, so those of them that have no value are strays."""
    blanks = int(np.isnan(values).sum())
    strays = filled - (len(values) - blanks)
    text = f", {blanks:,} blank" if blanks else ""
    return text + (f" ({strays:,} of them unreadable)" if strays > 0 else "")


def _numbers(name: str, cells: pa.Array, values: np.ndarray, filled: int, decimal: str) -> Choice:
    if (scale := _scale(values)) is None:
        return _categories(name, cells, None, 1)
    knots, scores = scale
    distinct = np.unique(values[~np.isnan(values)])
    few = 2 < len(distinct) <= min(MAX_CODE_LEVELS, len(values) / MIN_ROWS_A_CODE)
    both = bool(few and (distinct == np.rint(distinct)).all())
    share = 0.5 if both else 1.0
    number = NumberCoding(column=name, share=share, knots=knots, scores=scores, decimal=decimal)
    account = "numbers, by rank" if len(knots) > 2 else "numbers"
    if not both:
        return Choice([number], account + _blanks(values, filled))
    levels = CategoryCoding(column=name, share=share, levels=[str(int(x)) for x in distinct])
    account += f", and also {len(distinct)} categories"
    return Choice([number, levels], account + _blanks(values, filled))


def _categories(
    name: str, cells: pa.Array, separator: str | None, max_levels: int, noun: str = "categories"
) -> Choice:
    rows, items = parsing.items(cells, separator)
    if not len(rows):
        return Choice([], "left out: empty")
    tally = items.value_counts()
    levels, counts = tally.field("values"), to_numpy(tally.field("counts"))
    blanks = len(cells) - len(np.unique(rows))
    if len(levels) == 1 and not blanks:
        return Choice([], "left out: one value only")
    spaces = to_numpy(pc.count_substring(items[:SAMPLE_CELLS], " "))
    prose = spaces.mean() + 1 > MAX_LABEL_WORDS
    if counts[counts > 1].sum() < MIN_REPEATED_SHARE * len(items) or (prose and separator == ","):
        what = "free text" if prose else f"{'values' if noun == 'categories' else noun} that"
        return Choice([], f"left out: {what}{'' if prose else ' are nearly all different'}")
    by_name = to_numpy(pc.sort_indices(levels)).astype(np.int64)
    kept = by_name[np.argsort(-counts[by_name], kind="stable")][:max_levels]
    # Beside a single common category, the rare ones are what sets its rows apart.
    kept = kept[counts[kept] > 1] if len(kept) > 2 else kept
    flag = len(kept) == 1
    coding = CategoryCoding(
        column=name, levels=levels.take(to_arrow(kept)).to_pylist(), separator=separator, flag=flag
    )
    if len(levels) == 1:
        return Choice([coding], f"a flag, set in {len(cells) - blanks:,} rows")
    account = f"{'lists of ' if separator else ''}{len(levels):,} {noun}"
    if len(kept) < len(levels):
        account += f", of which the {len(kept):,} most common are used"
    return Choice([coding], account + (f", {blanks:,} blank" if blanks else ""))
