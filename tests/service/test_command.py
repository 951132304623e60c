import json
import signal
import socket
import subprocess
import sys
from functools import partial

import httpx
import pytest

from tests.report.fitted import Regression, make_model


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("BIGTRACE_TOKEN", raising=False)


def test_the_command_serves_on_loopback_switches_and_stops(tmp_path):
    make_model().save(tmp_path / "bigtrace-model.zarr")
    command = [sys.executable, "-m", "bigtrace", "serve", "--port", "0", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background may have had Ctrl-C switched off.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, cwd=tmp_path, preexec_fn=listen, **pipes) as server:
        try:
            url = json.loads(server.stdout.readline())["url"]
            assert url.startswith("http://127.0.0.1:")
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                answer = client.post("/v1/predict", json={"rows": [99], "cols": [1]}).json()
                assert answer["known"] == [False]
                make_model(rank=2).save(tmp_path / "bigtrace-model.zarr")
                assert server.stderr.readline().startswith("Switched to the new model")
                assert client.get("/v1/model").json()["rank"] == 2
            server.send_signal(signal.SIGINT)
            assert server.communicate(timeout=60) == ("", "bigtrace: interrupted\n")
        finally:
            server.kill()


def refusal(outcome):
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (1, "", 1)
    return outcome.err


def test_a_missing_model(cli):
    assert "there is no model at bigtrace-model.zarr" in refusal(cli("serve", "--port", 0))


def test_a_regression_is_refused(cli, monkeypatch):
    monkeypatch.setattr("bigtrace.service.served.load", lambda path: Regression())
    assert "w.zarr is a regression model" in refusal(cli("serve", "-m", "w.zarr", "--port", 0))


def test_a_port_that_cannot_be_used(cli):
    make_model().save("bigtrace-model.zarr")
    assert "from 0 to 65535" in refusal(cli("serve", "--port", 70000))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot listen on 127.0.0.1 port {port}" in refusal(cli("serve", "--port", port))


def test_a_missing_extra_names_its_installation(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert 'pip install ".[serve]"' in refusal(cli("serve", "--port", 0))
