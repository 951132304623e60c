import socket

import pytest

from bigtrace.service.access import TOKEN_VARIABLE, token_for
from tests.report.fitted import make_model


@pytest.fixture
def no_sockets(monkeypatch):
    """If the refusal were broken, the test would fail here without binding anything."""

    def forbidden(*args, **options):
        pytest.fail("the service tried to open a socket")

    monkeypatch.setattr(socket.socket, "__init__", forbidden)


@pytest.mark.parametrize("token", [None, "", "  "])
@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "0", "192.0.2.1", "localhost.example"])
def test_other_addresses_are_refused_without_a_token(cli, monkeypatch, no_sockets, host, token):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    if token is not None:
        monkeypatch.setenv(TOKEN_VARIABLE, token)
    outcome = cli("serve", "--host", host)
    assert outcome.code == 1
    assert f"needs a token: set {TOKEN_VARIABLE}" in outcome.err


def test_the_token_comes_from_the_environment(monkeypatch, no_sockets):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    assert [token_for(host) for host in ("127.0.0.1", "::1", "localhost")] == [None] * 3
    monkeypatch.setenv(TOKEN_VARIABLE, "secret\n")
    assert token_for("192.0.2.1") == token_for("127.0.0.1") == "secret"
    monkeypatch.setenv(TOKEN_VARIABLE, "sécret")
    with pytest.raises(ValueError, match="ASCII"):
        token_for("127.0.0.1")


def test_all_but_health_need_the_token(serve):
    service, right = serve(make_model(), token="secret"), {"Authorization": "Bearer secret"}
    paths = service.get("/openapi.json", headers=right).json()["paths"]
    assert {"/", "/docs", "/v1/predict"} < set(paths)
    for path in {*paths, "/openapi.json", "/healthz/"} - {"/healthz"}:
        for wrong in (b"", b"Bearer", b"Bearer secre", b"Bearer \xff", b"secret", b"Basic \xff"):
            assert service.get(path, headers={"Authorization": wrong}).status_code == 401
        assert service.post(path, json={}).status_code == 401
        assert service.get(path, headers=right).status_code != 401
    assert service.get("/healthz").status_code == 200


def test_a_browser_gives_the_token_as_a_password_for_the_pages_only(serve):
    service = serve(make_model(), token="secret")
    assert service.get("/").headers["www-authenticate"].startswith("Basic")
    for path in ("/", "/docs", "/openapi.json"):
        assert service.get(path, auth=("anyone", "secret")).status_code == 200
    assert service.get("/", auth=("secret", "wrong")).status_code == 401
    assert service.get("/v1/model", auth=("anyone", "secret")).status_code == 401


def test_without_a_token_the_host_header_must_name_loopback(serve):
    service = serve(make_model())
    hosts = {"localhost:80": 200, "[::1]:80": 200, "site.example": 403, "127.0.0.1.example": 403}
    for host, status in hosts.items():
        assert service.get("/v1/model", headers={"Host": host}).status_code == status
