"""Who may use the service."""

import base64
import hmac
import ipaddress
import os

from bigtrace.errors import InputError

TOKEN_VARIABLE = "BIGTRACE_TOKEN"


def is_loopback(host: str) -> bool:
    """No name is looked up: what it resolves to could change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def token_for(host: str) -> str | None:
    """The token from the environment, which only a loopback address can do without."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token and not is_loopback(host):
        raise InputError(
            f"other machines could reach {host!r}, so the service needs a token: set "
            f"{TOKEN_VARIABLE} to a long random secret, or leave out --host to listen on loopback"
        )
    if not all("!" <= character <= "~" for character in token):
        raise InputError(f"{TOKEN_VARIABLE} must be ASCII without spaces, to fit in a header")
    return token or None


def names_loopback(host_header: bytes) -> bool:
    """Whether a Host header names this machine.

    A web page can point its own name at 127.0.0.1, and would then be allowed to read answers.
    """
    host = host_header.decode("latin-1")
    return is_loopback(host[1:].partition("]")[0] if host[:1] == "[" else host.partition(":")[0])


def carries(authorization: bytes, token: str, *, basic: bool) -> bool:
    """Whether the header holds the token. With `basic`, a browser may give it as a password."""
    scheme, _, given = authorization.partition(b" ")
    if basic and scheme.lower() == b"basic":
        try:
            given = base64.b64decode(given).partition(b":")[2]
        except ValueError:
            return False
    elif scheme.lower() != b"bearer":
        return False
    return hmac.compare_digest(given.strip(), token.encode())
