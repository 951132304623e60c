"""The bodies of answers, as the OpenAPI description gives them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

from bigtrace.certificate import Status


class Predictions(BaseModel):
    predictions: list[float]
    known: list[bool] = Field(description="False where an unknown id made it a fallback.")
    low: list[float] | SkipJsonSchema[None] = Field(None, description="Only with `interval`.")
    high: list[float] | SkipJsonSchema[None] = Field(None, description="Only with `interval`.")


class _Column(BaseModel):
    col: int | str
    label: str | None = Field(None, description="Only if the service was given labels.")


class Scored(_Column):
    score: float


class Recommendations(BaseModel):
    recommendations: list[Scored] = Field(description="Best first.")


class RowScored(Scored):
    row: int | str
    rank: int
    unknown: bool = Field(description="An unknown row gets the columns that are best for everyone.")


class ManyRecommendations(BaseModel):
    recommendations: list[RowScored] = Field(description="Row by row, best first.")


class NewRowAnswer(Recommendations, Predictions):
    ignored: int = Field(description="The number of entries left out for their unknown column.")


class Neighbour(_Column):
    similarity: float


class RowNeighbour(BaseModel):
    row: int | str
    similarity: float


class _Placed(BaseModel):
    of: int | str = Field(description="The id whose neighbour this is.")
    rank: int


class PlacedNeighbour(Neighbour, _Placed):
    pass


class PlacedRowNeighbour(RowNeighbour, _Placed):
    pass


class Neighbours(BaseModel):
    similar: list[Neighbour] = Field(description="Nearest first, by the cosine of the factors.")


class RowNeighbours(BaseModel):
    similar: list[RowNeighbour] = Field(description="Nearest first, by the cosine of the factors.")


class ManyNeighbours(BaseModel):
    similar: list[PlacedNeighbour] = Field(description="Id by id, nearest first.")


class ManyRowNeighbours(BaseModel):
    similar: list[PlacedRowNeighbour] = Field(description="Id by id, nearest first.")


class NewColumnAnswer(Neighbours, Predictions):
    pass


class Figures(BaseModel):
    """The keys of `bigtrace evaluate --json`. A figure that was not measured is null or absent."""

    model_config = ConfigDict(extra="allow")

    count: int
    unknown: int
    rmse: float | None
    mae: float | None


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
