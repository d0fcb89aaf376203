"""The emulated robot's end of its cable: a loopback socket, or a pseudo-terminal. Neither ever blocks."""

import os
import socket
from contextlib import suppress

# One read takes up to this much, which is far more than a client sends between two reads.
_READ_BYTES = 4096


class SocketWire:
    """A TCP server at `address` that talks to one client at a time. Port 0 takes a free one."""

    def __init__(self, port: int = 0) -> None:
        self._server = socket.create_server(("127.0.0.1", port))
        self._client: socket.socket | None = None
        self._server.setblocking(False)
        self.address = f"socket://127.0.0.1:{self._server.getsockname()[1]}"

    def read(self) -> bytes:
        """Return the bytes that have arrived. If there are none, a waiting client replaces the present one."""
        data = b""
        with suppress(OSError):
            data = self._client.recv(_READ_BYTES) if self._client else b""
        if not data:  # The old client's last packets must not be lost.
            with suppress(BlockingIOError):
                client = self._server.accept()[0]
                self.hang_up()
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._client = client
        return data

    def write(self, data: bytes) -> None:
        """Send the bytes, or lose them if no client takes them, as on a serial line."""
        with suppress(OSError):
            if self._client:
                self._client.send(data)

    def hang_up(self) -> None:
        """Disconnect the client, and keep listening for another."""
        if self._client:
            self._client.close()
        self._client = None

    def close(self) -> None:
        self.hang_up()
        self._server.close()


class TerminalWire:
    """A pseudo-terminal at `address`. Unless the client sets the same `baud` rate, each side receives only noise."""

    def __init__(self, baud: int = 9600) -> None:
        # These modules do not exist on Windows.
        import termios
        import tty

        self._robot_fd, self._client_fd = os.openpty()
        tty.setraw(self._client_fd)
        os.set_blocking(self._robot_fd, False)
        self.address = os.ttyname(self._client_fd)
        self._baud_matches = lambda: termios.tcgetattr(self._client_fd)[4] == getattr(termios, f"B{baud}")

    def read(self) -> bytes:
        """Return the bytes that have arrived."""
        with suppress(OSError):
            return self._as_received(os.read(self._robot_fd, _READ_BYTES))
        return b""

    def write(self, data: bytes) -> None:
        """Send the bytes, or lose them if the terminal's buffer is full."""
        with suppress(OSError):
            os.write(self._robot_fd, self._as_received(data))

    def close(self) -> None:
        os.close(self._robot_fd)
        os.close(self._client_fd)

    def _as_received(self, data: bytes) -> bytes:
        """Return the bytes as the other side gets them, which is scrambled if the baud rates differ."""
        return data if self._baud_matches() else bytes(byte * 37 % 251 for byte in data)
