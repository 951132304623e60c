"""The bodies of requests and answers, and the limits on them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

from bigtrace.certificate import Status
from bigtrace.io.readers.options import MAX_ID_BYTES
from bigtrace.model.foldin import LARGEST

# Requests take turns on one thread, so these bound how long one can hold up the others.
MAX_BATCH = 10_000
MAX_TOP = 1_000
# Room for a full batch of pairs of UUIDs, twice over.
MAX_BODY_BYTES = 2 * 1024 * 1024

Text = Annotated[str, Field(max_length=MAX_ID_BYTES)]
Id = int | float | Text
Top = Annotated[int, Field(ge=1, le=MAX_TOP)]
_BATCH = Field(max_length=MAX_BATCH, fail_fast=True)
Ids = Annotated[list[Id], _BATCH]
Values = Annotated[list[Annotated[float, Field(ge=-LARGEST, le=LARGEST)]], _BATCH]
Weights = Annotated[list[Annotated[float, Field(ge=0, le=LARGEST)]], _BATCH]
INCLUDE_SEEN = "Let the row's own columns be recommended."
CLIP = "Clip to the observed range. By default, only a model with biases does."


class RowQuery(BaseModel, extra="forbid"):
    row: Text = Field(examples=["1"])
    top: Top = 10
    include_seen: bool = Field(False, description=INCLUDE_SEEN)
    clip: bool | SkipJsonSchema[None] = Field(None, description=CLIP)


class ColQuery(BaseModel, extra="forbid"):
    col: Text = Field(examples=["10"])
    top: Top = 10


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class Pairs(_Request):
    rows: Ids = Field(examples=[[1, 1, 2]])
    cols: Ids = Field(examples=[[10, 20, 10]], description="One for each row id.")
    clip: bool | None = Field(None, description=CLIP)


class NewRow(_Request):
    cols: Ids = Field(examples=[[10, 20]], description="The columns of the row's entries.")
    values: Values = Field(examples=[[5, 2]], description="One for each column id.")
    weights: Weights | None = Field(None, description="One for each column id.")
    predict: Ids = Field([], description="Columns to predict.")
    top: int = Field(10, ge=0, le=MAX_TOP, description="How many columns to recommend.")
    include_seen: bool = Field(False, description=INCLUDE_SEEN)
    clip: bool | None = Field(None, description=CLIP)


class Predictions(BaseModel):
    predictions: list[float]
    known: list[bool] = Field(description="False where an unknown id made it a fallback.")


class Scored(BaseModel):
    col: int | str
    score: float


class Recommendations(BaseModel):
    recommendations: list[Scored] = Field(description="Best first.")


class NewRowAnswer(Recommendations, Predictions):
    ignored: int = Field(description="The number of entries left out for their unknown column.")


class Neighbour(BaseModel):
    col: int | str
    similarity: float


class Neighbours(BaseModel):
    similar: list[Neighbour] = Field(description="Nearest first, by the cosine of the factors.")


class Description(BaseModel):
    """The model's shape, settings and certificate. A number that is not finite is null."""

    model_config = ConfigDict(extra="allow")

    rows: int
    cols: int
    entries: int
    rank: int
    lam: float
    status: Status
    objective: float | None
    duality_gap: float | None
    relative_gap: float | None
    tol: float
    settings: dict[str, Any]
    explanation: str
    loaded_at: str = Field(description="When the service read this model, in ISO 8601.")
    reload_error: str | None = Field(description="Why the model on disk is not the one served.")


class Health(BaseModel):
    status: Literal["ok", "stale"] = Field(
        description="Stale: the model on disk cannot be used, and an earlier one is answering."
    )
    certified: bool = Field(description="Whether the model being served is a certified optimum.")


class Problem(BaseModel):
    detail: str
