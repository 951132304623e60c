import threading
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest
import uvicorn

from bigtrace.service.app import create_app
from bigtrace.service.server import listen
from bigtrace.service.watch import ModelWatcher


@pytest.fixture
def serve(tmp_path):
    """Save a model, if given one, and serve it on a free loopback port from a thread."""
    with ExitStack() as stack:

        def start(model=None, token=None, path=tmp_path / "model.zarr", labels=None, log=None):
            if model is not None:
                model.save(path)
            said = []
            watcher = ModelWatcher(path, said.append, labels)
            config = uvicorn.Config(create_app(watcher, token, log), log_config=None, ws="none")
            server, listener = uvicorn.Server(config), stack.enter_context(listen("127.0.0.1", 0))
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            thread = threading.Thread(target=server.run, args=([listener],))
            thread.start()

            def stop():
                server.should_exit = True
                thread.join()

            stack.callback(stop)
            client = httpx.Client(base_url=url, trust_env=False, timeout=60)
            stack.enter_context(client)
            return SimpleNamespace(
                url=url,
                get=client.get,
                post=client.post,
                head=client.head,
                stop=stop,
                watcher=watcher,
                said=said,
                path=path,
            )

        yield start
