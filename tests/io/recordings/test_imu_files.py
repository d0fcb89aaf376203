import json
import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from ptam_robot import Camera, Imu, InputError, Mount, Rig, load_rig
from ptam_robot.evaluation.reference import find_reference
from ptam_robot.geometry.poses import exp, invert
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.feed import Feed, Sample
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.recordings.recording_writer import RecordingWriter
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.live.writers import recorder
from tests.support import assert_refused, command, summary_of

IMAGE = np.random.default_rng(0).integers(0, 255, (96, 128), np.uint8)
RIG = Rig(Camera("pinhole", (128, 96), (100, 100, 64, 48)), Mount((0.1, 0, 0.4)))
IMU = Imu(rotation_deg=(0, 0, 90), position=(0.05, 0.02, -0.01), time_offset_s=0.03, gyro_noise=1e-4, accel_walk=2e-5)
START_S = 1_500_000_000
SAMPLES = np.column_stack([START_S + np.arange(150) / 100, np.tile([0.1, -0.2, 0.3, 0.5, 0.25, 9.75], (150, 1))])
T_CAMERA_IMU = exp(np.array([0, 0, 0, 0, 0, np.pi / 2]))
T_CAMERA_IMU[:3, 3] = IMU.position
LENS = {"intrinsics": [100, 100, 64, 48], "resolution": [128, 96], "distortion_model": "equidistant"}
CAMCHAIN = {
    "cam0": LENS | {"distortion_coeffs": [0] * 4, "T_cam_imu": T_CAMERA_IMU.tolist(), "timeshift_cam_imu": 0.03}
}
NOISES = "gyroscope_noise_density: 1e-4\naccelerometer_random_walk: 2.0e-5\ngyroscope_random_walk: 0\n"


def opened(source, **flags):
    recording, config, motion, _ = open_inputs(source, resolve_config(None, [], flags))
    return config.options.sensors, recording.rig, motion


def assert_is_the_imu(imu):
    for name, value in vars(IMU).items():
        assert getattr(imu, name) == pytest.approx(value), name


def recorded(folder, rig=RIG, samples=SAMPLES):
    writer = RecordingWriter(folder, rig, "test")
    for frame in range(10):
        writer.add_frame(START_S + frame / 10, IMAGE, None)
    np.savetxt(folder / "imu.csv", samples, "%.6f", ",")
    return folder


def euroc(folder, samples=SAMPLES, image=IMAGE):
    camera, imu = folder / "mav0/cam0", folder / "mav0/imu0"
    (camera / "data").mkdir(parents=True)
    imu.mkdir()
    cv2.imwrite(str(camera / "data/0.png"), image)
    (camera / "data.csv").write_text("".join(f"{START_S * 10**9 + frame * 10**8},0.png\n" for frame in range(10)))
    rows = (",".join([str(round(row[0] * 1000) * 10**6), *map(str, row[1:])]) for row in samples)
    (imu / "data.csv").write_text("#timestamp [ns],w_RS_S_x [rad s^-1]\n" + "\n".join(rows))
    return folder


def with_sensor_files(folder):
    T_body_imu = exp(np.array([0.1, 0.2, 0.3, 0.3, 0.2, 0.1]))
    camera = LENS | {"T_BS": (T_body_imu @ invert(T_CAMERA_IMU)).tolist(), "distortion_coefficients": [0] * 4}
    (folder / "mav0/cam0/sensor.yaml").write_text(yaml.safe_dump(camera))
    (folder / "mav0/imu0/sensor.yaml").write_text(yaml.safe_dump({"T_BS": T_body_imu.tolist()}) + NOISES)
    return folder


@pytest.mark.parametrize("imu", [IMU, Imu(), None])
def test_the_rig_file_keeps_the_imu(tmp_path, imu):
    save_rig(replace(RIG, imu=imu), tmp_path / "rig.yaml")
    assert load_rig(tmp_path / "rig.yaml").imu == imu


def test_the_rig_has_an_imu_exactly_when_it_is_in_use(tmp_path):
    sensors, rig, motion = opened(recorded(tmp_path / "plain"))
    assert sensors == ("camera", "imu") and rig.imu == Imu() and motion["imu"] == pytest.approx(SAMPLES, abs=1e-6)
    assert opened(recorded(tmp_path / "placed", replace(RIG, imu=IMU)))[1].imu == IMU
    assert opened(tmp_path / "placed", sensors="camera")[1].imu is None


def test_samples_come_before_their_frame_by_the_cameras_clock(tmp_path):
    inputs = open_inputs(recorded(tmp_path, replace(RIG, imu=IMU)), resolve_config(None, [], {}))
    for frame in Feed(inputs.recording, None, False, threading.Event(), print, inputs.motion):
        assert -1e-6 < frame.samples[-1].row[0] - IMU.time_offset_s - frame.timestamp < 0.011


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (SAMPLES / [1, 1, 1, 1, 9.81, 9.81, 9.81], "it is in g"),
        (SAMPLES * [1, 57, 57, 57, 1, 1, 1], "not degrees"),
        (SAMPLES * [1, 1, 1, 1, 1, 1, 0], "with gravity left in"),
        (SAMPLES[:, [0, 4, 5, 6, 1, 2, 3]], "turn rates before"),
        (SAMPLES - np.eye(7)[0] * 3600, "on the images' clock"),
        (SAMPLES[:, :4], "only 4 columns"),
        (SAMPLES[::5], "20 samples a second"),
    ],
)
def test_a_bad_imu_is_left_out_unless_it_is_named(tmp_path, caplog, samples, words):
    sensors, rig, motion = opened(recorded(tmp_path, samples=samples))
    assert (sensors, rig.imu, motion) == (("camera",), None, {})
    assert "the IMU is left out" in caplog.text and words in caplog.text
    for flags in ({"sensors": "imu"}, {"imu": tmp_path / "imu.csv"}):
        with pytest.raises(InputError, match=f"imu.csv: .*{words}"):
            opened(tmp_path, **flags)


def test_an_imu_needs_its_axes(tmp_path, caplog):
    assert opened(recorded(tmp_path, replace(RIG, mount=None)))[0] == ("camera",)
    assert "axes are not known" in caplog.text
    with pytest.raises(InputError, match="rotation_deg"):
        opened(tmp_path, sensors="imu")
    assert opened(tmp_path, height=0.3)[0] == ("camera", "imu")


def test_a_run_takes_a_file_in_nanoseconds_and_keeps_an_unused_section(tmp_path):
    source, file = recorded(tmp_path / "drive", replace(RIG, imu=IMU)), euroc(tmp_path) / "mav0/imu0/data.csv"
    (source / "imu.csv").unlink()
    command("run", source, "--out", tmp_path / "with", "--imu", file)
    assert summary_of(tmp_path / "with")["sensors"] == ["camera", "imu"]
    again = open_inputs(source, resolve_config(tmp_path / "with/config.yaml", [], {}))
    assert again.motion["imu"] == pytest.approx(SAMPLES, abs=1e-6)
    command("run", source, "--out", tmp_path / "without")
    assert load_rig(tmp_path / "without/rig_refined.yaml").imu == IMU
    assert "imu" not in yaml.safe_load((tmp_path / "without/config.yaml").read_text())
    assert_refused(command("run", source, "--out", tmp_path / "no", "--imu", file, "--sensors", "camera"), "leaves imu")


def test_euroc_gives_both_the_imu_and_the_gyro(tmp_path):
    sensors, rig, motion = opened(with_sensor_files(euroc(tmp_path)))
    assert sensors == ("camera", "gyro", "imu") and rig.gyro_rotation_deg == rig.imu.rotation_deg
    assert_is_the_imu(replace(rig.imu, time_offset_s=IMU.time_offset_s))
    assert motion["imu"] == pytest.approx(SAMPLES, abs=1e-6)
    assert motion["gyro"] == pytest.approx(SAMPLES[:, :4], abs=1e-6)


def test_euroc_with_only_turn_rates_still_has_its_gyro(tmp_path, caplog):
    assert opened(with_sensor_files(euroc(tmp_path, SAMPLES[:, :4])))[0] == ("camera", "gyro")
    assert "only 4 columns" in caplog.text


def test_a_gyro_section_speaks_for_the_same_device(tmp_path, caplog):
    (with_sensor_files(euroc(tmp_path)) / "rig.yaml").write_text("gyro: {time_offset_s: 0.03}")
    assert_is_the_imu(opened(tmp_path)[1].imu)
    (tmp_path / "rig.yaml").write_text("gyro: {rotation_deg: [0, 0, -90]}")
    assert opened(tmp_path)[0] == ("camera", "gyro") and "different axes" in caplog.text


def test_tum_vi_is_calibrated_by_its_dso_folder(tmp_path):
    (euroc(tmp_path, image=IMAGE * np.uint16(256)) / "dso").mkdir()
    (tmp_path / "dso/camchain.yaml").write_text(yaml.safe_dump(CAMCHAIN))
    (tmp_path / "dso/imu_config.yaml").write_text(NOISES)
    (tmp_path / "mav0/mocap0").mkdir()
    header = "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
    rows = "".join(f"{START_S * 10**9 + frame * 10**8},0,0,0,1,0,0,0\n" for frame in range(10))
    (tmp_path / "mav0/mocap0/data.csv").write_text(header + rows)
    for source in (tmp_path, tmp_path / "mav0"):
        recording, config, *_ = open_inputs(source, resolve_config(None, [], {}))
        assert config.options.sensors == ("camera", "gyro", "imu") and recording.rig.camera.model == "fisheye"
        assert_is_the_imu(recording.rig.imu)
        assert np.array_equal(next(recording.footage.lazy_frames()).left.read(), IMAGE)
        assert find_reference(source).T_world_camera[0] == pytest.approx(invert(T_CAMERA_IMU))
    (tmp_path / "dso/camchain.yaml").write_text(yaml.safe_dump({"cam0": LENS | {"camera_model": "ds"}}))
    with pytest.raises(InputError, match="ds is not supported"):
        opened(tmp_path)
    save_rig(RIG, tmp_path / "rig.yaml")
    assert opened(tmp_path)[0] == ("camera",)


@pytest.mark.parametrize("noises", [NOISES, json.dumps({"imu0": yaml.safe_load(NOISES)})])
def test_kalibr_gives_the_pose_the_time_offset_and_the_noises(tmp_path, noises):
    (tmp_path / "camchain.yaml").write_text(yaml.safe_dump(CAMCHAIN))
    (tmp_path / "imu.yaml").write_text(noises)
    (tmp_path / "rig.yaml").write_text("calibration: [camchain.yaml, imu.yaml]")
    assert_is_the_imu(load_rig(tmp_path / "rig.yaml").imu)


def test_three_tools_agree_on_eurocs_imu(data, formats):
    imu = opened(data / "euroc_mh05")[1].imu
    kalibr, orbslam = (load_rig(formats / name).imu for name in ("kalibr_radtan.yaml", "orbslam3.yaml"))
    assert imu.position == pytest.approx((0.0652, -0.0207, -0.0081), abs=1e-4) and imu.gyro_noise == 1.6968e-4
    for other in (kalibr, orbslam):
        assert other.rotation_deg + other.position == pytest.approx(imu.rotation_deg + imu.position, abs=1e-5)
    assert (orbslam.gyro_noise, orbslam.gyro_walk, orbslam.accel_noise) == (1.7e-4, 1.9393e-5, 0.002)


def test_a_recording_keeps_a_burst_of_samples(tmp_path):
    with recorder(tmp_path, replace(RIG, imu=IMU), tmp_path / "map.npz") as record:
        for index in range(2000):
            record(Sample("imu", (index / 200, 0, 0, 0, 0, 0, 9.81)))
    assert len((tmp_path / "imu.csv").read_text().splitlines()) == 2001
