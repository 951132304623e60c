"""Running the application on a socket."""

import os
import socket
from collections.abc import Callable

import uvicorn
from threadpoolctl import threadpool_limits

from bigtrace.errors import InputError
from bigtrace.service.access_log import AccessLog
from bigtrace.service.app import create_app
from bigtrace.service.watch import ModelWatcher

# How long requests in flight may take after a signal to stop. Docker kills after 10 seconds.
GRACE_SECONDS = 5


def listen(host: str, port: int) -> socket.socket:
    """Bind here, not in uvicorn, for a one-line error and to learn the number of a free port."""
    if not 0 <= port <= 65535:
        raise InputError(f"--port must be from 0 to 65535, not {port}")
    address = "127.0.0.1" if host.lower() == "localhost" else host
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        listener = socket.create_server((address, port), family=family)
    except (OSError, TypeError) as error:
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else "the host name is not known"
        raise InputError(
            f"cannot listen on {host} port {port}: {cause}; choose another --port or --host"
        ) from error
    # Connections inherit this. Without it, the body of an answer can wait 40 ms behind its head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def serve(
    watcher: ModelWatcher,
    host: str,
    port: int,
    token: str | None,
    ready: Callable[[str], None],
    log: AccessLog | None = None,
) -> None:
    """Answer until a signal says to stop. `ready` gets the URL once connections are accepted."""
    config = uvicorn.Config(
        create_app(watcher, token, log),
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=GRACE_SECONDS,
    )
    # One row's product is too small to share, and BLAS's idle threads spin.
    with listen(host, port) as listener, threadpool_limits(1), watcher.watching():
        address, port = listener.getsockname()[:2]
        ready(f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}")
        uvicorn.Server(config).run([listener])
