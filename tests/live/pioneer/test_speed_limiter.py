"""The rules for the motors, on a clock that the tests set."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot import InputError
from ptam_robot.live.pioneer.protocol import Status
from ptam_robot.live.pioneer.speed_limiter import MotorCommand, SpeedLimiter

CALM = Status(0, 0, 0, motors_on=True)
OFF = CALM._replace(motors_on=False)
PRESSED = OFF._replace(emergency_stop=True)
STILL, AHEAD, BACK = (0, 0), (0.2, 0), (-0.1, 0)


class Run:
    """A limiter that gets a request and then a status every 0.1 s. A status of None is a broken link."""

    def __init__(self):
        self.limiter, self.now = SpeedLimiter(0.3, 0.5), 0.0
        self.step(None)

    def step(self, velocity, status=CALM):
        self.now += 0.1
        if velocity:
            self.limiter.request(*velocity, self.now)
        self.limiter.observe(status, self.now) if status else self.limiter.disconnected()
        return self.limiter.command(self.now)

    def steps(self, count, velocity, status=CALM):
        return {self.step(velocity, status) for _ in range(count)}


def test_speed_is_limited_and_lasts_half_a_second():
    run = Run()
    run.step((9, -9))
    assert [run.limiter.command(run.now + later).velocity for later in (0.49, 0.51)] == [(0.3, -0.5), STILL]
    run.step(AHEAD)
    with pytest.raises(InputError):
        run.limiter.request(math.nan, 0, run.now)
    assert run.step(None) == MotorCommand()


def test_a_silent_tracker_or_robot_stops_it():
    run = Run()
    run.limiter.set_tracker_heartbeat(run.now - 0.05)
    assert run.steps(4, AHEAD) == {MotorCommand(AHEAD)} and run.step(AHEAD) == MotorCommand()
    run.limiter.set_tracker_heartbeat(None)
    assert run.step(AHEAD) == MotorCommand(AHEAD)
    run.limiter.request(*AHEAD, run.now + 0.6)
    assert run.limiter.command(run.now + 0.6) == MotorCommand()


@pytest.mark.parametrize("event", ["front_bump", "stalled"])
def test_a_contact_brakes_until_the_wheels_stand_and_only_backing_off_works(event):
    run, rolling = Run(), CALM._replace(left_mm_s=100)
    run.step(AHEAD)
    assert run.step(AHEAD, rolling._replace(**{event: True})) == run.step(AHEAD, rolling) == MotorCommand(brake=True)
    assert run.steps(20, AHEAD) == {MotorCommand()}
    assert run.step(BACK, CALM._replace(front_bump=True)) == MotorCommand(BACK)
    assert run.step(BACK, CALM._replace(rear_bump=True)) == MotorCommand(brake=True)


def test_a_bump_in_the_middle_of_a_lump_counts():
    run = Run()
    run.step(AHEAD)
    run.limiter.observe(CALM._replace(front_bump=True, left_mm_s=200), run.now)
    assert run.step(AHEAD, CALM._replace(left_mm_s=200)) == MotorCommand(brake=True)


@pytest.mark.parametrize("release", [[STILL], [None] * 6], ids=["stop", "pause"])
@pytest.mark.parametrize("incident", [None, OFF, PRESSED], ids=["reset", "off", "emergency"])
def test_after_an_incident_only_a_fresh_command_turns_the_motors_on(incident, release):
    run = Run()
    run.step(AHEAD)
    assert run.steps(15, AHEAD, incident) == run.steps(30, AHEAD, OFF) == run.steps(3, BACK, OFF) == {MotorCommand()}
    assert {run.step(velocity, OFF) for velocity in release} == {MotorCommand()}
    assert run.step(AHEAD, OFF) == MotorCommand(AHEAD, enable=True) and run.step(AHEAD) == MotorCommand(AHEAD)


def test_a_stall_that_turns_the_motors_off_does_not_keep_them_off():
    run, cut_off = Run(), OFF._replace(stalled=True)
    run.step(AHEAD)
    assert run.steps(5, AHEAD, cut_off) == run.steps(1, STILL, cut_off) == {MotorCommand(brake=True)}
    assert run.step(BACK, cut_off) == MotorCommand(BACK, enable=True)


def test_motors_that_stay_off_are_not_asked_for_ever():
    run = Run()
    run.step(STILL, OFF)
    assert MotorCommand(AHEAD, enable=True) in run.steps(12, AHEAD, OFF) and run.limiter.failed_enables == 1
    assert run.steps(9, AHEAD, OFF) == run.steps(9, AHEAD) == {MotorCommand()}


INCIDENTS = st.sampled_from([None, PRESSED])


@given(
    st.lists(st.tuples(st.sampled_from([AHEAD, BACK, (0, 0.3), STILL, None]), INCIDENTS), max_size=12),
    INCIDENTS,
    st.lists(st.sampled_from([CALM, OFF, CALM._replace(front_bump=True), CALM._replace(stalled=True)]), max_size=12),
)
def test_a_command_that_began_before_an_incident_ended_never_moves_the_robot(during, last, after):
    run = Run()
    commands = [run.step(*pair) for pair in (*during, (AHEAD, last))]
    commands += [run.step([AHEAD, BACK][n % 2], status) for n, status in enumerate(after)]
    assert all(command.velocity == STILL and not command.enable for command in commands)
