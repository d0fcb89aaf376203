"""One connection to a Pioneer's controller, from the handshake to its end."""

import errno
import select
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

import serial

from ptam_robot.live.pioneer.protocol import SYNC0, SYNC1, SYNC2, Command, Unframer, command_packet, parse_status
from ptam_robot.support.errors import InputError

_ECHO_S = 0.3
_ATTEMPTS = 3


class Link:
    """Raises `InputError` if it cannot connect, and `OSError` once the line has broken."""

    def __init__(self, address: str, bauds: Sequence[int]) -> None:
        self._port, self._unframer = _open(address), Unframer()
        try:
            # A socket has no baud rate, but a simulator behind one may be slow to answer.
            for self.baud in [bauds[0]] * 2 if "://" in address and not address.startswith("rfc") else bauds:
                self._port.baudrate = self.baud
                if (names := self._handshake()) is not None:
                    self.name, _, self.subclass = names
                    self.send(command_packet(Command.OPEN))
                    return
            cause = "no Pioneer answers"
        except OSError as error:
            cause = f"the line broke ({error})"
        self._port.close()
        raise InputError(
            f"{address}: {cause}; check the cable and the robot's power, and that no other program has the port"
        )

    def send(self, data: bytes) -> None:
        self._port.write(data)

    def receive(self, seconds: float) -> list[tuple[float, bytes]]:
        """Waits at most this long for bytes, and returns the packets that they complete."""
        if sys.platform != "win32" and not str(self._port.port).startswith("rfc"):
            select.select([self._port], [], [], seconds)
        else:
            time.sleep(min(seconds, 0.005))
        return self._unframer.feed(self._port.read(4096), time.monotonic())

    def close(self) -> None:
        with suppress(OSError):
            self.send(command_packet(Command.ENABLE, 0) + command_packet(Command.CLOSE))
            time.sleep(0.05)  # for the bytes to leave; waiting for a dead line to drain could take for ever
        with suppress(OSError):
            self._port.close()

    def _handshake(self) -> list[str] | None:
        """The robot's name, class and subclass, or None if nothing answers at this baud rate."""
        for attempt in range(_ATTEMPTS):
            for step in (SYNC0, SYNC1, SYNC2):
                echo, heard = self._exchange(step)
                if echo is None:
                    break
            if echo is not None:
                return [*echo[1:].decode("ascii", "replace").split("\0"), "", ""][:3]
            if attempt and not heard and step == SYNC0:
                return None
            # An older connection is open, or was left between the handshake and OPEN, where the robot is silent.
            self.send(command_packet(Command.CLOSE))
            time.sleep(0.1)
            self._port.read(2**16)
            self._unframer = Unframer()
        return None

    def _exchange(self, step: int) -> tuple[bytes | None, bool]:
        """The echo of this step, and whether the robot said anything."""
        self.send(command_packet(step))
        deadline = time.monotonic() + _ECHO_S
        while (left := deadline - time.monotonic()) > 0:
            for _, payload in self.receive(left):
                if payload[0] == step or parse_status(payload):
                    return payload if payload[0] == step else None, True
        return None, False


def _open(address: str) -> serial.SerialBase:
    try:
        return serial.serial_for_url(address, timeout=0, write_timeout=0.5, exclusive=True)
    except (OSError, ValueError, TypeError, KeyError) as error:
        remedies = {
            errno.ENOENT: "no such port; plug the cable in, and look for its name with ls /dev/serial/by-id",
            errno.EACCES: "permission denied; run sudo usermod -aG dialout $USER, then log in again",
            errno.EAGAIN: "another program has the port; stop it first",
        }
        remedies |= {errno.EPERM: remedies[errno.EACCES], errno.EBUSY: remedies[errno.EAGAIN]}
        cause = str(error).rpartition(": ")[2]
        otherwise = f"it does not open ({cause}); give a serial port, or socket://HOST:PORT of a server that is running"
        raise InputError(f"{address}: {remedies.get(getattr(error, 'errno', 0), otherwise)}") from None
