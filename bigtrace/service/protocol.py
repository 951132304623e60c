"""What the routes share: reading a query, writing an answer, and describing both."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from fastapi import HTTPException, Request, Response
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from bigtrace.errors import BigtraceWarning
from bigtrace.service import answers, schemas

Query = TypeVar("Query", bound=BaseModel)

# The parameters that a query may repeat, once for each id.
REPEATABLE = ("only", "exclude")


def _errors(meanings: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": answers.Problem, "description": why} for code, why in meanings.items()}


_INVALID = {422: "The request is malformed, over a limit, or not one that this model can answer."}
QUERY_ERRORS = _errors({404: "The model does not know the id.", **_INVALID})
BODY_ERRORS = _errors({413: f"The body is over {schemas.MAX_BODY_BYTES:,} bytes.", **_INVALID})


def described_query(schema: type[BaseModel]) -> dict[str, Any]:
    """The keywords of a route that describe the parameters which `parse_query` reads."""
    described = schema.model_json_schema()
    parameters = [
        {"name": name, "in": "query", "required": name in described["required"], "schema": kind}
        for name, kind in described["properties"].items()
    ]
    parameters.sort(key=lambda parameter: not parameter["required"])
    return {"responses": QUERY_ERRORS, "openapi_extra": {"parameters": parameters}}


def parse_query(schema: type[Query], request: Request) -> Query:
    """FastAPI reads parameters one by one, which takes as long as the ranking itself."""
    given: dict[str, Any] = {}
    for name, value in request.query_params.multi_items():
        if name in REPEATABLE:
            given.setdefault(name, []).append(value)
        elif name in given:
            raise HTTPException(422, f"query.{name}: The parameter is given more than once")
        else:
            given[name] = value
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        raise HTTPException(422, f"query.{first['loc'][0]}: {first['msg']}") from None


def answer(**content: Any) -> Response:
    """Skips FastAPI's validation of our own output, which the tests check against the schema."""
    return Response(to_json(content, inf_nan_mode="null"), media_type="application/json")


@contextmanager
def unwarned() -> Iterator[None]:
    """Answers flag unknown ids themselves, and a warning for each would flood the log."""
    with warnings.catch_warnings(action="ignore", category=BigtraceWarning):
        yield
