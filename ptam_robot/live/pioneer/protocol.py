"""The Pioneer's packets (P2OS, AROS and ARCOS). docs/robot.md has the wire format."""

import struct
from collections import deque
from enum import IntEnum
from typing import NamedTuple

BAUD_RATES = (9600, 19200, 38400, 57600, 115200)
MM_PER_COUNT = {
    **dict.fromkeys(("p3dx-sh", "p3at-sh", "peoplebot-sh", "amigo-sh"), 1.0),
    **{"p3dx": 0.485, "p2d8": 0.485, "p3at": 0.465, "p2dx": 0.84, "p2de": 0.969, "p2at": 1.32},
}
POSITION_COUNTS, HEADING_COUNTS = 2**15, 4096
SYNC0, SYNC1, SYNC2 = range(3)

_HEADER = b"\xfa\xfb"
_POSITIVE, _NEGATIVE = 0x3B, 0x1B
_STOPPED, _MOVING = 0x32, 0x33
_STATUS = struct.Struct("<BHHhhhBBBhH")
_LONGEST_PACKET_S = 0.3  # 200 bytes at 9600 baud


class Command(IntEnum):
    PULSE = 0
    OPEN = 1
    CLOSE = 2
    ENABLE = 4
    SETO = 7
    VEL = 11
    RVEL = 21
    STOP = 29
    ESTOP = 55


class Status(NamedTuple):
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


def checksum(payload: bytes) -> bytes:
    total = sum(struct.unpack_from(f">{len(payload) // 2}H", payload)) % 2**16
    return (total ^ (payload[-1] if len(payload) % 2 else 0)).to_bytes(2, "big")


def framed(payload: bytes) -> bytes:
    return _HEADER + bytes([len(payload) + 2]) + payload + checksum(payload)


def command_packet(command: int, value: int | None = None) -> bytes:
    argument = b"" if value is None else struct.pack("<BH", _NEGATIVE if value < 0 else _POSITIVE, abs(value))
    return framed(bytes([command]) + argument)


def argument_of(payload: bytes) -> int:
    magnitude = int.from_bytes(payload[2:4], "little")
    return -magnitude if payload[1:2] == bytes([_NEGATIVE]) else magnitude


def status_packet(s: Status) -> bytes:
    kind, flags = _MOVING if s.left_mm_s or s.right_mm_s else _STOPPED, s.motors_on | s.emergency_stop << 5
    pose = (s.x % POSITION_COUNTS, s.y % POSITION_COUNTS, s.heading % HEADING_COUNTS)
    contacts = (s.stalled | s.rear_bump << 3, s.stalled | s.front_bump << 3)
    return framed(_STATUS.pack(kind, *pose, s.left_mm_s, s.right_mm_s, 126, *contacts, pose[2], flags) + bytes(2))


def parse_status(payload: bytes) -> Status | None:
    """None for any other packet. What follows the bumpers is optional."""
    if len(payload) < 14 or payload[0] not in (_STOPPED, _MOVING):
        return None
    _, x, y, heading, left, right, _, rear, front, _, flags = _STATUS.unpack_from(payload.ljust(_STATUS.size, b"\0"))
    contacts = (bool((rear | front) & 1), front > 1, rear > 1)
    return Status(
        x % POSITION_COUNTS, y % POSITION_COUNTS, heading, left, right, *contacts, bool(flags & 1), bool(flags & 32)
    )


def wrapped(difference: int, counts: int) -> int:
    return (difference + counts // 2) % counts - counts // 2


class Unframer:
    """Finds the packets in a stream that may be split anywhere, and may hold noise."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._arrivals: deque[float] = deque()  # of each byte

    def feed(self, data: bytes, now: float) -> list[tuple[float, bytes]]:
        """The payloads that are now whole, each with the time at which its first byte came."""
        buffer, packets = self._buffer, []
        buffer += data
        self._arrivals.extend([now] * len(data))
        while len(buffer) >= 3:
            end, skip = 3 + buffer[2], 1
            if buffer.startswith(_HEADER) and 3 <= buffer[2] <= 200:
                if len(buffer) >= end and checksum(payload := bytes(buffer[3 : end - 2])) == buffer[end - 2 : end]:
                    packets.append((self._arrivals[0], payload))
                    skip = end
                elif len(buffer) < end and now - self._arrivals[0] < _LONGEST_PACKET_S:
                    break  # later than that, its length was noise and must not hold back what follows
            del buffer[:skip]
            for _ in range(skip):
                self._arrivals.popleft()
        return packets
