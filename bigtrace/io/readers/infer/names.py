"""The names that people give to columns."""

import re

_USERS = (
    "user|customer|cust|client|reviewer|rater|member|visitor|viewer|reader|listener|person"
    "|student|subject|respondent|participant|patient|account|shopper|player|voter"
)
_ITEMS = (
    "item|movie|film|product|book|song|track|artist|album|business|anime|joke|game|app|article"
    "|video|show|recipe|restaurant|hotel|place|beer|wine|course|question|news|content|imdb"
)
_KEY = "(?:id|ids|idx|index|no|nr|num|number|key|code)"
_RATING = "(?:ratings?|stars?|starrating|overall|values?)"

# For each role, patterns from the surest down: `movieId` wins over `movie`, and that over `title`.
_PATTERNS = {
    "row": [
        f"(?:{_USERS}){_KEY}|id(?:{_USERS})|uid",
        f"(?:{_USERS})s?",
        f"(?:{_USERS})name",
        f"rows?{_KEY}?",
    ],
    "col": [
        f"(?:{_ITEMS}){_KEY}|id(?:{_ITEMS})|iid|asin|isbn|sku",
        f"(?:{_ITEMS})s?|parentasin|isbn1[03]|mid",
        f"(?:col|column)s?{_KEY}?",
        f"(?:{_ITEMS})(?:name|title)|title",
    ],
    "value": [
        _RATING,
        f"(?:{_USERS}|{_ITEMS}|review|my){_RATING}|rating(?:value|val|score)|reviewoverall",
        f"(?:{_USERS}|review|my)?score|val|rate|vote|grade|preference",
        "(?:play|listen|view|click)?counts?|plays",
    ],
    "weight": ["(?:sample)?weights?"],
    "time": [
        "(?:unix)?(?:timestamp|tstamp|ts)(?:ms)?|unix(?:review)?time|epoch",
        "(?:rating|review|event)?(?:date|time|datetime)|(?:rated|created|reviewed)(?:at|on)",
    ],
}
_COMPILED = {role: [re.compile(p) for p in patterns] for role, patterns in _PATTERNS.items()}
# What pandas, R, xarray, Dask and people call the column that numbers or names the rows.
_INDEX = re.compile(r"|unnamed\d+|index|indexlevel\d+|nulldaskindex|dim0|rownames?|idx")
_CALENDAR = re.compile(
    r"t|when|day|week|month|year|hour|tdat|[a-z]*(?:date|datetime|timestamp)|[a-z]+ed(?:at|on)"
)
_RUN_ON_KEY = re.compile(r"(?:session|transaction|order|basket|cart|category|event|playlist)id")
_MEASURE = re.compile(
    r"(?:^|[\W_])(?:height|mass|weight|age|length|width|depth|size|area|volume|income|salary|price"
    r"|cost|temp|temperature|pressure|pulse|speed|distance|duration|bmi|kg|cm|mm)(?:$|[\W_])"
)
_LABEL = re.compile(r"id|no|nr|key|name|label|sample|gene|case|obs|observation")


def _plain(name: str) -> str:
    # RecBole adds a type to each name, as in user_id:token.
    return re.sub(r":(?:token|float)$|[\W_]", "", name.lower())


def rank(name: str, role: str) -> int | None:
    """How surely the name means the role, where 0 is the surest."""
    plain = _plain(name)
    return next((i for i, p in enumerate(_COMPILED[role]) if p.fullmatch(plain)), None)


def best(names: list[str], role: str, among: list[int]) -> list[int]:
    """The positions whose names fit the role best."""
    ranks = {i: found for i in among if (found := rank(names[i], role)) is not None}
    top = min(ranks.values(), default=None)
    return [i for i, found in ranks.items() if found == top]


def roles_named(names: list[str]) -> int:
    """How many of the row, the column and the value these names mention."""
    return sum(any(rank(n, role) is not None for n in names) for role in ("row", "col", "value"))


def is_pair(first: str, second: str) -> bool:
    """Whether two names that mean nothing apart are the ids of an entry together."""
    return f"{_plain(first)} {_plain(second)}" in (
        "i j",
        "u i",
        "source target",
        "src dst",
        "from to",
    )


def is_vague(name: str) -> bool:
    return re.fullmatch(f"rows?{_KEY}?|title", _plain(name)) is not None


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(_plain(name)) is not None


def is_key(name: str) -> bool:
    """Whether it ends in the word "id", as `genre_id` and `genreId` do and `acid` does not."""
    found = re.search(r"(?:^|[\W_])(?i:id)$|[a-z](?:Id|ID)$", name)
    return (found or _RUN_ON_KEY.fullmatch(name.lower())) is not None


def is_id(name: str) -> bool:
    """Whether a column of this name holds ids of some kind."""
    return is_key(name) or any(rank(name, role) is not None for role in ("row", "col"))


def is_calendar(name: str) -> bool:
    """Whether it says when. Such a column may hold ids, as years do, but never the values."""
    return rank(name, "time") is not None or _CALENDAR.fullmatch(_plain(name)) is not None


def is_measure(name: str) -> bool:
    """Whether it names a common quantity, whose whole numbers are not ids."""
    return not is_id(name) and _MEASURE.search(name.lower()) is not None


def is_label(name: str) -> bool:
    """Whether a first column of this name would name the rows of a wide table."""
    return is_id(name) or is_index(name) or _LABEL.fullmatch(_plain(name)) is not None
