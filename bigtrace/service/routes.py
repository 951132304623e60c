"""The routes under /v1. Each is a thin layer over the model's Python interface.

They are coroutines that never wait. The work is short and mostly holds the GIL, so a thread pool
would only add its own cost; and `catch_warnings` is safe only on one thread.
"""

import warnings
from typing import Any

import numpy as np
from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from bigtrace.errors import BigtraceWarning
from bigtrace.model import Model
from bigtrace.service import schemas
from bigtrace.service.watch import ModelWatcher


def _errors(meanings: dict[int, str]) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": schemas.Problem, "description": why} for code, why in meanings.items()}


_INVALID = {422: "The request is malformed, or over a limit."}
QUERY_ERRORS = _errors({404: "The model does not know the id.", **_INVALID})
BODY_ERRORS = _errors({413: f"The body is over {schemas.MAX_BODY_BYTES:,} bytes.", **_INVALID})


def _query(schema: type[BaseModel]) -> dict[str, Any]:
    """Describe the parameters that `_parse` reads."""
    described = schema.model_json_schema()
    parameters = [
        {"name": name, "in": "query", "required": name in described["required"], "schema": kind}
        for name, kind in described["properties"].items()
    ]
    return {"responses": QUERY_ERRORS, "openapi_extra": {"parameters": parameters}}


def _parse(schema: type[BaseModel], request: Request) -> Any:
    """FastAPI reads parameters one by one, which takes as long as the ranking itself."""
    pairs = request.query_params.multi_items()
    if len(given := dict(pairs)) < len(pairs):
        raise HTTPException(422, "query: A parameter is given more than once")
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        raise HTTPException(422, f"query.{first['loc'][0]}: {first['msg']}") from None


def answer(**content: Any) -> Response:
    """Skips FastAPI's validation of our own output, which the tests check against the schema."""
    return Response(to_json(content, inf_nan_mode="null"), media_type="application/json")


def _records(table: Any, number: str) -> list[dict[str, Any]]:
    pairs = zip(table["col"].to_pylist(), table[number].to_pylist(), strict=True)
    return [{"col": col, number: value} for col, value in pairs]


def _known_cols(model: Model, cols: list[Any]) -> np.ndarray:
    return model.col_map.find(cols) >= 0


def _unwarned() -> warnings.catch_warnings:
    """Answers flag unknown ids themselves, and a warning for each would flood the log."""
    return warnings.catch_warnings(action="ignore", category=BigtraceWarning)


def add_routes(app: FastAPI, watcher: ModelWatcher) -> None:
    @app.get("/v1/recommend", response_model=schemas.Recommendations, **_query(schemas.RowQuery))
    async def recommend(request: Request) -> Response:
        """The best columns for a row, without those that it was trained on."""
        query = _parse(schemas.RowQuery, request)
        if (best := watcher.served.recommend(**vars(query))) is None:
            hint = "send a new row's entries to /v1/fold-in"
            raise HTTPException(404, f"the model does not know the row {query.row!r}; {hint}")
        return answer(recommendations=best)

    @app.post("/v1/predict", response_model=schemas.Predictions, responses=BODY_ERRORS)
    async def predict(pairs: schemas.Pairs) -> Response:
        """Predict pairs. One with an unknown id gets the mean plus whichever bias is known."""
        model = watcher.served.model
        with _unwarned():
            scores = model.predict(pairs.rows, pairs.cols, clip=pairs.clip)
        known = model.known(pairs.rows, pairs.cols)
        return answer(predictions=scores.tolist(), known=known.tolist())

    @app.post("/v1/fold-in", response_model=schemas.NewRowAnswer, responses=BODY_ERRORS)
    async def fold_in(row: schemas.NewRow) -> Response:
        """Recommend and predict for a new row, given its entries. Nothing is stored."""
        model, best = watcher.served.model, []
        with _unwarned():
            new = model.fold_in(row.cols, row.values, weights=row.weights)
            scores = new.predict(row.predict, clip=row.clip)
        if row.top:
            table = new.recommend(row.top, include_seen=row.include_seen, clip=row.clip)
            best = _records(table, "score")
        return answer(
            recommendations=best,
            predictions=scores.tolist(),
            known=_known_cols(model, row.predict).tolist(),
            ignored=int(np.count_nonzero(~_known_cols(model, row.cols))),
        )

    @app.get("/v1/similar", response_model=schemas.Neighbours, **_query(schemas.ColQuery))
    async def similar(request: Request) -> Response:
        """The columns nearest to a column."""
        query, model = _parse(schemas.ColQuery, request), watcher.served.model
        if not _known_cols(model, [query.col])[0]:
            raise HTTPException(404, f"the model does not know the column {query.col!r}")
        return answer(similar=_records(model.similar(query.col, query.top), "similarity"))

    @app.get("/v1/model", response_model=schemas.Description)
    async def model() -> Response:
        """The model being served, with its certificate."""
        served = watcher.served
        return answer(
            **served.model.info(),
            explanation=served.model.certificate.explain(),
            loaded_at=served.loaded_at,
            reload_error=watcher.error,
        )
