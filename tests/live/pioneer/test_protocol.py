import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot.live.pioneer.keyboard import velocity_shares
from ptam_robot.live.pioneer.protocol import (
    Command,
    Status,
    Unframer,
    argument_of,
    command_packet,
    framed,
    parse_status,
    status_packet,
)
from ptam_robot.live.pioneer.wheels import WheelPose

STATUSES = st.builds(
    Status,
    st.integers(0, 32767),
    st.integers(0, 32767),
    st.integers(0, 4095),
    *[st.integers(-2000, 2000)] * 2,
    *[st.booleans()] * 5,
    st.integers(0, 255).map(lambda tenths: tenths / 10),
)


@pytest.mark.parametrize(
    ("command", "value", "wire"),
    [
        (Command.PULSE, None, "FA FB 03 00 00 00"),
        (Command.OPEN, None, "FA FB 03 01 00 01"),
        (Command.CLOSE, None, "FA FB 03 02 00 02"),
        (Command.ENABLE, 1, "FA FB 06 04 3B 01 00 05 3B"),
        (Command.VEL, 200, "FA FB 06 0B 3B C8 00 D3 3B"),
        (Command.VEL, -200, "FA FB 06 0B 1B C8 00 D3 1B"),
        (Command.RVEL, 10, "FA FB 06 15 3B 0A 00 1F 3B"),
    ],
)
def test_commands_are_the_manuals_bytes(command, value, wire):
    assert command_packet(command, value) == bytes.fromhex(wire)
    assert argument_of(bytes.fromhex(wire)[3:-2]) == (value or 0)


def test_a_status_by_its_offsets_with_sonars_and_without_its_tail():
    payload = bytes.fromhex("33 10 80 FF 7F 00 FC C8 00 38 FF 7E 01 04 00 00 21 00 00 01 03 E8 03")
    assert parse_status(payload) == Status(16, 32767, -1024, 200, -200, True, True, False, True, True, 12.6)
    short = parse_status(payload[:14])
    assert short.front_bump and short.motors_on and parse_status(payload[:13]) is None


@given(st.lists(st.tuples(st.binary(max_size=12) | st.just(b"\xfa\xfb\xc8"), STATUSES), max_size=6), st.integers(1, 40))
def test_every_whole_packet_is_found_in_noise_however_it_is_split(parts, size):
    stream, unframer = b"".join(noise + status_packet(status) for noise, status in parts), Unframer()
    found = [packet for at in range(0, len(stream), size) for packet in unframer.feed(stream[at : at + size], 0)]
    found += unframer.feed(b"", 1)  # a false length gives way in time
    assert [parse_status(payload) for _, payload in found] == [status for _, status in parts]


@given(STATUSES, st.integers(0, 24), st.integers(1, 255))
def test_a_corrupt_packet_is_never_taken(status, place, flip):
    packet = bytearray(status_packet(status))
    packet[place] ^= flip
    assert [payload for _, payload in Unframer().feed(bytes(packet), 0) if parse_status(payload)] == []


@given(st.binary(min_size=1, max_size=198))
def test_any_payload_comes_back_stamped_at_its_first_byte(payload):
    unframer, packet = Unframer(), framed(payload)
    assert unframer.feed(packet[:1], 5.0) + unframer.feed(packet[1:], 5.04) == [(5.0, payload)]
    assert parse_status(payload) is None or payload[0] in b"23"


def test_counters_wrap_and_a_reset_makes_no_jump():
    wheels = WheelPose()
    for step in range(200):  # 29 m, backwards along the controller's y axis
        pose = wheels.advance(Status(7, -300 * step % 2**15, 1024), 0.485)
    assert pose == pytest.approx((-199 * 0.3 * 0.485, 0, 0))
    assert wheels.advance(Status(7, -300 * 199 % 2**15, -1024 - 4096), 0.485)[2] == pytest.approx(-math.pi)
    wheels.forget_counters()
    assert wheels.advance(Status(0, 0, 0), 0.485)[:2] == pose[:2]
    assert wheels.advance(Status(1000, 0, 0), 0.485)[:2] == pytest.approx((pose[0] - 0.485, 0))


@pytest.mark.parametrize(
    ("typed", "shares"), [(b"w\n", (1, 0)), (b"ww ", (0, 0)), (b"\x1b[D", (0, 1)), (b"\x1bOQ", (0, 0)), (b"", (0, 0))]
)
def test_keys(typed, shares):
    assert velocity_shares(typed) == shares
