"""Decides who may see the browser viewer, which shows the camera's images.

A browser lets any web page open a WebSocket to any address, loopback included. So a request must know the secret in the
printed address, must name this machine, and must not come from another site's page.
"""

import ipaddress
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from ptam_robot.support.errors import InputError


class Access:
    """The rules of one server, which listens on `host`. Its page is at the path `/secret/`."""

    def __init__(self, host: str) -> None:
        self.secret = secrets.token_urlsafe(16)
        self._names = {"localhost", host.lower()}

    def refusal(self, path: str, hosts: list[str], origins: list[str]) -> str:
        """Return why a request with this path and these Host and Origin headers is refused, or "" if it is not."""
        if len(hosts) != 1 or not self._is_this_machine(hosts[0]):
            return "This is not the viewer's host name. Use the robot's own name, or its IP address."
        # Only a browser sends an origin, and a page cannot forge it.
        if any(origin.lower().partition("://")[2] != hosts[0].lower() for origin in origins):
            return "Another site's page may not use the viewer."
        if not secrets.compare_digest(path.partition("?")[0][1:].partition("/")[0].encode(), self.secret.encode()):
            return "Open the whole address that the run has printed."
        return ""

    @contextmanager
    def guarding_viser(self) -> Iterator[None]:
        """Put these rules in front of the viser server that the block starts.

        viser has no option for it, and a proxy would leave viser's own port open. So its call of the library
        `websockets` is wrapped while it starts.
        """
        from websockets.asyncio import server

        serve: Any = server.serve
        guarded = []

        def guarded_serve(*arguments: Any, process_request: Any, **options: Any) -> Any:
            def screen(connection: Any, request: Any) -> Any:
                headers = request.headers
                if refusal := self.refusal(request.path, headers.get_all("Host"), headers.get_all("Origin")):
                    return connection.respond(HTTPStatus.FORBIDDEN, f"{refusal}\n")
                request.path = request.path.removeprefix(f"/{self.secret}")
                return process_request(connection, request)

            guarded.append(screen)
            return serve(*arguments, process_request=screen, **options)

        vars(server)["serve"] = guarded_serve
        try:
            yield
        finally:
            vars(server)["serve"] = serve
        if not guarded:
            raise InputError("this version of viser cannot be closed to other sites; install viser 1.1")

    def _is_this_machine(self, host: str) -> bool:
        """Return whether a Host header has an IP address or one of this machine's names.

        Any other name may be one that a web page's owner has pointed here. The port is free, since a tunnel changes it.
        """
        with suppress(ValueError):
            name, own = urlsplit(f"//{host}").hostname or "", socket.gethostname().lower()
            return name in (*self._names, own, f"{own}.local") or bool(ipaddress.ip_address(name))
        return False
