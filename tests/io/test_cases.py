"""Each input that was once misread or refused gives its right result."""

import json
import resource

import numpy as np
import pytest

from ptam_robot import InputError, load_rig
from ptam_robot.evaluation.reference import find_reference
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.recordings.recording import open_contents, open_recording
from ptam_robot.io.rigs.rig_request import RigRequest
from tests.support import assert_refused, command

FISHEYE = ("fisheye", (400, 400, 319.5, 239.5), (0.05, -0.02, 0.004, -0.001))
RADTAN = ("radtan", (500, 500, 319.5, 239.5), (-0.1, 0.02, 0, 0))
LENSES = {  # each with what must be said about it
    "ros_melodic_fisheye.yaml": (FISHEYE, ""),
    "fisheye_named.json": (FISHEYE, ""),
    "opencv_fisheye_4x1.yaml": (FISHEYE, "ambiguous"),
    "ros_fisheye_ost.txt": (FISHEYE, "ambiguous"),
    "transposed_matrix.json": (("radtan", (514.3, 514.3, 319.5, 239.5), (-0.02, 0, 0, 0)), "transposed"),
    "orbslam3_rgbd.yaml": (("pinhole", (600, 600, 320, 240), ()), ""),
    **dict.fromkeys(("distortion_coeffs_key.json", "rostopic_echo.yaml", "calibration.npz"), (RADTAN, "")),
    **dict.fromkeys(("stella.yaml", "matlab.json"), (RADTAN, "")),
}


def opened(source, **options):
    return open_inputs(source, resolve_config(None, [], options))


@pytest.mark.parametrize("name", LENSES)
def test_lenses(cases, caplog, name):
    (model, intrinsics, distortion), words = LENSES[name]
    rig = load_rig(cases / name, size=(640, 480))
    assert (rig.camera.model, rig.camera.size, rig.camera.intrinsics, rig.stereo) == (
        model,
        (640, 480),
        intrinsics,
        None,
    )
    assert rig.camera.distortion[:4] == distortion and not any(rig.camera.distortion[4:])
    assert words in caplog.text if words else not caplog.text


def test_baselines(cases, data, caplog):
    assert load_rig(cases / "stereo_plain_with_P2.yml", (640, 480)).stereo.position == (0.1, 0, 0) and not caplog.text
    rig = open_recording(data / "kitti_00", RigRequest(cases / "stereo_T_mm.yml")).rig
    assert rig.stereo.position == pytest.approx((0.5372, 0, 0)) and caplog.text.count("millimetres") == 1


def test_a_depth_unit_that_is_not_followed_is_said(cases, data, caplog, tmp_path):
    (tmp_path / "rig.yaml").write_text(f"calibration: {cases}/orbslam3_rgbd.yaml\ndepth: {{units_per_metre: 5000}}")
    open_recording(data / "tum_fr1_rpy", RigRequest(tmp_path / "rig.yaml"))
    assert not caplog.text
    open_recording(data / "tum_fr1_rpy", RigRequest(cases / "orbslam3_rgbd.yaml"))
    assert "has 1000 units a metre, but 5000 are taken" in caplog.text


def test_a_calibration_of_another_size_is_refused(cases, data, caplog):
    assert load_rig(cases / "size_ignored.json", (640, 480)).camera.size == (1280, 960) and "refused" in caplog.text
    with pytest.raises(InputError, match="is 640x480 but the calibration is for 1280x960"):
        open_recording(data / "turtlebot_square", RigRequest(cases / "size_ignored.json"))
    with pytest.raises(InputError, match=r"cx 959\.5.*outside a 640x480 image"):
        load_rig(cases / "no_size_centre_outside.json", (640, 480))


def test_a_trajectory_with_w_first(cases):
    figures = json.loads(command("eval", cases / "traj_qw_first.csv", cases / "traj_tum.txt", "--json").stdout)
    assert figures["coverage"] == 1
    assert max(figures[name] for name in ("ate_se3", "rot_deg", "rpe_m", "rpe_deg", "drift_pct")) < 1e-9


@pytest.mark.parametrize("name", ["odometry_xyz.csv", "odometry_velocities.csv"])
def test_odometry_of_other_quantities(cases, data, name):
    with pytest.raises(InputError, match=f"{name}: its header names.*timestamp,x,y,yaw are needed"):
        opened(data / "turtlebot_square", odometry=cases / name)


def test_tum_vi(cases):
    folder = cases / "tumvi_layout"
    first = find_reference(folder).T_world_camera[0]
    assert first[:3] == pytest.approx(np.array([[-1, 0, 0, 0.05], [0, 0, -1, 0], [0, -1, 0, 1]]))
    assert opened(folder, rig=folder / "dso/camchain.yaml").motion["gyro"][1].tolist() == [1600000000.01, 0, 0, 0.1]


def test_datasets_and_video(cases, caplog):
    kitti = open_recording(cases / "kitti_raw_colour")
    assert kitti.footage.frames == 1 and kitti.rig.camera.intrinsics[0] == 100
    video = open_recording(cases / "raw_stream.mjpeg", RigRequest(cases / "raw_stream_rig.yaml"), fps=10).footage
    assert [frame.timestamp for frame in video.lazy_frames()][:3] == [0, 0.1, 0.2] and not caplog.text
    open_recording(cases / "franka_fr3_lab")
    assert "Freiburg 3 camera, guessed from the folder's name" in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        "other_topic_no_definition.bag",
        "service_event",
        "realsense_sdk_new.bag",
        "realsense_sdk_old.bag",
        "depth_cam_rgb.bag",
    ],
)
def test_bags_that_were_refused(cases, caplog, name):
    frames = open_contents(cases / "bags" / name).footage.lazy_frames()
    assert [frame.left.read().shape for frame in frames] == [(120, 160)] * 3 and not caplog.text
    if name != "service_event":  # It has no CameraInfo.
        camera = open_recording(cases / "bags" / name).rig.camera
        assert (camera.model, camera.intrinsics[0]) == ("pinhole", 130)


def test_bags_that_were_misread(cases, caplog):
    def rig(name):
        return open_recording(cases / f"bags/{name}.bag").rig

    assert rig("left_tx").stereo.position == pytest.approx((0.5, 0, 0))
    assert rig("color_corrected").camera.distortion[:2] == (-0.3, 0.1) and not caplog.text
    assert (rig("kitti2bag_like").camera.model, rig("kitti2bag_like").camera.intrinsics[0]) == ("pinhole", 130)
    assert "K and P" in caplog.text
    assert rig("body_frame_pitch50").mount.rpy_deg == pytest.approx((0, 50, 0), abs=1e-6)
    assert np.abs(rig("body_frame_upside_down").mount.rpy_deg) == pytest.approx((180, 0, 0), abs=1e-6)
    assert (next(open_contents(cases / "bags/bayer_compressed.bag").footage.lazy_frames()).left.read() == 105).all()
    assert opened(cases / "bags/imu_no_rates.bag").config.options.sensors == ("camera",)
    assert "have no turn rates" in caplog.text
    assert opened(cases / "bags/two_imus.bag").recording.motion["gyro"].topic == "/cam/gyro/sample"


def test_a_huge_image_file_is_refused_by_its_size(tmp_path):
    with (tmp_path / "0.tif").open("wb") as stream:
        stream.truncate(5 * 2**30)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3_000_000 * 1024,) * 2)

    assert_refused(command("run", tmp_path, "--out", tmp_path / "run", preexec_fn=cap), "0.tif", "5120 MB", "limit")
    with pytest.raises(InputError, match="limit for an image"):
        open_contents(tmp_path / "0.tif")
