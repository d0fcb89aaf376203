"""Files as a robot's logger leaves them: with stamps in two columns, or cut off by a flat battery."""

import numpy as np
import pytest

from ptam_robot import InputError
from ptam_robot.io.recordings.listing import read_index
from ptam_robot.io.recordings.motion_files import motion_file, read_samples
from ptam_robot.io.recordings.recording import timestamps_of
from ptam_robot.io.trajectory_file import read_trajectory
from tests.support import read_motion_during

TIMES = 1_700_000_000 + np.arange(40) / 20
SPLIT = [(int(time), round(time % 1, 3)) for time in TIMES]


@pytest.mark.parametrize(
    ("header", "per_second"),
    [
        ("secs,nsecs", 1e9),
        ("sec,nanosec", 1e9),
        ("nsecs,secs", 1e9),
        (".header.stamp.secs,.header.stamp.nsecs", 1e9),
        ("header.stamp.sec,header.stamp.nanosec", 1e9),
        ("timestamp,nsec", 1e9),
        ("tv_sec,tv_usec", 1e6),
        ("time [s],time [ms]", 1e3),
    ],
)
def test_a_stamp_in_two_columns_keeps_its_fraction(tmp_path, header, per_second):
    def written(names, values):
        order = -1 if header.startswith("nsecs") else 1
        rows = ("{},{},".format(*(whole, round(part * per_second))[::order]) + values for whole, part in SPLIT)
        (tmp_path / "file.csv").write_text("\n".join([f"{header},{names}", *rows, ""]))
        return tmp_path / "file.csv"

    times = pytest.approx(TIMES, abs=1e-6, rel=0)
    assert read_samples(written("x,y,yaw", "1,2,3"), "odometry")[:, 0] == times
    assert read_samples(written("wx,wy,wz,ax,ay,az", "0,0,0,0,0,9.8"), "imu")[:, 0] == times
    assert read_trajectory(written("x,y,z,qx,qy,qz,qw", "0,0,0,0,0,0,1")).timestamps == times
    assert read_index(written("filename", "a b.png"), tmp_path) == ([tmp_path / "a b.png"] * 40, times)


def test_a_table_of_ross_messages(cases):
    table = read_motion_during(motion_file(cases / "odometry_secs_nsecs.csv", "odometry"), "odometry", (0, 4), 0.3)
    assert len(table) == 121 and table[-1] == pytest.approx([4, 0.673, 0.368, 1], abs=1e-3)


def test_whole_seconds_whose_fractions_are_not_recognised_are_refused(tmp_path):
    (file := tmp_path / "odometry.csv").write_text(
        "time,part,x,y,yaw\n" + "".join(f"{w},{p},0,0,0\n" for w, p in SPLIT)
    )
    with pytest.raises(InputError, match="fractions are missing"):
        read_motion_during(motion_file(file, "odometry"), "odometry", TIMES[[0, -1]], 0.3)


@pytest.mark.parametrize("padding", ["", "\0" * 50], ids=["cut", "zeros"])
@pytest.mark.parametrize(
    ("row", "read"),
    [
        ("{:.6f},0.250000,-1.500000,-0.125000", lambda file: read_samples(file, "odometry").tolist()),
        ("{:.6f} rgb/000123.png", lambda file: list(zip(*read_index(file, file.parent), strict=True))),
        ("{:.6f} 1.0 2.0 3.0 0.00 0.00 0.60 0.80", lambda file: read_trajectory(file).timestamps.tolist()),
    ],
    ids=["samples", "images", "poses"],
)
def test_a_last_line_that_is_torn_anywhere_is_skipped_with_a_warning(tmp_path, caplog, row, read, padding):
    *lines, last = (row.format(time) for time in TIMES)
    (file := tmp_path / "log.txt").write_text("\n".join([*lines, last]) + padding)
    whole = read(file)
    assert len(whole) == 40 and not caplog.text
    for length in range(1, len(last)):
        file.write_text("\n".join([*lines, last[:length]]) + padding)
        assert read(file) == whole[:-1] and "line 40: it is cut short" in caplog.text, last[:length]
        caplog.clear()


def test_a_typed_last_line_without_an_ending_is_whole(tmp_path, caplog):
    (file := tmp_path / "odometry.csv").write_text("timestamp,x,y,yaw\n0,0,0,0.25\n1,0,0,0.75\n2,0,0,1")
    assert read_samples(file, "odometry")[:, 3].tolist() == [0.25, 0.75, 1] and not caplog.text


@pytest.mark.parametrize(
    ("images", "name", "row"),
    [("image_0", "times.txt", "{:e}"), ("image_00/data", "image_00/timestamps.txt", "2011-09-26 13:04:{:012.9f}")],
)
def test_kittis_layouts_lose_only_the_image_whose_time_is_torn(tmp_path, caplog, images, name, row):
    (tmp_path / images).mkdir(parents=True)
    for number in range(20):
        (tmp_path / images / f"{number:06d}.png").touch()
    (tmp_path / name).write_text("\n".join(row.format(number / 10) for number in range(20))[:-5])
    assert np.diff(timestamps_of(tmp_path)) == pytest.approx([0.1] * 18, abs=1e-5) and "cut short" in caplog.text
