import numpy as np
import pytest

from ptam_robot import InputError, Rig
from ptam_robot.findings import Findings
from ptam_robot.geometry.poses import planar_pose
from ptam_robot.io.recordings.motion_files import motion_file
from ptam_robot.measure.odometer import Odometer
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.wheels import Wheels
from tests.support import SMALL, read_motion_during

TIMES = np.arange(0, 12, 0.1)
CIRCLE = np.column_stack(
    [TIMES, np.sin(0.6 * TIMES), 1 - np.cos(0.6 * TIMES), (0.6 * TIMES + np.pi) % (2 * np.pi) - np.pi]
)


def motion_over(rows, start, end):
    odometer = Odometer(Wheels(Rig(SMALL)), Gyro(Rig(SMALL)), Rig(SMALL), Findings())
    for time, *values in rows:
        odometer.wheels.sensor.add(time, values)
    first = odometer.advance(start)
    return [odometer.advance(time) for time in np.linspace(start, end, 37)[1:]][-1].since(first)


def test_wheels_are_read_between_their_samples_and_across_the_wrap():
    motion = motion_over(CIRCLE, 4.03, 6.53)
    np.testing.assert_allclose(motion.T_before_after, planar_pose(np.sin(1.5), 1 - np.cos(1.5), 1.5), atol=2e-3)
    assert motion.has_travel and not motion.has_tilt and motion.distance_m == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("fault", ["jump", "turn", "gap", "end"])
def test_a_jump_or_a_gap_is_unknown_motion(fault):
    rows = CIRCLE.copy()
    rows[50:, 1] += 2 * (fault == "jump")
    rows[50:, 3] += 1 * (fault == "turn")
    rows = {"gap": np.delete(rows, range(45, 55), 0), "end": rows[:50]}.get(fault, rows)
    assert not motion_over(rows, 4, 6).has_travel and motion_over(rows, 1, 4).has_travel


def test_live_extrapolation_errors_do_not_add_up():
    odometer = Odometer(Wheels(Rig(SMALL)), Gyro(Rig(SMALL)), Rig(SMALL), Findings())
    totals = []
    for tick in range(200):  # Each frame is newer than the newest sample, and the robot accelerates at 0.5 m/s².
        if tick % 2 == 0:
            odometer.wheels.sensor.add(tick / 20, (0.25 * (tick / 20) ** 2, 0, 0))
        if tick >= 2:
            totals.append(odometer.advance(tick / 20 + 0.04))
    true_m = 0.25 * (totals[-1].timestamp ** 2 - totals[0].timestamp ** 2)
    assert totals[-1].since(totals[0]).distance_m == pytest.approx(true_m, abs=0.005)


def test_a_bad_sample_is_refused_and_the_next_is_taken():
    stream = Gyro(Rig(SMALL))
    stream.add(1, (0, 0, 1))
    for time, rates in ((1, (0, 0, 0)), (2, (0, np.nan, 0))):
        with pytest.raises(InputError, match="gyro"):
            stream.add(time, rates)
    stream.add(1.1, (0, 0, 3))
    np.testing.assert_allclose(stream.advance(1, 1.1, 0), [0, 0, 0.2])


def saved(folder, rows, header="timestamp,x,y,yaw"):
    np.savetxt(folder / "motion.csv", rows, "%.6f", ",", header=header, comments="")
    return motion_file(folder / "motion.csv", "gyro" if "wx" in header else "odometry")


@pytest.mark.parametrize("mark", ["", "# "])
def test_columns_are_found_by_name_and_repeated_rows_are_dropped(tmp_path, mark):
    rows = np.column_stack([CIRCLE[:, [3, 0]], TIMES, CIRCLE[:, 1:3]]).repeat(2, axis=0)
    table = read_motion_during(saved(tmp_path, rows, mark + "Yaw,Timestamp,speed,X,Y"), "odometry", TIMES[[0, -1]], 0.4)
    np.testing.assert_allclose(table, CIRCLE, atol=1e-6)


@pytest.mark.parametrize(
    ("sensor", "rows", "cause"),
    [
        ("odometry", CIRCLE + np.array([1.7e9, 0, 0, 0]), "clock"),
        ("odometry", CIRCLE * [60, 1, 1, 1] + [100, 0, 0, 0], "clock"),
        ("odometry", CIRCLE * [1, 1000, 1000, 1], "metres"),
        ("odometry", CIRCLE * [1, 100, 100, 1], "metres"),
        ("odometry", CIRCLE * [1, 1, 1, 180 / np.pi], "degrees"),
        ("odometry", CIRCLE[:1], "fewer than two"),
        ("odometry", CIRCLE[:, :3], "missing"),
        ("gyro", np.column_stack([TIMES, 0 * TIMES, 0 * TIMES, 30 + 0 * TIMES]), "degrees"),
    ],
)
def test_a_file_that_does_not_fit_the_images_is_named(tmp_path, sensor, rows, cause):
    header = "timestamp,x,y,yaw" if sensor == "odometry" else "timestamp,wx,wy,wz"
    with pytest.raises(InputError, match=f"motion.csv.*{cause}"):
        read_motion_during(saved(tmp_path, rows, header), sensor, TIMES[[0, -1]], 0.4)


def test_a_yaw_that_is_not_wrapped_is_still_radians(tmp_path):
    rows = np.column_stack([CIRCLE[:, :3], 0.6 * TIMES])
    assert read_motion_during(saved(tmp_path, rows), "odometry", TIMES[[0, -1]], 0.4)[-1, 3] > 7
