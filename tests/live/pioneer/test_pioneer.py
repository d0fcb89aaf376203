"""The link against the emulator, over a real socket and a real pseudo-terminal."""

import errno
import logging
import math
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from ptam_robot import InputError, Pioneer
from ptam_robot.live.pioneer.protocol import Command, Status, command_packet
from ptam_robot.live.pioneer.reports import Reporter
from ptam_robot.simulation.emulator import Emulator
from ptam_robot.simulation.wires import SocketWire, TerminalWire
from tests.support import free_port, until


def drive_until(robot, condition, speed=0.5, turn_rate=0.0):
    until(lambda: robot.set_velocity(speed, turn_rate) or condition())


def settled(robot, emulator):
    """The samples up to one that was taken at rest."""
    until(lambda: not emulator.chassis.velocity.any())
    samples = robot.odometry()
    for _ in range(3):
        samples += until(robot.odometry)
    return np.array(samples)


@pytest.mark.parametrize(("baud", "subclass"), [(9600, "p3dx-sh"), (38400, "Amigo")])
def test_it_finds_the_baud_rate_and_the_unit(small_room, baud, subclass):
    with Emulator(small_room, TerminalWire(baud), subclass) as emulator:
        with Pioneer(emulator.wire.address, drive=True, max_speed=0.5) as robot:
            until(robot.odometry)
            drive_until(robot, lambda: emulator.chassis.pose[0] < -0.15, -3, 0.4)  # the counters wrap below zero
            assert emulator.chassis.velocity[0] >= -0.5
            assert settled(robot, emulator)[-1, 1:] == pytest.approx(emulator.chassis.odometry_pose, abs=0.004)
        until(lambda: not emulator.controller.is_open)


def test_listening_never_turns_the_motors_on_even_with_an_older_connection_open(emulator):
    for packet in [*map(command_packet, (0, 1, 2, Command.OPEN)), command_packet(Command.ENABLE, 1)]:
        emulator.controller.take(packet[3:-2], 0)
    take, heard = emulator.controller.take, []
    emulator.controller.take = lambda payload, now: heard.append(payload) or take(payload, now)
    with Pioneer(emulator.wire.address) as robot:
        until(robot.odometry)
        assert not emulator.controller.motors_on
        with pytest.raises(InputError, match="only listens"):
            robot.set_velocity(0.1, 0)
    until(lambda: not emulator.controller.is_open)
    assert set(heard) == {b"\0", b"\1", b"\2", b"\4;\0\0"}


def test_packets_that_arrive_in_lumps_give_the_true_speed(emulator):
    with Pioneer(emulator.wire.address, drive=True) as robot:
        drive_until(robot, lambda: emulator.chassis.velocity[0] == 0.3)
        emulator.lump_s, start_m = 0.23, emulator.chassis.pose[0]
        drive_until(robot, lambda: emulator.chassis.pose[0] > start_m + 0.7)
        samples = np.array([sample for sample in robot.odometry() if sample[1] > start_m + 0.01])
    speeds = np.diff(samples[:, 1]) / np.diff(samples[:, 0])
    assert len(speeds) > 12 and np.percentile(np.abs(speeds - 0.3), 80) < 0.03


def test_corrupt_and_split_packets(emulator):
    rng, held = np.random.default_rng(0), bytearray()

    def garble(data):
        if data:
            held.extend(rng.bytes(5) + (data if rng.random() < 0.7 else data[:9] + b"\xfa\xfb" + data[11:]))
        piece = bytes(held[:7])
        del held[:7]
        return piece

    with Pioneer(emulator.wire.address, drive=True) as robot:
        until(robot.odometry)
        emulator.garble = garble
        drive_until(robot, lambda: emulator.chassis.pose[0] > 0.3)
        samples = settled(robot, emulator)
    assert (np.diff(samples[:, 1]) >= 0).all() and samples[-1, 1] == pytest.approx(
        emulator.chassis.odometry_pose[0], abs=0.002
    )


@pytest.mark.parametrize("switched_off", [False, True])
def test_the_cable_pulled_and_put_back(emulator, caplog, switched_off):
    with Pioneer(emulator.wire.address, drive=True) as robot:
        drive_until(robot, lambda: emulator.chassis.pose[2] > 0.3, 0.3, 0.6)
        before = settled(robot, emulator)[-1, 1:]
        emulator.plugged = False
        if switched_off:
            emulator.controller.power_cycle()
        until(lambda: "fell silent" in caplog.text)
        robot.odometry()
        emulator.plugged, start = True, emulator.chassis.pose
        assert until(robot.odometry)[0][1:] == pytest.approx(before)
        drive_until(robot, lambda: emulator.chassis.pose[0] > start[0] + 0.1)
        step = settled(robot, emulator)[-1, 1:] - before
    assert math.atan2(step[1], step[0]) == pytest.approx(before[2], abs=0.02)


def test_a_bump_stops_it_until_it_backs_off(emulator, caplog):
    emulator.chassis.pose = np.array([0, -0.8, -math.pi / 2])
    with Pioneer(emulator.wire.address, drive=True, max_speed=1) as robot:
        drive_until(robot, lambda: emulator.chassis.contact and not emulator.controller._wanted.any(), 1)
        until(lambda: "front bumper" in caplog.text)
        drive_until(robot, lambda: not emulator.chassis.contact, -0.2)


def stays_still(robot, emulator):
    """Whether it does so for eight statuses, while it is told to drive."""
    drive_until(robot, lambda: not emulator.chassis.velocity.any())
    start, samples = emulator.chassis.pose, []
    robot.odometry()
    drive_until(robot, lambda: samples.extend(robot.odometry()) or len(samples) >= 8)
    return np.array_equal(start, emulator.chassis.pose) and not emulator.controller.motors_on


def test_a_log_that_blocks_delays_no_stop(emulator):
    blocked, released = threading.Event(), threading.Event()
    handler = logging.Handler()
    handler.emit = lambda _: blocked.set() or released.wait()
    logging.getLogger("ptam_robot").addHandler(handler)
    try:
        with Pioneer(emulator.wire.address, drive=True) as robot:
            for _ in range(2):  # The second time, the log is blocked beforehand.
                drive_until(robot, lambda: emulator.chassis.velocity[0] == 0.3)
                emulator.controller.stalled = True
                drive_until(robot, lambda: emulator.controller.braking and blocked.is_set())
                emulator.controller.stalled = False
                settled(robot, emulator)
                robot.set_velocity(0, 0)
        until(lambda: not emulator.controller.is_open)
    finally:
        released.set()
        logging.getLogger("ptam_robot").removeHandler(handler)


def test_after_a_reset_or_the_buttons_only_a_fresh_command_drives(emulator, caplog):
    controller = emulator.controller

    def emergency_stop():
        controller.press_emergency_stop(True)
        drive_until(robot, lambda: "emergency stop is pressed" in caplog.text)
        controller.press_emergency_stop(False)

    incidents = {
        "may have been reset": controller.power_cycle,
        "turned off at the robot": lambda: setattr(controller, "motors_on", False),
        "released, and its motors are off": emergency_stop,
    }
    with Pioneer(emulator.wire.address, drive=True) as robot:
        for words, incident in incidents.items():
            drive_until(robot, lambda: emulator.chassis.velocity[0] > 0.2)
            incident()
            drive_until(robot, lambda words=words: words in caplog.text)
            assert stays_still(robot, emulator), words
            robot.set_velocity(0, 0)
        drive_until(robot, lambda: emulator.chassis.velocity[0] > 0.1)


def test_the_battery_is_reported(emulator, caplog):
    with Pioneer(emulator.wire.address) as robot:
        assert until(lambda: robot.battery_v) == 12.6
        emulator.controller.battery_v = 11.2
        until(lambda: "battery is low, at 11.2 V" in caplog.text)


@pytest.mark.parametrize(
    ("volts", "warnings"),
    [
        ([12.4, *[11.0] * 5] * 9, 0),
        ([11.4] * 20 + [11.6, *[11.4] * 20], 1),
        ([22.5] * 20 + [25.0] + [22.5] * 20, 2),
        ([0] * 20, 0),
    ],
    ids=["sags", "hovers", "24 V, recharged", "unknown"],
)
def test_a_low_battery_is_reported_once(caplog, volts, warnings):
    reporter = Reporter(drive=False)
    for battery_v in volts:
        reporter.compare(None, Status(0, 0, 0, battery_v=battery_v))
    reporter.close()
    assert caplog.text.count("battery is low") == warnings


def test_an_exception_in_a_program_that_never_closes_turns_the_motors_off(emulator):
    program = f"import time, ptam_robot; r = ptam_robot.Pioneer({emulator.wire.address!r}, drive=True); "
    program += "[r.set_velocity(0.3, 0) or time.sleep(0.1) for _ in range(5)]; 1 / 0"
    assert "ZeroDivisionError" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    until(lambda: not emulator.controller.is_open and not emulator.controller.motors_on)
    assert emulator.chassis.pose[0] > 0


def test_a_port_that_will_not_do_gets_its_remedy(small_room, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"ttyUSB9: no such port.*by-id"):
        Pioneer(tmp_path / "ttyUSB9")
    with pytest.raises(InputError, match="server that is running"):
        Pioneer(f"socket://127.0.0.1:{free_port()}")
    with Emulator(small_room, SocketWire(), "p9") as emulator:
        with pytest.raises(InputError, match="mm-per-count"):
            Pioneer(emulator.wire.address)
        emulator.plugged = False
        with pytest.raises(InputError, match="no Pioneer answers"):
            Pioneer(emulator.wire.address)

    def forbidden(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="dialout"):
        patch.setattr(os, "open", forbidden)  # root may open anything
        Pioneer(tmp_path / "ttyS0")
