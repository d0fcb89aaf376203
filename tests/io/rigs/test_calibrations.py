import shutil

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot import InputError, load_rig
from ptam_robot.io.images import write_image
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.rigs.rig_request import RigRequest

EUROC = ("radtan", (752, 480), (458.654, 457.296, 367.215, 248.375), (-0.28340811, 0.07395907, 0.00019359, 1.76187e-05))
KITTI = ("pinhole", (1241, 376), (718.856, 718.856, 607.1928, 185.2157), ())
FREIBURG = (
    "radtan",
    (640, 480),
    (517.306408, 516.469215, 318.64304, 255.313989),
    (0.262383, -0.953104, -0.005358, 0.002628, 1.163314),
)
SAMPLES = {  # the lens, and the stereo baseline
    "formats/kalibr_fisheye.yaml": (
        (
            "fisheye",
            (512, 512),
            (190.97848, 190.97331, 254.93171, 256.89744),
            (0.00348239, 0.000715035, -0.00205324, 0.000202937),
        ),
        0.1011,
    ),
    "formats/kalibr_radtan.yaml": (EUROC, 0.1101),
    "formats/opencv_left_intrinsics.yml": (
        (
            "radtan",
            (640, 480),
            (535.91573, 535.91573, 342.28315, 235.57083),
            (-0.266373, -0.0385889, 0.00178319, -0.000281221, 0.238392),
        ),
        None,
    ),
    "formats/orbslam2_mono.yaml": (FREIBURG, None),
    "formats/orbslam2_stereo.yaml": (KITTI, 0.5372),
    "formats/orbslam3.yaml": (EUROC, None),
    "formats/ptam_camera.cfg": (("pinhole", (1241, 376), (720.95647, 723.424, 608.57039, 172.81344), ()), None),
    "formats/ros_camera_info.ini": (
        (
            "radtan",
            (640, 480),
            (369.344588, 367.15433, 320.739078, 203.59245),
            (0.189544, -0.018229, -0.00063, 0.000054, -0.000212),
        ),
        None,
    ),
    "formats/ros_camera_info.yaml": (
        (
            "radtan",
            (640, 480),
            (698.99792, 695.91795, 352.64688, 247.62203),
            (0.0574955, -0.125468, 0.0149507, 0.0127681, 0),
        ),
        None,
    ),
    "data/euroc_mh01/mav0/cam0/sensor.yaml": (EUROC, None),
    "data/kitti_00/calib.txt": (KITTI, 0.5372),
    "data/kitti_raw_0005/calib_cam_to_cam.txt": (
        ("pinhole", (1242, 375), (721.5377, 721.5377, 609.5593, 172.854), ()),
        0.5372,
    ),
}
K, D = np.array([[100, 0, 64], [0, 101, 48], [0, 0, 1.0]]), np.array([-0.1, 0.01, 0.001, 0.002, 0.003])


def assert_lens(camera, model, size, intrinsics, distortion):
    assert (camera.model, camera.size) == (model, size)
    assert camera.intrinsics + camera.distortion == pytest.approx((*intrinsics, *distortion), rel=1e-5)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_sample_loads_by_its_content(formats, tmp_path, name, encoding):
    (lens, baseline_m), text = SAMPLES[name], (formats.parent / name).read_text()
    (tmp_path / "calibration").write_text(text, encoding, newline="\r\n" if encoding == "utf-16" else "\n")
    rig = load_rig(
        tmp_path / "calibration", lens[1] if "mono" in name or "cfg" in name or "calib.txt" in name else None
    )
    assert_lens(rig.camera, *lens)
    assert (
        rig.stereo is None if baseline_m is None else rig.stereo.position == pytest.approx((baseline_m, 0, 0), abs=2e-3)
    )


def test_no_sample_is_left_out_and_an_imus_is_told_from_a_cameras(formats):
    files = {f"formats/{file.name}" for file in formats.iterdir() if file.suffix in (".yaml", ".yml", ".ini", ".cfg")}
    assert files - set(SAMPLES) == {"formats/euroc_imu0_sensor.yaml"}
    with pytest.raises(InputError, match="imu; give the camera's"):
        load_rig(formats / "euroc_imu0_sensor.yaml")
    with pytest.raises(InputError, match=r"no image size.*camera\.size"):
        load_rig(formats / "orbslam2_mono.yaml")


def test_an_empty_model_keeps_the_distortion_and_a_comment_may_come_first(formats, tmp_path):
    (tmp_path / "orb.yaml").write_text("# ours\n" + (formats / "orbslam3.yaml").read_text().replace('"PinHole"', ""))
    assert_lens(load_rig(tmp_path / "orb.yaml").camera, *EUROC)


def test_three_forms_of_eurocs_rig_agree_and_its_real_imu_file_reads(data, formats, tmp_path):
    (tmp_path / "imu0").mkdir()
    for name in ("cam0", "cam1"):
        (tmp_path / name).symlink_to(data / "euroc_mh01/mav0" / name)
    for name in ("data.csv", "sensor.yaml"):
        shutil.copy(formats / f"euroc_imu0_{name}", tmp_path / "imu0" / name)
    own, kalibr, orb = (
        open_recording(tmp_path),
        load_rig(formats / "kalibr_radtan.yaml"),
        load_rig(formats / "orbslam3.yaml"),
    )
    assert kalibr.stereo.T_left_right == pytest.approx(own.rig.stereo.T_left_right, abs=1e-6)
    assert kalibr.gyro_rotation_deg == pytest.approx(own.rig.gyro_rotation_deg) == orb.gyro_rotation_deg
    assert own.motion["gyro"].read()[0] == pytest.approx(
        [1403715273.262143, -0.0020944, 0.0174533, 0.0774926], abs=1e-6
    )


def opencv_file(file, **values):
    storage = cv2.FileStorage(str(file), cv2.FILE_STORAGE_WRITE)
    for name, value in values.items():
        storage.write(name, value)
    storage.release()
    return file


@pytest.mark.parametrize("suffix", ["xml", "yml"])
def test_what_opencv_itself_writes(tmp_path, suffix):
    mono = opencv_file(
        tmp_path / f"mono.{suffix}", image_width=128, image_height=96, camera_matrix=K, distortion_coefficients=D
    )
    assert_lens(load_rig(mono).camera, "radtan", (128, 96), (100, 101, 64, 48), D)
    pair = opencv_file(tmp_path / f"pair.{suffix}", M1=K, D1=D, M2=K, D2=0 * D, R=np.eye(3), T=np.array([-0.1, 0, 0]))
    assert load_rig(pair, (128, 96)).stereo.position == (0.1, 0, 0)


def test_a_rig_file_points_at_a_calibration_and_options_give_the_mount(tmp_path):
    (tmp_path / "camera.cfg").write_text("Camera.Parameters=[ 0.5 0.75 0.5 0.5 0.9 ]")
    (tmp_path / "rig.yaml").write_text("calibration: camera.cfg\nmount: {position: [0.1, 0, 0.3], rpy_deg: [1, 2, 3]}")
    write_image(tmp_path / "1.png", np.zeros((96, 128), np.uint8))
    rig = open_recording(tmp_path, RigRequest(pitch=0), fps=10).rig
    assert_lens(rig.camera, "fov", (128, 96), (64, 72, 63.5, 47.5), (0.9,))
    assert (rig.mount.position, rig.mount.rpy_deg) == ((0.1, 0, 0.3), (1, 0, 3))
    mount = open_recording(tmp_path, RigRequest(tmp_path / "camera.cfg", 0.4, 7), fps=10).rig.mount
    assert (mount.position, mount.rpy_deg) == ((0, 0, 0.4), (0, 7, 0))
    with pytest.raises(InputError, match="--height"):
        open_recording(tmp_path, RigRequest(tmp_path / "camera.cfg", pitch=7), fps=10)


@pytest.mark.parametrize(
    ("name", "focal_px"),
    [("rgbd_dataset_freiburg1_xyz", 517.3), ("fr2_desk", 520.9), ("rgbd_dataset_freiburg3_x", 535.4)],
)
def test_freiburgs_cameras_need_no_rig_file(tmp_path, name, focal_px):
    (folder := tmp_path / name).mkdir()
    write_image(folder / "a.png", np.zeros((480, 640), np.uint8))
    (folder / "rgb.txt").write_text("1.0 a.png")
    assert open_recording(folder).rig.camera.intrinsics[0] == pytest.approx(focal_px, abs=0.01)


@given(st.sampled_from(sorted(SAMPLES)), st.data())
def test_a_damaged_sample_is_read_or_refused_by_name(formats, tmp_path_factory, name, data):
    text, file = (formats.parent / name).read_text(), tmp_path_factory.getbasetemp() / "damaged"
    start = data.draw(st.integers(0, min(len(text), 900)))
    inserted = data.draw(st.sampled_from(["", "0", "-", "nan", "[", "\n", ": ", "x", "1e999", "!!set ", "{}"]))
    file.write_text(text[:start] + inserted + text[start + data.draw(st.sampled_from([0, 1, 5, 40, 10**6])) :])
    try:
        assert load_rig(file, (640, 480)).camera.intrinsics[0] > 0
    except InputError as error:
        assert str(error).startswith(str(file)) and "\n" not in str(error)


@given(st.text('<>/abK D="1.&;![]', max_size=40))
def test_any_xml_is_refused(tmp_path_factory, text):
    (file := tmp_path_factory.getbasetemp() / "any.xml").write_text(f"<a>{text}</a>")
    with pytest.raises(InputError, match=r"any\.xml"):
        load_rig(file)
