"""The Compose file, read as data and run as local processes. No Docker engine is needed."""

import os
import re
import shlex
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
import yaml

import bigtrace

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()


def interpolate(text, variables):
    return re.sub(r"\$\{(\w+):-(.*?)\}", lambda match: variables.get(match[1], match[2]), text)


def test_only_the_service_is_published_and_only_on_loopback():
    ports = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert [interpolate(port, {}) for port in ports.pop("serve")] == ["127.0.0.1:8000:8000"]
    assert ports == {}
    assert interpolate(SERVICES["serve"]["environment"]["BIGTRACE_TOKEN"], {}) == ""
    private = [name for name, network in COMPOSE["networks"].items() if network.get("internal")]
    for name, service in SERVICES.items():
        assert (service["networks"] == private) == (name != "serve")


def test_dask_and_the_container_agree_on_a_workers_memory():
    worker = SERVICES["worker"]
    for variables, size in (({}, "4GB"), ({"BIGTRACE_WORKER_MEMORY": "9GB"}, "9GB")):
        words = shlex.split(interpolate(worker["command"], variables))
        assert words[words.index("--memory-limit") + 1] == size
        assert interpolate(worker["deploy"]["resources"]["limits"]["memory"], variables) == size


def test_the_image_is_not_root_and_installs_pinned_versions_of_what_it_copies():
    assert re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE) == ["10001"]
    extras = re.search(r'pip install .*-c constraints\.txt "\.\[(.*)\]"', DOCKERFILE)[1].split(",")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"dask", "serve"} <= set(extras) <= set(project["optional-dependencies"])
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    for sources in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE):
        for source in sources.split():
            assert f"!{source}" in allowed
            assert (ROOT / source).exists()


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [str(server.getsockname()[1]) for server in servers]


class Local:
    """Turns a service's command into one for this machine: loopback, free ports, local folders."""

    def __init__(self, folder, variables):
        self.folder, self.variables = folder, variables
        self.ports = dict(zip(("8786", "8000"), free_ports(2), strict=True))

    def rewrite(self, text):
        text = re.sub(r"\b(8786|8000)\b", lambda match: self.ports[match[0]], text)
        text = re.sub(r"(?<=://)[^:/]+", "127.0.0.1", text)
        return re.sub(r"^/(?=data/|input/)", lambda match: f"{self.folder}/", text)

    def arguments(self, name):
        service = SERVICES[name]
        words = shlex.split(interpolate(service["command"], self.variables))
        mounts = {interpolate(volume, {}).split(":")[1] for volume in service.get("volumes", [])}
        assert {os.path.dirname(word) for word in words if word.startswith("/")} <= mounts
        words = [self.rewrite(word) for word in words]
        if "--host" in words:
            words[words.index("--host") + 1] = "127.0.0.1"
        elif words[0] == "dask":
            words += ["--host", "127.0.0.1"]
        if words[0] == "dask":
            assert "--no-dashboard" in words
            assert words[words.index("--dashboard-address") + 1] == "127.0.0.1:0"
        own = {k: interpolate(v, self.variables) for k, v in service.get("environment", {}).items()}
        return {"args": [sys.executable, "-m", *words], "env": os.environ | own, "cwd": self.folder}

    def run(self, name):
        done = subprocess.run(**self.arguments(name), capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr

    @contextmanager
    def up(self, name):
        with subprocess.Popen(**self.arguments(name)) as process:
            try:
                yield psutil.Process(process.pid)
            finally:
                with suppress(psutil.NoSuchProcess):
                    for member in [process, *psutil.Process(process.pid).children(recursive=True)]:
                        with suppress(psutil.NoSuchProcess):
                            member.kill()


def listening(process):
    """Wait until a process listens, and return the addresses of it and its children."""
    for _ in range(1200):
        assert process.status() != psutil.STATUS_ZOMBIE, "it ended before it listened"
        family = [process, *process.children(recursive=True)]
        connections = [c for member in family for c in member.net_connections()]
        if found := {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN}:
            return found
        time.sleep(0.1)
    raise TimeoutError(process.cmdline())


def test_the_commands_ingest_fit_on_the_cluster_and_serve(tmp_path):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 2)) @ rng.standard_normal((2, 40))
    rows, cols = np.nonzero(rng.random(matrix.shape) < 0.5)
    for name in ("input", "data"):
        (tmp_path / name).mkdir()
    entries = np.column_stack([rows, cols, matrix[rows, cols]])
    np.savetxt(
        tmp_path / "input/ratings.csv",
        entries,
        "%d,%d,%.4f",
        header="user,item,rating",
        comments="",
    )
    local = Local(tmp_path, {"BIGTRACE_TOKEN": "secret", "BIGTRACE_FIT_FLAGS": "--lam 2"})

    with ExitStack() as stack:
        replicas = int(interpolate(SERVICES["worker"]["deploy"]["replicas"], {}))
        cluster = [stack.enter_context(local.up(n)) for n in ["scheduler", *["worker"] * replicas]]
        local.run("ingest")
        assert [listening(process) for process in cluster] == [{"127.0.0.1"}] * (1 + replicas)
        local.run("fit")
    model = bigtrace.load(tmp_path / "data/bigtrace-model.zarr")
    assert (model.certificate.status, model.rank) == ("optimal", 2)

    with local.up("serve") as service:
        assert listening(service) == {"127.0.0.1"}
        url, token = local.rewrite("http://serve:8000"), {"Authorization": "Bearer secret"}
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
            assert client.get("/v1/model").status_code == 401
            answer = client.post("/v1/predict", json={"rows": [3], "cols": [5]}, headers=token)
        assert answer.json()["predictions"] == [pytest.approx(model.predict(3, 5))]
        _, _, *check = SERVICES["serve"]["healthcheck"]["test"]
        command = [sys.executable, *map(local.rewrite, check)]
        subprocess.run(command, check=True, env=os.environ | {"no_proxy": "127.0.0.1"})
