"""A table reads back equal whatever its columns' names, order and units, or is refused by what its header says."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ptam_robot import InputError
from ptam_robot.geometry.poses import from_tum
from ptam_robot.io.recordings.listing import read_index
from ptam_robot.io.recordings.motion_files import motion_file, read_samples
from ptam_robot.io.trajectory_file import read_trajectory
from tests.support import read_motion_during

TIMES = 1_600_000_000 + np.arange(9) / 8
NAMES = {
    "time": ["timestamp", "time", "t", "Stamp", "%time"],
    "position": ["{}", "t{}", "p_RS_R_{}", "pos_{}", "pose.position.{}"],
    "quaternion": ["q{}", "q_RS_{}", "quat_{}", "pose.orientation.{}"],
    "yaw": ["yaw", "theta", "Heading"],
    "rate": ["w{}", "gyro_{}", "G{}", "w_RS_S_{}", "field.angular_velocity.{}"],
    "force": ["a{}", "acc_{}", "a_RS_S_{}", "linear_acceleration.{}"],
}
UNITS = {  # by how much each is smaller than the SI unit
    "time": {"": 1, "s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9},
    "position": {"": 1, "m": 1, "cm": 100, "mm": 1000},
    "quaternion": {"": 1},
    "yaw": {"": 1, "rad": 1, "deg": 180 / np.pi},
    "rate": {"": 1, "rad/s": 1, "deg/s": 180 / np.pi, "dps": 180 / np.pi},
    "force": {"": 1, "m/s^2": 1, "g": 1 / 9.81},
}
KINDS = {
    "odometry": [("position", "xy"), ("yaw", " ")],
    "gyro": [("rate", "xyz")],
    "imu": [("rate", "xyz"), ("force", "xyz")],
    "trajectory": [("position", "xyz"), ("quaternion", "xyzw")],
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=60)
@given(data=st.data())
def test_a_table_reads_back_equal(file, kind, data):
    header, stated, factors = [], [], []
    style = data.draw(st.sampled_from(["{} [{}]", "{}[{}]", "{} ({})", "{}_{}", "{}"]))
    for quantity, axes in [("time", " "), *KINDS[kind]]:
        name, unit = (data.draw(st.sampled_from(list(table[quantity]))) for table in (NAMES, UNITS))
        header += [style.format(name.format(axis), unit) if unit else name.format(axis) for axis in axes]
        stated += [unit or "-"] * len(axes)
        factors += [UNITS[quantity][unit]] * len(axes)
    table = np.column_stack([TIMES, np.random.default_rng(0).normal(0, 0.1, (len(TIMES), len(header) - 1))])
    if kind == "trajectory":
        table[:, 4:] /= np.linalg.norm(table[:, 4:], axis=1, keepdims=True)
    order, mark = (
        data.draw(st.permutations(range(len(header)))),
        data.draw(st.sampled_from([",", ", ", ";", "\t", " "])),
    )
    before = data.draw(st.sampled_from(["", "# ", "A title\n\n", "sep=,\n# "]))
    lines = [before + mark.join(header[i] for i in order)]
    if style == "{}":  # The units have a row of their own.
        lines.append(mark.join(stated[i] for i in order))
    lines.append(data.draw(st.sampled_from(["", "# second lap", "# timed in ms", "# in m"])))
    file.write_text("\n".join(lines + [mark.join(map(str, row[order])) for row in table * factors]))
    if kind == "trajectory":
        times, poses = read_trajectory(file)
        assert times == pytest.approx(TIMES, abs=1e-6) and poses == pytest.approx(from_tum(table[:, 1:]))
    else:
        assert read_samples(file, kind) == pytest.approx(table, abs=1e-6)


WORDS = [
    "t",
    "x",
    "y",
    "z",
    "yaw",
    "qw",
    "qx",
    "wz",
    "x[mm]",
    "t [ns]",
    "(",
    "]",
    "yaw_m",
    "stamp.sec",
    "stamp.nsec",
    "",
]
NUMBERS = ["0", "1", "2", "-0.5", "1e308", "1e-320", "1600000000000000000", "nan", "x"]


@settings(max_examples=200)
@given(st.integers(3, 9), st.data())
def test_any_header_is_read_or_refused_by_name(file, width, data):
    header = data.draw(st.lists(st.sampled_from(WORDS), min_size=width - 1, max_size=width + 1))
    rows = data.draw(st.lists(st.lists(st.sampled_from(NUMBERS), min_size=width, max_size=width), max_size=3))
    file.write_text("\n".join(map(",".join, [header, *rows])))
    for kind in KINDS:
        try:
            read_trajectory(file) if kind == "trajectory" else read_motion_during(
                motion_file(file, kind), kind, (0, 2), 0.3
            )
        except InputError as error:
            assert str(error).startswith(str(file))


@pytest.mark.parametrize(
    ("sensor", "header", "words"),
    [
        ("odometry", "t,left_ticks,right_ticks,dt", "header names"),
        ("odometry", "t,v,omega,yaw", "header names"),
        ("odometry", "t,x [m/s],y [m/s],yaw", "no unit of x"),
        ("gyro", "t,roll,pitch,yaw", "header names"),
        ("gyro", "t,acc_x,acc_y,acc_z", "header names"),
        ("gyro", "t,wx [raw],wy [raw],wz [raw]", "no unit of wx"),
    ],
)
def test_other_quantities_are_refused(file, sensor, header, words):
    file.write_text(f"{header}\n0,1,2,3\n1,1,2,3\n")
    with pytest.raises(InputError, match=words):
        read_samples(file, sensor)


@pytest.mark.parametrize(
    ("sensor", "header", "words"),
    [
        ("odometry", "", ""),
        ("odometry", "# logged by the robot", ""),
        ("odometry", "# format: timestamp x y yaw", ""),
        ("odometry", "timestamp,x,y,yaw,remark", ""),
        ("gyro", "time,x,y,z", ""),
        ("odometry", "zeit,a,b,c", "are taken for timestamp,x,y,yaw"),
        ("odometry", "t,x (east),y,yaw", "is not known"),
        ("odometry", "timestamp [ns],x,y,yaw", "the unit is inferred"),
    ],
)
def test_the_usual_order_holds_and_a_guess_is_said(file, caplog, sensor, header, words):
    file.write_text(f"{header}\n0,1,2,3\n1,1,2,3\n")
    assert read_samples(file, sensor).tolist() == [[0, 1, 2, 3], [1, 1, 2, 3]]
    assert words in caplog.text if words else not caplog.text


@pytest.mark.parametrize(
    ("stamps", "row"),
    [
        ("%time,field.header.stamp", "{1}900000000,{1}250000000"),
        ("header.stamp.sec,header.stamp.nanosec", "{1},250000000"),
    ],
)
def test_odometry_as_ros_exports_it(file, stamps, row):
    qx, qy, qz, qw = Rotation.from_euler("z", 0.5).as_quat()
    names = [
        f"pose.pose.{part}.{axis}" for part, axes in (("position", "xyz"), ("orientation", "xyzw")) for axis in axes
    ]
    lines = [f"{row.format(0, second)},odom,1,2,0,{qx},{qy},{qz},{qw}" for second in (1600000000, 1600000001)]
    file.write_text("\n".join([f"{stamps},frame_id,{','.join(names)}", *lines]))
    table = read_motion_during(motion_file(file, "odometry"), "odometry", (1.6e9, 1.6e9 + 2), 0.3)
    assert table[0] == pytest.approx([1600000000.25, 1, 2, 0.5], abs=1e-6)


def test_numbers_of_another_form_are_not_taken_for_titles(file):
    file.write_text("timestamp,wx,wy,wz\n0.0,0.1-,0.2,0.3\n0.1,(0.1),0.2,0.3\n")
    with pytest.raises(InputError, match=r"line 2: '0\.1-' is not a number"):
        read_samples(file, "gyro")


def test_a_stated_unit_of_time_beats_the_inferred_one(file):
    file.write_text("# timestamp[ms] filename\n0 a.png\n2 b.png\n4 c.png\n")
    assert read_index(file, file.parent)[1] == [0, 0.002, 0.004]
    file.write_text("time_s,x,y,z,q0,q1,q2,q3\n0,0,0,0,1,0,0,0\n60,1,0,0,1,0,0,0\n")
    times, poses = read_trajectory(file)
    assert times.tolist() == [0, 60] and (poses[0] == np.eye(4)).all()


def test_a_quaternions_order_is_not_guessed_in_silence(file, caplog):
    file.write_text("0 0 0 0 0 0 0 1\n")
    assert (read_trajectory(file).T_world_camera == np.eye(4)).all() and not caplog.text
    file.write_text("0 0 0 0 1 0 0 0\n")
    assert read_trajectory(file).T_world_camera[0, 1, 1] == -1 and "if w comes first" in caplog.text
    file.write_text("t,px,py,pz,w,x,y,z\n0,0,0,0,1,0,0,0\n")
    with pytest.raises(InputError, match="header names"):
        read_trajectory(file)
