"""Keeps web pages from using Prefect's server through the browser of someone who can reach it.

Whoever can call the server can run code. CORS does not stop a page from posting to it or from opening a websocket, so
the Origin is checked. Nor does it stop a page whose own name is made to point at this machine, so the Host is too.
"""

import ipaddress
import socket
from collections.abc import Sequence
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

REFUSAL = "This Host or Origin is not the server's own. Name a proxy or an alias in `serve.hosts` in roadlake.toml.\n"
_LOOPBACK_NAMES = {"localhost", "127.0.0.1", "::1"}
_ALL_INTERFACES = ("0.0.0.0", "::")


class HostGuard:
    """ASGI middleware that answers 403 to a request or websocket from a foreign Host or Origin.

    Args:
        app: Prefect's server.
        host: The address or name on which it listens.
        port: Its port.
        other_hosts: Further names under which it is reached, each with an optional port: `serve.hosts`.
    """

    def __init__(self, app: ASGIApp, host: str, port: int, other_hosts: Sequence[str]) -> None:
        self._app = app
        self._port = port
        self._listens_everywhere = host in _ALL_INTERFACES
        self._own_names = _LOOPBACK_NAMES | {host.lower()}
        if host not in _LOOPBACK_NAMES:
            self._own_names |= {socket.gethostname().lower(), socket.getfqdn().lower()}
        self._other_hosts = {_name_and_port(other_host) for other_host in other_hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or self.allows(Headers(scope=scope)):
            await self._app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before it is accepted, this gives a 403
        else:
            await PlainTextResponse(REFUSAL, status_code=403)(scope, receive, send)

    def allows(self, headers: Headers) -> bool:
        """Whether the Host is ours, and the Origin too. Only browsers send an Origin."""
        try:
            host = _name_and_port(headers.get("host", ""))
            origins = [_name_and_port(origin) for origin in headers.getlist("origin")]
        except ValueError:
            return False
        # The Host's port is not checked, since a tunnel or a container changes it. A page on another port is foreign.
        own_origins = {host, *self._other_hosts, *((name, self._port) for name in self._own_names)}
        return self._is_own_name(host[0]) and own_origins.issuperset(origins)

    def _is_own_name(self, name: str) -> bool:
        if name in self._own_names or any(name == other_name for other_name, _ in self._other_hosts):
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return self._listens_everywhere  # unlike a name, an address cannot be made to point at another machine


def _name_and_port(host_or_url: str) -> tuple[str, int | None]:
    """The port is None if it is the default of HTTP or HTTPS, which browsers leave out."""
    parts = urlsplit(host_or_url if "://" in host_or_url else f"//{host_or_url}")
    return parts.hostname or "", None if parts.port in (80, 443) else parts.port
