"""The emulated robot's end of its cable: a loopback socket, or a pseudo-terminal. Neither ever blocks."""

import os
import socket
from contextlib import suppress


class SocketWire:
    def __init__(self, port: int = 0) -> None:
        self._server = socket.create_server(("127.0.0.1", port))
        self._client: socket.socket | None = None
        self._server.setblocking(False)
        self.address = f"socket://127.0.0.1:{self._server.getsockname()[1]}"

    def read(self) -> bytes:
        data = b""
        with suppress(OSError):
            data = self._client.recv(4096) if self._client else b""
        with suppress(BlockingIOError):  # a new client takes the cable over, once the old one has had its say
            if not data:
                client = self._server.accept()[0]
                self.hang_up()
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._client = client
        return data

    def write(self, data: bytes) -> None:
        with suppress(OSError):
            if self._client:
                self._client.send(data)

    def hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def close(self) -> None:
        self.hang_up()
        self._server.close()


class TerminalWire:
    """At any baud rate but its own, each side hears only noise."""

    def __init__(self, baud: int = 9600) -> None:
        import termios
        import tty

        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self.address = os.ttyname(self._theirs)
        self._in_tune = lambda: termios.tcgetattr(self._theirs)[4] == getattr(termios, f"B{baud}")

    def read(self) -> bytes:
        with suppress(OSError):
            return self._heard(os.read(self._ours, 4096))
        return b""

    def write(self, data: bytes) -> None:
        with suppress(OSError):
            os.write(self._ours, self._heard(data))

    def close(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)

    def _heard(self, data: bytes) -> bytes:
        return data if self._in_tune() else bytes(byte * 37 % 251 for byte in data)
