from dataclasses import replace

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, InputError, Mount, Trajectory, load_rig
from ptam_robot.calibration.boards import Board, Detection
from ptam_robot.calibration.hand_eye import fit_hand_eye
from ptam_robot.calibration.lens import fit_lens
from ptam_robot.calibration.mount import fit_mount
from ptam_robot.geometry.poses import exp, invert, planar_pose
from ptam_robot.io.images import write_image
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.simulation.drive import Leg, spin, straight
from ptam_robot.simulation.scenes import Scene, furnished
from ptam_robot.simulation.simulator import Simulator
from tests.support import assert_refused, command

LENSES = [
    Camera("radtan", (640, 480), (420, 425, 325, 235), (-0.28, 0.07, 0.001, -0.001)),
    Camera("pinhole", (640, 480), (900, 900, 310, 250)),
    Camera("fisheye", (640, 480), (260, 260, 315, 245), (0.01, -0.005, 0, 0)),
    Camera("fov", (640, 480), (330, 330, 320, 240), (0.9,)),
    Camera("davison", (640, 480), (390, 390, 324, 250), (2.2e-6,)),
]
CHESS = np.kron(np.indices((7, 10)).sum(axis=0) % 2 * 255, np.ones((60, 60))).astype(np.uint8)


def photograph(camera, T_camera_board, pattern, square_m):
    """The pattern, 60 pixels a square and centred on the board's origin, on grey."""
    v, u = np.mgrid[:960, :1280] / 2 - 0.25
    T = invert(T_camera_board)
    rays = camera.unproject(np.column_stack([u.ravel(), v.ravel()])) @ T[:3, :3].T
    reach = -T[2, 3] / rays[:, 2:]
    at = (
        np.where(reach > 0, (T[:2, 3] + reach * rays[:, :2]) * 60 / square_m, 1e4)
        + (np.array(pattern.shape[::-1]) - 1) / 2
    )
    fine = cv2.remap(pattern, at.reshape(960, 1280, 2).astype(np.float32), None, cv2.INTER_LINEAR, borderValue=200)
    noise = np.random.default_rng(0).normal(0, 2, (480, 640))
    return (
        0.8 * cv2.GaussianBlur(cv2.resize(fine, (640, 480), interpolation=cv2.INTER_AREA), (5, 5), 0.6) + 20 + noise
    ).astype(np.uint8)


def held_up(camera, count):
    rng = np.random.default_rng(1)
    for bearing in camera.unproject(rng.uniform((130, 110), (510, 370), (count, 2))):
        T = exp(np.array([0, 0, 0, *rng.uniform(-0.5, 0.5, 3)]))
        T[:3, 3] = bearing * camera.intrinsics[0] / 900
        yield T


@pytest.mark.parametrize("truth", LENSES, ids=lambda camera: camera.model)
def test_every_lens_model_is_recovered_despite_one_bad_view(truth):
    rng, points = (
        np.random.default_rng(0),
        0.025 * np.column_stack([np.indices((9, 6)).reshape(2, -1).T - (4, 2.5), np.zeros(54)]),
    )
    pixels = [
        truth.project(points @ T[:3, :3].T + T[:3, 3]) + rng.normal(0, 0.1 if index else 2, (54, 2))
        for index, T in enumerate(held_up(truth, 16))
    ]
    fit = fit_lens([Detection(points, own) for own in pixels], truth.size, truth.model)
    assert fit.camera.intrinsics == pytest.approx(truth.intrinsics, rel=0.01) and len(fit.poses) == 15
    assert fit.rms_px == pytest.approx(0.14, abs=0.01)


def test_the_real_stereo_photographs(formats, tmp_path):
    boards, out = formats / "chessboard", tmp_path / "rig.yaml"
    done = command(
        "calibrate",
        "camera",
        *sorted(boards.glob("left*")),
        "--right",
        boards / "right*",
        "--square",
        0.025,
        "--out",
        out,
    )
    assert done.returncode == 0 and "poor coverage" in done.stderr and "pixels RMS" in done.stdout
    rig, theirs = load_rig(out), load_rig(formats / "opencv_left_intrinsics.yml")
    assert rig.camera.intrinsics[:2] == pytest.approx(theirs.camera.intrinsics[:2], rel=0.01)
    assert (
        rig.stereo.position == pytest.approx((0.0835, 0, 0), abs=0.002)
        and cv2.imread(out.with_suffix(".png")).std() > 10
    )
    assert_refused(command("calibrate", "camera", boards, "--out", out), "exists")
    assert_refused(
        command("calibrate", "camera", boards / "left01.jpg", "--board", "12x11", "--out", tmp_path / "b.yaml"),
        "--board",
    )


def test_a_video_of_a_charuco_board(tmp_path):
    pattern = cv2.aruco.CharucoBoard((7, 5), 0.04, 0.03, cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50))
    video = cv2.VideoWriter(str(tmp_path / "board.avi"), cv2.VideoWriter_fourcc(*"FFV1"), 10, (640, 480), False)
    for T in held_up(LENSES[0], 12):
        video.write(photograph(LENSES[0], T, pattern.generateImage((420, 300)), 0.04))
    video.release()
    done = command(
        "calibrate", "camera", tmp_path / "board.avi", "--board", "7x5", "--charuco", "4x4_50", "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert load_rig(tmp_path / "rig.yaml").camera.intrinsics == pytest.approx(LENSES[0].intrinsics, rel=0.01)


@pytest.mark.parametrize(("height", "roll", "pitch"), [(0.45, 0, 8), (0.3, -2.5, 20)])
def test_a_board_on_the_floor(room, tmp_path, height, roll, pitch):
    T_robot_camera = Mount((0, 0, height), (roll, pitch, 0)).T_robot_camera
    write_image(
        tmp_path / "floor.png",
        photograph(room.rig.camera, invert(T_robot_camera) @ planar_pose(2.5 * height, 0.05, 1.3), CHESS, 0.06),
    )
    save_rig(replace(room.rig, mount=Mount((0.12, 0, 1), (9, 9, 2))), tmp_path / "lens.yaml")
    done = command(
        "calibrate",
        "floor",
        tmp_path / "floor.png",
        "--rig",
        tmp_path / "lens.yaml",
        "--square",
        0.06,
        "--out",
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    mount = load_rig(tmp_path / "rig.yaml").mount
    assert mount.position == pytest.approx((0.12, 0, height), rel=0.01) and mount.rpy_deg == pytest.approx(
        (roll, pitch, 2), abs=0.3
    )


def test_the_mount_and_a_40_ms_offset_in_the_simulator():
    stop, boxes = Leg(0.5, 0, 0), np.array(furnished(np.random.default_rng(0), (-2, -2.5, 4, 3), 0.6))
    simulator = Simulator(
        Scene(boxes, [straight(1.2), stop, spin(60), straight(0.8), spin(-100), stop, straight(1), spin(50)])
    )
    frames = [InputFrame("", simulator.image(frame), time, None) for frame, time in enumerate(simulator.timestamps)]
    fit = fit_mount(
        replace(simulator.rig, mount=None), lambda: frames, simulator.odometry() + np.array([0.04, 0, 0, 0]), None
    )
    found, truth = fit.rig.mount, simulator.rig.mount
    print(found, fit.rig.odometry_offset_s)
    assert found.position == pytest.approx(truth.position, abs=0.01 * truth.position[2])
    assert found.rpy_deg == pytest.approx(truth.rpy_deg, abs=0.3) and fit.rig.odometry_offset_s == pytest.approx(
        0.04, abs=0.005
    )


def test_the_turtlebots_mount(data, tmp_path):
    done = command("calibrate", "mount", data / "turtlebot_square", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    found, stated = load_rig(tmp_path / "rig.yaml"), load_rig(data / "turtlebot_square/rig.yaml")
    assert np.linalg.norm(np.subtract(found.mount.position, stated.mount.position)) < 0.03
    assert np.linalg.norm(np.subtract(found.mount.rpy_deg, stated.mount.rpy_deg)) < 1.5
    assert found.camera.mask is not None and 0 < abs(found.odometry_offset_s) < 0.1


def swaying(room, start_s, period_s):
    """A noisy camera's path and its wheels' poses, 40 ms late, of a drive whose turns swing with this period."""
    times, T, poses = np.arange(1200) / 20, np.eye(4), []
    for time in times:
        poses.append(T := T @ exp(np.array([0.3, 0, 0, 0, 0, 0.3 * np.sin(2 * np.pi * time / period_s)]) / 20))
    poses = np.array(poses)
    noise = np.array([exp(twist) for twist in np.random.default_rng(0).normal(0, 0.002, (len(times), 6))])
    wheels = np.c_[start_s + times + 0.04, poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])]
    return Trajectory(start_s + times[40:-40], (poses @ room.rig.mount.T_robot_camera @ noise)[40:-40]), wheels


@pytest.mark.parametrize("start_s", [0, 1.7e9])
def test_the_time_offset_is_found_on_any_clock(room, start_s):
    found = fit_hand_eye(*swaying(room, start_s, 5))
    assert found.offset_s == pytest.approx(0.04, abs=0.005) and found.offset_sigma_s < 0.01


def test_a_time_offset_that_the_drive_leaves_open_is_not_given(room):
    found = fit_hand_eye(*swaying(room, 0, 1000))
    assert found.offset_s is None and found.T_robot_camera[0, 3] == pytest.approx(room.rig.mount.position[0], abs=0.05)


@pytest.mark.parametrize("turn_rate", [0, 0.4])
def test_a_line_or_a_circle_does_not_give_a_mount(room, turn_rate):
    times = np.arange(200) / 20
    poses = np.array([exp(time * np.array([0.3, 0, 0, 0, 0, turn_rate])) for time in times])
    with pytest.raises(InputError, match="straight stretches and turns"):
        fit_hand_eye(
            Trajectory(times, poses @ room.rig.mount.T_robot_camera), np.c_[times, poses[:, :2, 3], turn_rate * times]
        )


@pytest.mark.parametrize(
    "arguments", [("9", 0.02), ("9x2", 0.02), ("9x6", 25), ("9x6", 0.02, "9X9_1"), ("9x6", 0.02, "4X4_50", 0.03)]
)
def test_a_board_that_cannot_be(arguments):
    with pytest.raises(InputError):
        Board(*arguments)
