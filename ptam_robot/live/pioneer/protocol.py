"""Builds and parses the Pioneer's packets (P2OS, AROS and ARCOS).

A packet is the header FA FB, a byte that counts the bytes after it, the payload and a 16-bit checksum.
"""

import struct
from collections import deque
from enum import IntEnum
from typing import NamedTuple

BAUD_RATES = (9600, 19200, 38400, 57600, 115200)
# The unit of the position counters depends on the model, which the handshake gives as its subclass.
MM_PER_COUNT = {
    **dict.fromkeys(("p3dx-sh", "p3at-sh", "p3atiw-sh", "peoplebot-sh", "amigo-sh"), 1.0),
    **dict.fromkeys(("patrolbot-sh", "powerbot-sh", "researchpb"), 1.0),
    **dict.fromkeys(("p3dx", "p2d8", "p2d8+", "p2df", "p2pp", "perfpb", "perfpb+"), 0.485),
    **dict.fromkeys(("p3at", "p2at8+"), 0.465),
    **dict.fromkeys(("p2at", "p2at8"), 1.32),
    **{"p2dx": 0.84, "p2de": 0.969, "p2ce": 0.826, "p2it": 1.136, "p2pb": 0.424, "amigo": 0.5083, "powerbot": 0.5813},
}
# The position counters wrap after this many counts, and the heading after a full turn of this many.
POSITION_COUNTS = 2**15
HEADING_COUNTS = 4096
# The controller sends a status this often, unless it was configured otherwise.
STATUS_PERIOD_S = 0.1
# The client sends these three in turn as its handshake, and the robot echoes each.
SYNC0, SYNC1, SYNC2 = range(3)

_HEADER = b"\xfa\xfb"
# A command's argument is one of these signs, and then a 16-bit magnitude.
_POSITIVE = 0x3B
_NEGATIVE = 0x1B
# A status payload begins with one of these types.
_STOPPED = 0x32
_MOVING = 0x33
# Its fields are the type, x, y, the heading, the left and right wheel speeds, the battery, the rear and front contacts,
# the heading's set-point and the flags. In a contact byte, bit 0 is a wheel's stall and the others are bumpers.
_STATUS = struct.Struct("<BHHhhhBBBhH")
# A status may end after its contact bytes.
_MIN_STATUS_BYTES = 14
# A packet's length covers the checksum and at least one byte of payload, and the protocol caps it.
_MIN_LENGTH_BYTES = 3
_MAX_LENGTH_BYTES = 200
# The longest packet takes 0.21 s at 9600 baud, so one that is still incomplete after this long was noise.
_PACKET_TIMEOUT_S = 0.3


class Command(IntEnum):
    """The first byte of a client's payload, named as in the manuals."""

    PULSE = 0  # a keep-alive for the watchdog
    OPEN = 1
    CLOSE = 2
    ENABLE = 4  # motors on (1) or off (0)
    SETO = 7  # a reset of the odometry
    VEL = 11  # the speed in mm/s
    RVEL = 21  # the turn rate in degrees a second
    STOP = 29  # a stop at the usual deceleration, as a speed of zero gives
    ESTOP = 55  # a stop as quick as the motors allow


class Status(NamedTuple):
    """What the robot reports every 100 ms. `x`, `y` and `heading` are counters that wrap."""

    x: int
    y: int
    heading: int
    left_mm_s: int = 0
    right_mm_s: int = 0
    stalled: bool = False
    front_bump: bool = False
    rear_bump: bool = False
    motors_on: bool = False
    emergency_stop: bool = False
    battery_v: float = 0.0


def checksum(payload: bytes) -> bytes:
    """Return the sum of the payload's big-endian 16-bit words, with an odd last byte XORed into it."""
    total = sum(struct.unpack_from(f">{len(payload) // 2}H", payload)) % 2**16
    return (total ^ (payload[-1] if len(payload) % 2 else 0)).to_bytes(2, "big")


def framed(payload: bytes) -> bytes:
    """Return the whole packet that carries this payload."""
    return _HEADER + bytes([len(payload) + 2]) + payload + checksum(payload)


def command_packet(command: int, value: int | None = None) -> bytes:
    """Return the packet of a command, with an integer argument if `value` is given."""
    argument = b"" if value is None else struct.pack("<BH", _NEGATIVE if value < 0 else _POSITIVE, abs(value))
    return framed(bytes([command]) + argument)


def argument_of(payload: bytes) -> int:
    """Return the integer argument in a command's payload, or 0 if it has none."""
    magnitude = int.from_bytes(payload[2:4], "little")
    return -magnitude if payload[1:2] == bytes([_NEGATIVE]) else magnitude


def status_packet(status: Status) -> bytes:
    """Return the packet in which a robot would report this status. It has no sonar."""
    kind = _MOVING if status.left_mm_s or status.right_mm_s else _STOPPED
    flags = status.motors_on | status.emergency_stop << 5
    pose = (status.x % POSITION_COUNTS, status.y % POSITION_COUNTS, status.heading % HEADING_COUNTS)
    contacts = (status.stalled | status.rear_bump << 3, status.stalled | status.front_bump << 3)
    speeds = status.left_mm_s, status.right_mm_s
    fields = _STATUS.pack(kind, *pose, *speeds, round(10 * status.battery_v), *contacts, pose[2], flags)
    return framed(fields + bytes(2))


def parse_status(payload: bytes) -> Status | None:
    """Return the status in a payload, or None if it is any other packet. Without flags, the motors count as on."""
    if len(payload) < _MIN_STATUS_BYTES or payload[0] not in (_STOPPED, _MOVING):
        return None
    padded = payload.ljust(_STATUS.size, b"\0")
    _, x, y, heading, left, right, battery, rear, front, _, flags = _STATUS.unpack_from(padded)
    return Status(
        x=x % POSITION_COUNTS,
        y=y % POSITION_COUNTS,
        heading=heading,
        left_mm_s=left,
        right_mm_s=right,
        stalled=bool((rear | front) & 1),
        front_bump=front > 1,
        rear_bump=rear > 1,
        motors_on=bool(flags & 1) or len(payload) < _STATUS.size,
        emergency_stop=bool(flags & 32),
        battery_v=battery / 10,
    )


def wrapped(difference: int, counts: int) -> int:
    """Return the shortest signed step that gives this difference on a counter that wraps after `counts`."""
    return (difference + counts // 2) % counts - counts // 2


class Unframer:
    """Finds the packets in a stream that may be split anywhere, and may hold noise."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._arrivals: deque[float] = deque()  # the time of arrival of each byte in the buffer

    def feed(self, data: bytes, now: float) -> list[tuple[float, bytes]]:
        """Take bytes that arrived at `now`. Return the time of the first byte and the payload of each new packet."""
        buffer = self._buffer
        packets = []
        buffer += data
        self._arrivals.extend([now] * len(data))
        while len(buffer) >= 3:
            end = 3 + buffer[2]
            skip = 1
            if buffer.startswith(_HEADER) and _MIN_LENGTH_BYTES <= buffer[2] <= _MAX_LENGTH_BYTES:
                if len(buffer) >= end and checksum(payload := bytes(buffer[3 : end - 2])) == buffer[end - 2 : end]:
                    packets.append((self._arrivals[0], payload))
                    skip = end
                elif len(buffer) < end and now - self._arrivals[0] < _PACKET_TIMEOUT_S:
                    break  # The rest may still come. After the timeout, a false length must not hold back what follows.
            del buffer[:skip]
            for _ in range(skip):
                self._arrivals.popleft()
        return packets
