"""The application: its routes, its errors and its OpenAPI description."""

from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, PlainTextResponse
from prometheus_client import generate_latest
from starlette.exceptions import HTTPException

from bigtrace import __version__
from bigtrace.errors import InputError
from bigtrace.service import answers, explorer, schemas
from bigtrace.service.access_log import AccessLog
from bigtrace.service.gate import Gate, problem
from bigtrace.service.metrics import Metrics
from bigtrace.service.protocol import answer
from bigtrace.service.routes import add_routes
from bigtrace.service.watch import ModelWatcher

DESCRIPTION = (
    "Predictions and recommendations from a bigtrace model. "
    f"A body holds at most {schemas.MAX_BODY_BYTES:,} bytes, a list at most "
    f"{schemas.MAX_BATCH:,} items, and `top` is at most {schemas.MAX_TOP:,}. "
    f"One request makes at most {schemas.MAX_LISTS:,} lists, "
    f"with {schemas.MAX_BATCH:,} lines in all."
)
PROMETHEUS_TEXT = "text/plain; version=0.0.4"
UNCACHED = {"Cache-Control": "no-store"}
_NOT_JSON = "the body is not valid JSON"
# pydantic adds to the place of an error each type of a union that it tried.
_UNION_MEMBERS = {"int", "float", "constrained-str"}


def create_app(
    watcher: ModelWatcher, token: str | None = None, log: AccessLog | None = None
) -> FastAPI:
    """The application that answers from the watcher's model, to requests that carry `token`."""
    app = FastAPI(
        title="bigtrace",
        version=__version__,
        description=DESCRIPTION,
        # FastAPI's documentation pages load scripts from other hosts, so /docs is our own.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={
            RequestValidationError: _invalid,
            HTTPException: _refused,
            InputError: _unusable,
        },
    )
    measures = Metrics(watcher)
    app.add_middleware(Gate, token=token, metrics=measures, log=log)
    add_routes(app, watcher)

    @app.head("/healthz", include_in_schema=False)
    @app.get("/healthz", response_model=answers.Health, openapi_extra={"security": []})
    async def health() -> Response:
        """Always 200 while a model is answering. It needs no token, and also takes HEAD."""
        return answer(
            status="ok" if watcher.error is None else "stale",
            certified=watcher.served.model.certificate.optimal,
        )

    @app.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """Metrics in Prometheus's text format."""
        return Response(generate_latest(measures.registry), media_type=PROMETHEUS_TEXT)

    @app.get("/", response_class=HTMLResponse)
    async def report() -> Response:
        """The model's report."""
        return HTMLResponse(watcher.served.report, headers=UNCACHED)

    @app.get("/docs", response_class=HTMLResponse)
    async def docs() -> Response:
        """A page on which to try the routes."""
        page = explorer.page(app.openapi(), watcher.served.model)
        return HTMLResponse(page, headers=UNCACHED)

    _describe_access(app.openapi(), token is not None)
    return app


def _describe_access(description: dict[str, Any], token: bool) -> None:
    """Add what the gate does, which FastAPI cannot see. It keeps the description that we edit."""
    code, meaning = ("403", "The Host header does not name loopback.")
    if token:
        code, meaning = ("401", "The token is missing or wrong.")
        description["security"] = [{"token": []}]
        bearer = {"type": "http", "scheme": "bearer"}
        description["components"]["securitySchemes"] = {"token": bearer}
    content = {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for path, operations in description["paths"].items():
        for operation in operations.values() if path != "/healthz" else []:
            operation["responses"][code] = {"description": meaning, "content": content}


async def _invalid(request: Request, error: RequestValidationError) -> Response:
    """FastAPI's own answer repeats the input, and fails when that holds a NaN."""
    first = error.errors()[0]
    place, message = list(first["loc"]), first["msg"]
    if first["type"] == "json_invalid":
        return problem(422, f"{_NOT_JSON}: {first['ctx']['error']} at character {place[-1]}")
    if isinstance(error.body, bytes):
        return problem(422, "send the body as JSON, with 'Content-Type: application/json'")
    if place[1:2] == ["features"] and len(place) > 2:
        place, message = place[:3], "A feature is a finite number, text, a list of these, or null"
    elif len(place) > 3 and place[-1] in _UNION_MEMBERS:
        place.pop()
        message = f"An id is a finite number, or text of up to {schemas.MAX_ID_BYTES:,} characters"
    return problem(422, f"{'.'.join(map(str, place))}: {message}")


async def _refused(request: Request, error: HTTPException) -> Response:
    # FastAPI has a 400 for the JSON that breaks its parser, by bad UTF-8 or by deep nesting.
    if error.status_code == 400:
        return problem(422, _NOT_JSON)
    if error.status_code == 405:
        # Starlette names the methods of only the first route with this path.
        routes = (route for route in request.app.routes if route.path == request.scope["path"])
        allowed = ", ".join(sorted(method for route in routes for method in route.methods))
        return problem(
            405, f"{error.detail}: use {allowed}; /docs has examples", {"Allow": allowed}
        )
    return problem(error.status_code, error.detail, error.headers)


async def _unusable(request: Request, error: InputError) -> Response:
    return problem(422, str(error))
