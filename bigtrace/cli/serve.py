"""`bigtrace serve`."""

import argparse
import sys

from bigtrace.cli.common import Commands, add_command, emit, note, note_warning
from bigtrace.cli.loading import add_labels_flag, add_model_flag
from bigtrace.errors import import_extra

EXAMPLE = """\
bigtrace serve -m ratings-model.zarr
curl 'http://127.0.0.1:8000/v1/recommend?row=1&top=5'
curl http://127.0.0.1:8000/v1/predict --json '{"rows": [1], "cols": [10]}'"""


def register(commands: Commands) -> None:
    summary = "answer requests for predictions over HTTP"
    parser = add_command(commands, "serve", summary, EXAMPLE, run)
    add_model_flag(parser, "the model, which is read again when it is replaced")
    add_labels_flag(parser)
    add = parser.add_argument
    add(
        "--host",
        default="127.0.0.1",
        help="any address but loopback needs a token in BIGTRACE_TOKEN (default: %(default)s)",
    )
    add("--port", type=int, default=8000, help="0 takes any free port (default: %(default)s)")
    add(
        "--access-log",
        nargs="?",
        const="-",
        metavar="FILE",
        help="add a line of JSON for each request to FILE, or with no FILE to standard error",
    )


def run(args: argparse.Namespace) -> None:
    from bigtrace.service.access import token_for

    token = token_for(args.host)
    for module in ("fastapi", "uvicorn", "prometheus_client"):
        import_extra(module, "serve")
    from bigtrace.service.access_log import open_log
    from bigtrace.service.server import serve
    from bigtrace.service.watch import ModelWatcher

    watcher = ModelWatcher(args.model, note, args.labels)
    if not watcher.served.model.certificate.optimal:
        note_warning(watcher.served.model._explanation())

    def ready(url: str) -> None:
        access = ", for requests with the token" if token else ""
        parts = [f"Serving {args.model} at {url}{access}. Press Ctrl-C to stop."]
        parts += [f"Try its routes at {url}/docs"] if sys.stdout.isatty() else []
        emit(args, {"url": url}, *parts)
        sys.stdout.flush()

    with open_log(args.access_log, note_warning) as log:
        serve(watcher, args.host, args.port, token, ready, log)
