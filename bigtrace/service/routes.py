"""The routes under /v1. Each is a thin layer over the model's Python interface.

They are coroutines that never wait. The work is short and mostly holds the GIL, so a thread pool
would only add its own cost; and `catch_warnings` is safe only on one thread.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from fastapi import FastAPI, HTTPException, Request, Response

from bigtrace.ids import IdMap, as_ids
from bigtrace.service import answers, schemas
from bigtrace.service.protocol import BODY_ERRORS, answer, described_query, parse_query, unwarned
from bigtrace.service.watch import ModelWatcher


def add_routes(app: FastAPI, watcher: ModelWatcher) -> None:
    """Add the routes, in the order in which the description lists them."""
    _add_recommending(app, watcher)
    _add_predicting(app, watcher)
    _add_similar(app, watcher)

    @app.get("/v1/model", response_model=answers.Description)
    async def model() -> Response:
        """The model being served, with its certificate."""
        served = watcher.served
        return answer(
            **served.model.info(),
            explanation=served.model._explanation(),
            loaded_at=served.loaded_at,
            reload_error=watcher.error,
        )


def _add_recommending(app: FastAPI, watcher: ModelWatcher) -> None:
    query = described_query(schemas.RecommendQuery)

    @app.get("/v1/recommend", response_model=answers.Recommendations, **query)
    async def recommend(request: Request) -> Response:
        """The best columns for a row, without those that it was trained on."""
        query = parse_query(schemas.RecommendQuery, request)
        with unwarned():
            best = watcher.served.recommend(**vars(query))
        if best is None:
            hint = "send a new row's entries to /v1/fold-in"
            raise HTTPException(404, f"the model does not know the row {query.row!r}; {hint}")
        return answer(recommendations=best)

    @app.post("/v1/recommend", response_model=answers.ManyRecommendations, responses=BODY_ERRORS)
    async def recommend_many(body: schemas.RecommendRows) -> Response:
        """The same for many rows, or with long lists of columns."""
        served, settings = watcher.served, _list_settings(body, len(body.rows))
        settings |= {"include_seen": body.include_seen, "clip": body.clip, "labels": served.labels}
        with unwarned():
            return answer(recommendations=served.model.recommend(body.rows, **settings).to_pylist())

    @app.post("/v1/fold-in", response_model=answers.NewRowAnswer, responses=BODY_ERRORS)
    async def fold_in(row: schemas.NewRow) -> Response:
        """Recommend and predict for a new row, from its ratings, clicks or features."""
        served, best = watcher.served, []
        if "cols" not in row.model_fields_set and row.features is None:
            raise HTTPException(422, "body.cols: Give the row's columns, its features or both")
        settings = {"include_seen": row.include_seen, "clip": row.clip, "labels": served.labels}
        columns = served.model.col_map
        with unwarned():
            new = served.model.fold_in(
                row.cols, row.values, weights=row.weights, features=row.features
            )
            predicted = new.predict(row.predict, clip=row.clip, interval=row.interval)
            if row.top:
                best = _one_list(new.recommend(**_list_settings(row), **settings))
        return answer(
            recommendations=best,
            **_predictions(predicted, _known(columns, row.predict)),
            ignored=int(np.count_nonzero(~_known(columns, row.cols))),
        )


def _add_predicting(app: FastAPI, watcher: ModelWatcher) -> None:
    @app.post("/v1/predict", response_model=answers.Predictions, responses=BODY_ERRORS)
    async def predict(pairs: schemas.Pairs) -> Response:
        """Predict pairs. One with an unknown id gets the mean plus whichever bias is known."""
        model, ids = watcher.served.model, (pairs.rows, pairs.cols)
        with unwarned():
            predicted = model.predict(*ids, clip=pairs.clip, interval=pairs.interval)
        return answer(**_predictions(predicted, model.known(*ids)))

    @app.post("/v1/new-column", response_model=answers.NewColumnAnswer, responses=BODY_ERRORS)
    async def new_column(column: schemas.NewColumn) -> Response:
        """Predict a new column and list its neighbours, from its features alone."""
        served, near = watcher.served, []
        with unwarned():
            new = served.model.new_column(column.features)
            predicted = new.predict(column.predict, clip=column.clip, interval=column.interval)
            if column.top:
                near = _one_list(new.similar(**_list_settings(column), labels=served.labels))
        known = _known(served.model.row_map, column.predict)
        return answer(similar=near, **_predictions(predicted, known))

    @app.post("/v1/evaluate", response_model=answers.Figures, responses=BODY_ERRORS)
    async def evaluate(test: schemas.HeldOutEntries) -> Response:
        """Measure the model on held-out entries, beside baselines."""
        model = watcher.served.model
        columns = {"row": as_ids(test.rows), "col": as_ids(test.cols)}
        if test.values is not None:
            columns["value"] = pa.array(test.values, pa.float64())
        if len({len(column) for column in columns.values()}) > 1:
            raise HTTPException(422, "body: rows, cols and values must pair")
        if (test.top or model.implicit) and len(set(test.rows)) > schemas.MAX_LISTS:
            raise HTTPException(422, f"body.rows: At most {schemas.MAX_LISTS:,} rows can be ranked")
        roles: dict[str, Any] = {name: name for name in columns}
        with unwarned():
            result = model.evaluate(
                pa.table(columns), top=test.top, relevant=test.relevant, clip=test.clip, **roles
            )
        return answer(**result.info())


def _add_similar(app: FastAPI, watcher: ModelWatcher) -> None:
    @app.get("/v1/similar", response_model=answers.Neighbours, **described_query(schemas.ColQuery))
    async def similar(request: Request) -> Response:
        """The columns nearest to a column."""
        query, served = parse_query(schemas.ColQuery, request), watcher.served
        _require_known(served.model.col_map, query.col, "column")
        with unwarned():
            near = served.model.similar(query.col, **_list_settings(query), labels=served.labels)
        return answer(similar=_one_list(near))

    @app.post("/v1/similar", response_model=answers.ManyNeighbours, responses=BODY_ERRORS)
    async def similar_many(body: schemas.Cols) -> Response:
        """The same for many columns."""
        served, settings = watcher.served, _list_settings(body, len(body.cols))
        with unwarned():
            near = served.model.similar(body.cols, **settings, labels=served.labels)
        return answer(similar=near.to_pylist())

    query = described_query(schemas.RowQuery)

    @app.get("/v1/similar-rows", response_model=answers.RowNeighbours, **query)
    async def similar_rows(request: Request) -> Response:
        """The rows nearest to a row."""
        query, model = parse_query(schemas.RowQuery, request), watcher.served.model
        _require_known(model.row_map, query.row, "row")
        with unwarned():
            return answer(similar=_one_list(model.similar_rows(query.row, **_list_settings(query))))

    @app.post("/v1/similar-rows", response_model=answers.ManyRowNeighbours, responses=BODY_ERRORS)
    async def similar_rows_many(body: schemas.Rows) -> Response:
        """The same for many rows."""
        model, settings = watcher.served.model, _list_settings(body, len(body.rows))
        with unwarned():
            return answer(similar=model.similar_rows(body.rows, **settings).to_pylist())


def _list_settings(request: Any, lists: int = 1) -> dict[str, Any]:
    """The keywords that say how long the lists are, and which ids they may hold."""
    if lists * request.top > schemas.MAX_BATCH:
        limit = f"An answer holds at most {schemas.MAX_BATCH:,} lines"
        raise HTTPException(422, f"body.top: {limit}; ask for fewer or shorter lists")
    return {name: getattr(request, name) for name in ("top", "only", "exclude", "min_count")}


def _one_list(table: pa.Table) -> list[dict[str, Any]]:
    """The lines of a single list, whose order already gives their ranks."""
    lines: list[dict[str, Any]] = table.drop_columns("rank").to_pylist()
    return lines


def _predictions(predicted: np.ndarray | pa.Table, known: np.ndarray) -> dict[str, Any]:
    """`predicted` is a table if it has intervals."""
    if isinstance(predicted, np.ndarray):
        return {"predictions": predicted.tolist(), "known": known.tolist()}
    bounds = {name: predicted[name].to_pylist() for name in ("low", "high")}
    return {"predictions": predicted["prediction"].to_pylist(), "known": known.tolist(), **bounds}


def _known(id_map: IdMap, ids: list[Any]) -> np.ndarray:
    return id_map.find(ids) >= 0


def _require_known(id_map: IdMap, given: str, side: str) -> None:
    if not _known(id_map, [given])[0]:
        raise HTTPException(404, f"the model does not know the {side} {given!r}")
