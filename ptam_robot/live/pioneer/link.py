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

# This wait for the echo of a handshake step trades a slow robot against the time to try every baud rate.
_ECHO_TIMEOUT_S = 0.3
# The handshake is repeated, because its first attempt may only close an older connection.
_HANDSHAKE_ATTEMPTS = 3
# After CLOSE, the last packets of an older connection get this long to arrive, and are then discarded.
_FLUSH_WAIT_S = 0.1
# The last bytes get this long to leave. Waiting for a dead line to drain could take for ever.
_DRAIN_WAIT_S = 0.05
# A write that blocks for this long raises, so that a stuck line counts as broken.
_WRITE_TIMEOUT_S = 0.5
# A port that `select` cannot watch is polled this often, which bounds the error in a packet's time of arrival.
_POLL_PERIOD_S = 0.005


class Link:
    """An open connection, at the first of the baud rates that the robot answers. `subclass` names the robot's model.

    It raises `InputError` if it cannot connect, and `OSError` once the line has broken.
    """

    def __init__(self, address: str, bauds: Sequence[int]) -> None:
        self._port = _open_port(address)
        self._unframer = Unframer()
        # A socket has no baud rate, but it is tried twice, because a simulator behind it may be slow to answer.
        is_socket = "://" in address and not address.startswith("rfc")
        try:
            for baud in [bauds[0]] * 2 if is_socket else bauds:
                self.baud = baud
                self._port.baudrate = baud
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
        """Write whole packets to the robot."""
        self._port.write(data)

    def receive(self, timeout_s: float) -> list[tuple[float, bytes]]:
        """Wait at most `timeout_s` for bytes, and return the time of arrival and the payload of each new packet."""
        if sys.platform != "win32" and not str(self._port.port).startswith("rfc"):
            select.select([self._port], [], [], timeout_s)
        else:
            time.sleep(min(timeout_s, _POLL_PERIOD_S))
        return self._unframer.feed(self._port.read(4096), time.monotonic())

    def close(self) -> None:
        """Turn the motors off and end the connection, as far as the line allows, and close the port."""
        with suppress(OSError):
            self.send(command_packet(Command.ENABLE, 0) + command_packet(Command.CLOSE))
            time.sleep(_DRAIN_WAIT_S)
        with suppress(OSError):
            self._port.close()

    def _handshake(self) -> list[str] | None:
        """Return the robot's name, class and subclass, or None if nothing answers at this baud rate."""
        for attempt in range(_HANDSHAKE_ATTEMPTS):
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
            time.sleep(_FLUSH_WAIT_S)
            self._port.read(2**16)
            self._unframer = Unframer()
        return None

    def _exchange(self, step: int) -> tuple[bytes | None, bool]:
        """Send one step of the handshake. Return its echo or None, and whether an echo or a status came at all."""
        self.send(command_packet(step))
        deadline = time.monotonic() + _ECHO_TIMEOUT_S
        while (remaining_s := deadline - time.monotonic()) > 0:
            for _, payload in self.receive(remaining_s):
                if payload[0] == step or parse_status(payload):
                    return payload if payload[0] == step else None, True
        return None, False


def _open_port(address: str) -> serial.SerialBase:
    """Open a serial port or a pyserial URL, or raise an `InputError` that gives the remedy."""
    try:
        return serial.serial_for_url(address, timeout=0, write_timeout=_WRITE_TIMEOUT_S, exclusive=True)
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
