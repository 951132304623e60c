"""What every request passes through: the check of access, the size limit, metrics and log."""

import json
import time
from collections.abc import Mapping

from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bigtrace.service import access
from bigtrace.service.access_log import AccessLog
from bigtrace.service.metrics import Metrics
from bigtrace.service.schemas import MAX_BODY_BYTES

TOO_LARGE = f"the body is larger than {MAX_BODY_BYTES:,} bytes; send smaller batches"
# A message may quote the request, which can be long.
MAX_DETAIL_LENGTH = 500
# A browser cannot send a bearer token when it follows a link, so these also take it as a password.
BROWSER_PATHS = ("/", "/docs", "/openapi.json")


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    """An error as JSON."""
    body = json.dumps({"detail": detail[:MAX_DETAIL_LENGTH]})
    return Response(body, status, headers, "application/json")


class Gate:
    """Plain ASGI, because Starlette's own middleware class starts a task for each request."""

    def __init__(
        self, app: ASGIApp, token: str | None, metrics: Metrics, log: AccessLog | None
    ) -> None:
        self._app, self._token, self._metrics, self._log = app, token, metrics, log

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        start, status, size = time.perf_counter(), 500, 0

        async def limited() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > MAX_BODY_BYTES:
                raise HTTPException(413, TOO_LARGE)
            return message

        async def noted(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
            await send(message)

        try:
            await (self._refusal(scope) or self._app)(scope, limited, noted)
        finally:
            # Only our own routes become labels, so that requests cannot grow the metrics.
            route = getattr(scope.get("route"), "path", "other")
            seconds = time.perf_counter() - start
            self._metrics.observe(route, status, seconds)
            if self._log is not None:
                self._log.record(scope, status, seconds)

    def _refusal(self, scope: Scope) -> Response | None:
        headers, path = dict(scope["headers"]), scope["path"]
        if path == "/healthz":
            return None
        basic = path in BROWSER_PATHS
        if self._token is None:
            if not access.names_loopback(headers.get(b"host", b"localhost")):
                advice = f"set {access.TOKEN_VARIABLE} to serve under another name"
                return problem(403, f"the Host header must be localhost or loopback; {advice}")
        elif not access.carries(headers.get(b"authorization", b""), self._token, basic=basic):
            challenge = {"WWW-Authenticate": 'Basic realm="bigtrace"' if basic else "Bearer"}
            return problem(401, "send the token as 'Authorization: Bearer TOKEN'", challenge)
        length = headers.get(b"content-length", b"")
        if length.isdigit() and float(length) > MAX_BODY_BYTES:
            return problem(413, TOO_LARGE)
        return None
