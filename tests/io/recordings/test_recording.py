import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot import InputError, load_rig
from ptam_robot.io.images import list_images, read_grey, write_image
from ptam_robot.io.recordings.listing import read_index
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.io.trajectory_file import read_trajectory

IMAGE = np.random.default_rng(0).integers(0, 255, (96, 128), np.uint8)
CAMERA = "camera:\n  model: davison\n  size: [128, 96]\n  intrinsics: [100, 101, 64, 48]\n  distortion: [9e-6]\n"
MOUNT = "mount:\n  position: [0, 0, 1.65]\n"


def make(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            write_image(folder / name, IMAGE)
        else:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def test_kitti_with_a_mount_laid_over_and_a_missing_image(tmp_path):
    files = {
        "calib.txt": "P0: 100 0 64 0 0 101 48 0 0 0 1 0\n",
        "times.txt": "0.0e+00\n1.1e-01\n2.0e-01\n",
        "rig.yaml": MOUNT,
    }
    recording = open_recording(make(tmp_path, {**files, "image_0/000000.png": None, "image_0/000002.png": None}))
    assert recording.footage.timestamps == [0, 0.2] and recording.rig.mount.position == (0, 0, 1.65)
    assert (recording.rig.camera.size, recording.rig.camera.intrinsics) == ((128, 96), (100, 101, 64, 48))


@pytest.mark.parametrize(("rig", "model"), [("", "fisheye"), ("camera: {model: pinhole}", "pinhole")])
def test_euroc(tmp_path, rig, model):
    sensor = {"resolution": [128, 96], "intrinsics": [100, 101, 64, 48], "distortion_model": "equidistant"}
    files = {
        "mav0/cam0/sensor.yaml": "%YAML:1.0\n" + yaml.safe_dump({**sensor, "distortion_coefficients": [0.1, 0, 0, 0]}),
        "mav0/cam0/data.csv": "#timestamp [ns],filename\r\n1403636584763555584,1403636584763555584.png\r\n",
        "mav0/cam0/data/1403636584763555584.png": None,
        "rig.yaml": rig,
    }
    recording = open_recording(make(tmp_path, files))
    assert f"{recording.footage.timestamps[0]:.6f}" == "1403636584.763556" and recording.rig.camera.model == model


def test_a_plain_folder_leaves_out_the_mask_and_system_files(tmp_path):
    images = dict.fromkeys(["f10.PGM", "f2.png", "hood.png", "._f2.png"])
    make(tmp_path, {**images, "Thumbs.db": "x", "rig.yaml": CAMERA + "  mask: hood.png\n  fps: 4\n"})
    recording = open_recording(tmp_path)
    assert [file.name for file in recording.footage.files] == [
        "f2.png",
        "f10.PGM",
    ] and recording.footage.timestamps == [0, 0.25]
    assert open_recording(tmp_path, fps=10).footage.timestamps == [0, 0.1]


def test_images_named_by_time_sort_by_time(tmp_path):
    names = ["1.25.png", "1.5.png", "2.png", "10.05.png"]
    assert [file.name for file in list_images(make(tmp_path, dict.fromkeys(names)))] == names


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".pgm"])
def test_a_cut_image_is_unreadable(tmp_path, suffix):
    data = cv2.imencode(suffix, IMAGE)[1].tobytes()
    assert read_grey(make(tmp_path, {"whole": data}) / "whole").shape == IMAGE.shape
    assert read_grey(make(tmp_path, {"cut": data[: len(data) // 2]}) / "cut") is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"])
@pytest.mark.parametrize(
    "text",
    [
        "# time file\n1.5 é b.png\n2.25 c.png\n",
        "A title\r\n\r\nTime;File\r\n1,5;é b.png\r\n;\r\n2,25;c.png",
        '"1.5","é b.png"\r"2.25","c.png"\r',
        "  1.5\té b.png \n\n2.25\tc.png\n\n",
    ],
)
def test_an_index_reads_the_same_however_it_was_saved(tmp_path, encoding, text):
    files, times = read_index(make(tmp_path, {"rgb.txt": text.encode(encoding)}) / "rgb.txt", tmp_path)
    assert [file.name for file in files] == ["é b.png", "c.png"] and times == [1.5, 2.25]


@pytest.mark.parametrize(
    "text", ["name,time\na.png,1\nb.png,2", "1,a.png,seen\n2,b.png,seen", "1 a.png 1 d.png\n2 b.png 2 e.png"]
)
def test_an_index_may_have_other_columns(tmp_path, text):
    files, times = read_index(make(tmp_path, {"rgb.txt": text}) / "rgb.txt", tmp_path)
    assert [file.name for file in files] == ["a.png", "b.png"] and times == [1, 2]


@pytest.mark.parametrize("stamp", ["NaN", "n/a", "soon", "#DIV/0!", ""])
def test_a_damaged_first_row_is_not_taken_for_a_header(tmp_path, stamp):
    make(tmp_path, {"rgb.txt": f"{stamp},a.png\n2,b.png\n", "poses.txt": f"{stamp} 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n"})
    with pytest.raises(InputError, match="line 1"):
        read_index(tmp_path / "rgb.txt", tmp_path)
    with pytest.raises(InputError, match="line 1"):
        read_trajectory(tmp_path / "poses.txt")


@given(st.one_of(st.binary(max_size=60), st.text("0123456789.,;:-e[]{}# \n\tcamera&*!", max_size=40).map(str.encode)))
def test_any_bytes_are_read_or_refused_by_name(tmp_path_factory, data):
    file = make(tmp_path_factory.getbasetemp(), {"any.txt": data}) / "any.txt"
    for read in (load_rig, lambda file: read_index(file, file.parent)):
        try:
            read(file)
        except InputError as error:
            assert str(file) in str(error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CAMERA + "mout:\n  position: [0, 0, 1]\n", "did you mean mount.position"),
        (CAMERA.replace("101, ", ""), "camera.intrinsics lacks a value"),
        (CAMERA.replace("101", ".nan"), "finite"),
        (CAMERA + MOUNT.replace("1.65", "0"), "height"),
        (CAMERA + MOUNT + MOUNT, "line 8: mount is given twice"),
        (CAMERA + "  mask: gone.png\n", "gone.png"),
        (CAMERA.replace("96]", "96"), "line 4"),
        (MOUNT, "camera is missing"),
    ],
)
def test_a_wrong_rig_file_is_named_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"rig.yaml.*{cause}"):
        load_rig(make(tmp_path, {"rig.yaml": text}) / "rig.yaml")


def test_a_rig_survives_saving(tmp_path):
    extras = "  mask: m.png\n  fps: 30\ntarget: {size: [0.2, 0.1]}\nstereo: {position: [0.1, 0, 0]}\n"
    rig = load_rig(make(tmp_path, {"rig.yaml": CAMERA + extras + MOUNT, "m.png": None}) / "rig.yaml")
    save_rig(rig, tmp_path / "again.yaml")
    again = load_rig(tmp_path / "again.yaml")
    assert repr(again) == repr(rig) and rig.camera.distortion == (9e-6,)
    np.testing.assert_array_equal(again.camera.mask > 0, IMAGE > 0)


def test_kitti_raw_with_its_calibration_above_it(data, tmp_path):
    source, drive = data / "kitti_raw_0005", tmp_path / "2011_09_26_drive_0005_sync"
    drive.mkdir()
    for part in source.iterdir():
        if part.name != "rig.yaml":
            ((drive if part.is_dir() else tmp_path) / part.name).symlink_to(part)
    recording = open_recording(drive)
    np.testing.assert_allclose(
        recording.footage.timestamps, read_trajectory(source / "reference.txt").timestamps, rtol=0, atol=2e-6
    )
    np.testing.assert_allclose(recording.rig.mount.position, [1.08, -0.32, 1.65], atol=0.03)
    assert recording.rig.stereo.position[0] == pytest.approx(0.537, abs=0.001) and all(recording.footage.right)
    assert recording.motion["gyro"].read()[0, 1:] == pytest.approx([-0.0174989, 0.0213934, 0.1456303], abs=1e-6)
    assert np.linalg.norm(np.diff(recording.motion["odometry"].read()[:, 1:3], axis=0), axis=1).sum() == pytest.approx(
        44, abs=2
    )


def test_eurocs_second_camera_and_gyro(tmp_path):
    files = {"imu0/data.csv": "#timestamp [ns],wx,wy,wz,ax,ay,az\n1000000000,0.1,0.2,0.3,9,0,0\n"}
    for name, y in (("cam0", 0), ("cam1", 0.11)):
        sensor = {"resolution": [128, 96], "intrinsics": [100, 101, 64, 48], "distortion_model": "none"}
        sensor["T_BS"] = {"data": [0, -1, 0, 0, 1, 0, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]}
        files |= {
            f"{name}/sensor.yaml": yaml.safe_dump(sensor),
            f"{name}/data.csv": "1000000000,a.png",
            f"{name}/data/a.png": None,
        }
    recording = open_recording(make(tmp_path, files))
    assert recording.rig.stereo.position == pytest.approx((0.11, 0, 0)) and recording.footage.right == [
        tmp_path / "cam1/data/a.png"
    ]
    assert recording.rig.gyro_rotation_deg == pytest.approx((0, 0, -90))
    np.testing.assert_allclose(recording.motion["gyro"].read(), [[1, 0.1, 0.2, 0.3]])
