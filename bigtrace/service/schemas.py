"""The bodies of requests, and the limits on them."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

from bigtrace.io.readers.options import MAX_ID_BYTES
from bigtrace.model.foldin import LARGEST

# Requests take turns on one thread, so these bound how long one can hold up the others.
MAX_BATCH = 10_000
MAX_TOP = 1_000
# Each list costs a pass over every column, so a request asks for fewer of them.
MAX_LISTS = 1_000
MAX_FEATURES = 1_000
# Room for a full batch of pairs of UUIDs, twice over.
MAX_BODY_BYTES = 2 * 1024 * 1024

Text = Annotated[str, Field(max_length=MAX_ID_BYTES)]
Id = int | float | Text
Top = Annotated[int, Field(ge=1, le=MAX_TOP)]
_BATCH = Field(max_length=MAX_BATCH, fail_fast=True)
Ids = Annotated[list[Id], _BATCH]
Values = Annotated[list[Annotated[float, Field(ge=-LARGEST, le=LARGEST)]], _BATCH]
Weights = Annotated[list[Annotated[float, Field(ge=0, le=LARGEST)]], _BATCH]
Lists = Annotated[list[Id], Field(min_length=1, max_length=MAX_LISTS, fail_fast=True)]
Feature = bool | int | float | Text | Annotated[list[Id], Field(max_length=MAX_FEATURES)] | None
Features = Annotated[dict[Text, Feature], Field(max_length=MAX_FEATURES)]
Level = Annotated[float, Field(gt=0, lt=1)]
# No count of entries is larger than this.
Count = Annotated[int, Field(ge=0, le=2**53)]

TOP = "The length of a list."
INCLUDE_SEEN = "Let the row's own columns be recommended."
CLIP = "Clip to the observed range. By default, only a model with biases does."
ONLY = "List only these ids."
EXCLUDE = "Never list these ids."
MIN_COUNT = "List only ids with at least this many entries."
INTERVAL = "Add `low` and `high`, which hold this share of true values, such as 0.9."
FEATURES = "Values by the name of their column in the table of features."


class _ListQuery(BaseModel, extra="forbid"):
    top: Top = Field(10, description=TOP)
    # The server's limit on the length of a URL bounds these two.
    only: list[str] | SkipJsonSchema[None] = Field(None, description=ONLY)
    exclude: list[str] | SkipJsonSchema[None] = Field(None, description=EXCLUDE)
    min_count: Count | SkipJsonSchema[None] = Field(None, description=MIN_COUNT)


class RowQuery(_ListQuery):
    row: Text = Field(examples=["1"], description="A row id.")


class ColQuery(_ListQuery):
    col: Text = Field(examples=["10"], description="A column id.")


class RecommendQuery(RowQuery):
    include_seen: bool = Field(False, description=INCLUDE_SEEN)
    clip: bool | SkipJsonSchema[None] = Field(None, description=CLIP)


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class _ListRequest(_Request):
    top: Top = Field(10, description=TOP)
    only: Ids | None = Field(None, description=ONLY)
    exclude: Ids | None = Field(None, description=EXCLUDE)
    min_count: Count | None = Field(None, description=MIN_COUNT)


class _Pairs(_Request):
    rows: Ids = Field(examples=[[1, 1, 2]], description="Row ids.")
    cols: Ids = Field(examples=[[10, 20, 10]], description="A column id for each row id.")
    clip: bool | None = Field(None, description=CLIP)


class Pairs(_Pairs):
    interval: Level | None = Field(None, description=INTERVAL)


class HeldOutEntries(_Pairs):
    values: Values | None = Field(None, examples=[[4, 2, 5]], description="A value for each pair.")
    top: Top | None = Field(None, description="Also judge lists of this length.")
    relevant: float | None = Field(None, description="Only values of at least this are hits.")


class Rows(_ListRequest):
    rows: Lists = Field(examples=[[1, 2]], description="Row ids.")


class Cols(_ListRequest):
    cols: Lists = Field(examples=[[10, 20]], description="Column ids.")


class RecommendRows(Rows):
    include_seen: bool = Field(False, description=INCLUDE_SEEN)
    clip: bool | None = Field(None, description=CLIP)


class _NewRequest(_ListRequest):
    top: int = Field(10, ge=0, le=MAX_TOP, description=TOP)
    clip: bool | None = Field(None, description=CLIP)
    interval: Level | None = Field(None, description=INTERVAL)


class NewRow(_NewRequest):
    cols: Ids = Field([], examples=[[10, 20]], description="The columns of the row's entries.")
    values: Values | None = Field(
        None, examples=[[5, 2]], description="One for each column id. Clicks need none."
    )
    weights: Weights | None = Field(None, description="One for each column id.")
    features: Features | None = Field(None, description=FEATURES)
    predict: Ids = Field([], description="Columns to predict.")
    include_seen: bool = Field(False, description=INCLUDE_SEEN)


class NewColumn(_NewRequest):
    features: Features = Field(examples=[{"genres": "Action|Comedy"}], description=FEATURES)
    predict: Ids = Field([], description="Rows to predict.")
