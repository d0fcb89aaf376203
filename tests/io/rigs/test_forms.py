"""A calibration reads back equal from every supported form, and any file gives a rig or an `InputError`."""

import pickle

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ptam_robot import InputError, load_rig
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.support import limits
from tests.io.rigs import forms
from tests.io.rigs.forms import ANY_LENS, PAIRS, RADTAN_ONLY, Lens, as_json, as_yaml

FORMS = ANY_LENS | RADTAN_ONLY
LENS = Lens("radtan", (640, 480), (500.0, 501.0, 319.5, 239.5), (-0.1, 0.02, 0.001, -0.002, 0.003))
K, D = LENS.K, LENS.D


@st.composite
def lenses(draw, models=("radtan", "fisheye"), sizes=((640, 480), (1280, 720), (480, 640), (512, 512))):
    model, size = draw(st.sampled_from(models)), draw(st.sampled_from(sizes))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    intrinsics = np.r_[rng.uniform(0.4, 1.5) * size[0] * rng.uniform(0.98, 1.02, 2), rng.uniform(0.45, 0.55, 2) * size]
    distortion = rng.normal(0, [0.1, 0.05, 1e-5, 0.002, 0.02])[: 4 if model == "fisheye" else 5]
    return Lens(model, size, tuple(intrinsics.tolist()), tuple(distortion.tolist()))


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("forms") / "calibration"


def assert_same(camera, lens):
    assert (camera.model, camera.size) == (lens.model, lens.size)
    assert camera.intrinsics + camera.distortion == pytest.approx(lens.intrinsics + lens.distortion, rel=1e-12)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=8)
@given(data=st.data())
def test_a_lens_reads_back_equal(file, form, data):
    lens = data.draw(lenses() if form in ANY_LENS else lenses(["radtan"]))
    FORMS[form](file, lens)
    assert_same(load_rig(file).camera, lens)


@pytest.mark.parametrize("form", FORMS)
def test_a_form_that_leaves_nothing_open_gives_no_warning(file, caplog, form):
    FORMS[form](file, LENS)
    assert load_rig(file, LENS.size).stereo is None and not caplog.text


@pytest.mark.parametrize("form", PAIRS)
@settings(max_examples=5)
@given(*[lenses(["radtan"], [(640, 480)])] * 2, st.floats(0.03, 1))
def test_a_pair_reads_back_equal(file, form, left, right, baseline_m):
    (write, tree), R = PAIRS[form], Rotation.from_rotvec([0.01, -0.03, 0.02]).as_matrix()
    write(file, tree(left, right, R, t := np.array([-baseline_m, 0.001, 0.002])))
    rig = load_rig(file, (640, 480))
    assert_same(rig.camera, left)
    assert_same(rig.stereo.camera, right)
    assert rig.stereo.T_left_right == pytest.approx(invert(make_pose(R, t)))


def read_or_refused(file):
    try:
        assert min(load_rig(file, (640, 480)).camera.intrinsics[:2]) > 0
    except InputError as error:
        assert str(error).startswith(str(file)) and "\n" not in str(error)


@settings(max_examples=300)
@given(st.sampled_from(sorted(FORMS)), st.integers(0, 700), st.sampled_from([0, 1, 9, 10**6]), st.binary(max_size=3))
def test_any_damaged_file_is_read_or_refused_by_name(file, form, start, cut, inserted):
    FORMS[form](file, LENS)
    data = file.read_bytes()
    file.write_bytes(data[:start] + inserted + data[start + cut :])
    read_or_refused(file)


KEYS = st.sampled_from(
    [
        "K",
        "D",
        "K1",
        "K2",
        "D1",
        "D2",
        "R",
        "T",
        "fx",
        "fy",
        "cx",
        "cy",
        "k1",
        "k4",
        "width",
        "height",
        "size",
        "model",
        "camera",
        "Camera",
        "cam0",
        "left",
        "right",
        "intrinsics",
        "cols",
        "roi",
        "Camera.fx",
        "setup",
        "projection_parameters",
        "cam0_calib",
        "RadialDistortion",
        "focal",
        "center",
        "data",
        "stereo",
        "imu",
        "calibration",
        "resolution",
        "distortion_model",
        "binning_x",
        "units",
    ]
)
LEAVES = st.sampled_from([None, True, 0, -1, 500, 1e300, "", "fisheye", "1 2", [], [640, 480], K.tolist(), D.tolist()])
TREES = st.recursive(LEAVES, lambda inner: st.dictionaries(KEYS, inner, max_size=6) | st.lists(inner, max_size=2))


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(
    st.sampled_from([{}, {"K": K, "D": D}, LENS.scalars(), {"K1": K, "K2": K}]),
    st.dictionaries(KEYS, TREES, max_size=5),
)
def test_any_tree_of_keys_is_read_or_refused_by_name(file, base, tree):
    as_json(file, base | tree)
    read_or_refused(file)


@pytest.mark.parametrize(
    ("focal_px", "distortion", "model"),
    [
        (300, [[0.03], [-0.02], [0.004], [-0.001]], "fisheye"),
        (300, [0.03, -0.02, 0.04, -0.03], "fisheye"),
        (300, [[0.03, -0.02, 0.004, -0.001]], "radtan"),
        (300, [[-0.28], [0.07], [0.0002], [0.00002]], "radtan"),
        (300, [[0.03], [-0.02], [0], [0]], "radtan"),
        (600, [[0.03], [-0.02], [0.004], [-0.001]], "radtan"),
    ],
)
def test_four_unnamed_coefficients_are_said_and_a_rig_file_settles_them(tmp_path, caplog, focal_px, distortion, model):
    as_json(tmp_path / "lens.json", {"K": [focal_px, focal_px, 320, 240], "D": distortion, "width": 640, "height": 480})
    other = {"fisheye": "radtan", "radtan": "fisheye"}[model]
    assert load_rig(tmp_path / "lens.json").camera.model == model and f"camera.model: {other}" in caplog.text
    caplog.clear()
    (tmp_path / "rig.yaml").write_text(f"calibration: lens.json\ncamera: {{model: {other}}}")
    camera = load_rig(tmp_path / "rig.yaml").camera
    assert (camera.model, camera.distortion) == (other, tuple(np.ravel(distortion))) and not caplog.text


PAIR = {"K1": K, "D1": D, "K2": K, "D2": D, "R": np.eye(3)}


@pytest.mark.parametrize(
    ("tree", "words", "check"),
    [
        ({"K": K}, "no distortion coefficients", lambda rig: rig.camera.model == "pinhole"),
        ({"K": K.T, "D": D}, "transposed", lambda rig: rig.camera.intrinsics == LENS.intrinsics),
        ({"K": K + np.diag([4, 0], 1), "D": D}, "skew", lambda rig: rig.camera.intrinsics == LENS.intrinsics),
        ({"K": K / [[2], [2], [1]], "D": D}, "about 320x240", lambda rig: rig.camera.size == (640, 480)),
        ({"K": K, "D": D, "image_size": [480, 640]}, "640 wide", lambda rig: rig.camera.size == (640, 480)),
        (
            {"K": K + np.outer([0, 90, 0], [0, 0, 1]) + np.diag([40], 2), "D": D, "resolution": [480, 640]},
            "640 wide",
            lambda rig: rig.camera.size == (640, 480),
        ),
        ({"K": K, "D": D, "rms_error": 102.5}, "has failed", lambda rig: rig.camera.model == "radtan"),
        (
            {"left": {"K": 1.1 * K}, "right": {"K": 1.1 * K}, "front": {"K": K, "D": D}},
            "not left, right",
            lambda rig: rig.camera.intrinsics[0] == 500,
        ),
        ({"ir": {"K": 1.1 * K}, "rgb": {"K": K, "D": D}}, "not ir", lambda rig: rig.camera.intrinsics[0] == 500),
        ({"K": K, "D": D, "mount": {"position": [0, 0, 1]}}, "mount is not read", lambda rig: rig.mount is None),
        (PAIR, "no R and T", lambda rig: rig.stereo is None),
        (PAIR | {"T": [-6, 0, 0]}, "units: cm", lambda rig: rig.stereo is None),
        (PAIR | {"T": [-60, 0, 0]}, "millimetres", lambda rig: rig.stereo.position == (0.06, 0, 0)),
        (PAIR | {"T": [-0.0001, 0, 0]}, "another unit", lambda rig: rig.stereo),
        (PAIR | {"T": [-0.1, 0, 0], "K2": K * [[3], [3], [1]]}, "is left out", lambda rig: rig.stereo is None),
        (
            LENS._replace(model="fisheye", distortion=(0.1,) * 4).scalars(),
            "fisheye",
            lambda rig: rig.camera.model == "fisheye",
        ),
        (
            {"K": K, "D": [0, 0, 0.04, 0], "distortion_model": "plumb_bob"},
            "equidistant",
            lambda rig: rig.camera.model == "radtan",
        ),
        (
            {"camera": LENS._replace(intrinsics=(500, 500, 700, 240))._asdict()},
            "outside",
            lambda rig: rig.camera.intrinsics[2] == 700,
        ),
    ],
)
def test_what_is_assumed_or_unusual_is_said_once(file, caplog, tree, words, check):
    as_json(file, tree)
    assert check(load_rig(file, (640, 480))) and caplog.text.count(words) and len(caplog.records) == 1


@pytest.mark.parametrize(
    ("tree", "words"),
    [
        ({"rms": 0.2, "board": [9, 6]}, "lacks a camera matrix.*has only rms, board.*supported kinds.*Kalibr.*VINS"),
        ({"camera": {"focal_length": 0.004}, "laser": {"angle": 30}}, "lacks a camera matrix"),
        ({"cam_fx": 500, "cam_fy": 500, "cam_cx": 320, "cam_cy": 240, "cam_d0": -0.2}, "may be under camd0"),
        ({"K": K, "lens_kappa": D}, "may be under lenskappa"),
        ({"K": K / [[640], [480], [1]], "D": D}, "cannot be in pixels"),
        ({"K": K + np.eye(3)[::-1], "D": D}, "not of the form"),
        ({"K": K.ravel()[:8], "D": D}, "has 8 numbers"),
        ({"K": K, "D": D[:4], "xi": 1.2}, "omni is not supported"),
        ({"K": K, "D": D, "model": "double_sphere"}, "double_sphere is not supported"),
        ({"fx": 500, "cx": 320, "cy": 240}, "lacks the key fy"),
        ({"Intrinsics": {"MappingCoefficients": [1, 2, 3, 4]}}, "fisheyeParameters"),
        ({"camera": LENS.scalars(), "mount": {"position": [0, 0, 1]}}, "unknown setting camera.fx"),
        ({"camrea": LENS._asdict()}, "did you mean camera"),
    ],
)
def test_a_refusal_names_its_cause(file, tree, words):
    as_json(file, tree)
    with pytest.raises(InputError, match=words):
        load_rig(file, (640, 480))


def test_a_keys_name_may_begin_with_the_camera_or_end_with_a_unit(file, caplog):
    as_json(file, LENS.scalars("cam_"))
    assert_same(load_rig(file, LENS.size).camera, LENS)
    for unit, length in (("mm", 60), ("cm", 6), ("m", 0.06)):
        as_json(file, PAIR | {f"translation_{unit}": [-length, 0, 0]})
        assert load_rig(file, LENS.size).stereo.position == pytest.approx((0.06, 0, 0))
    assert not caplog.text


@pytest.mark.parametrize("name", ["{}x{}", "camera_{}X{}", "calib {}x{} px"])
def test_of_a_lens_for_each_size_the_images_own_is_taken(file, caplog, name):
    large = LENS._replace(size=(1280, 960), intrinsics=(1000.0, 1002.0, 639.5, 479.5))
    as_json(file, {name.format(*lens.size): {"K": lens.K, "D": D} for lens in (large, LENS)})
    for lens in (large, LENS):
        assert_same(load_rig(file, lens.size).camera, lens)
    assert not caplog.text
    assert_same(load_rig(file, (1024, 768)).camera, large)
    assert "several cameras" in caplog.text and "1024x768 will be refused" in caplog.text


def test_other_keys_are_not_taken_for_the_lenss(file, caplog):
    as_json(file, {"model": "OmniVision OV5647", "size": [9, 6], "d": 0.025, "height": 0.4, "mtx": K, "dist": D})
    assert_same(load_rig(file, LENS.size).camera, LENS)
    assert not caplog.text


def test_an_echoed_region_and_binning_are_applied(file):
    as_yaml(file, forms.camera_info(LENS) | {"binning_x": 2, "binning_y": 2, "roi": {"x_offset": 20, "width": 600}})
    camera = load_rig(file).camera
    assert (camera.size, camera.intrinsics) == ((300, 240), (250, 250.5, 149.5, 119.5))


def test_no_pickle_is_run_and_no_large_array_unpacked(file, monkeypatch):
    for write in (
        lambda: file.write_bytes(pickle.dumps({"mtx": K})),
        lambda: forms.as_npz(file, {"arr_0": {"mtx": K}}),
        lambda: file.write_text(yaml.dump({"mtx": K})),
    ):
        write()
        with pytest.raises(InputError, match="could run any code"):
            load_rig(file, LENS.size)
    forms.as_npz(file, {"K": K, "D": D, "M": np.zeros((2000, 2000))})
    assert_same(load_rig(file, LENS.size).camera, LENS)
    forms.as_mat(file, {"K": K, "D": D, "map": np.zeros((500, 500))})
    monkeypatch.setattr(limits, "MAX_MAT_MB", 1)
    with pytest.raises(InputError, match="passes the limit"):
        load_rig(file, LENS.size)


def test_vins_gives_the_pair_and_the_imu_as_kalibr_does(tmp_path):
    T_imu_left = make_pose(Rotation.from_rotvec([0.1, 0.2, 1.5]).as_matrix(), np.array([0.02, -0.06, 0.01]))
    T_imu_right = T_imu_left @ make_pose(np.eye(3), np.array([0.11, 0, 0]))
    chain = {
        f"cam{n}": forms.kalibr(LENS) | {"T_cam_imu": invert(T), "timeshift_cam_imu": 0.01}
        for n, T in enumerate((T_imu_left, T_imu_right))
    }
    poses = {"body_T_cam0": forms.matrix(T_imu_left), "body_T_cam1": forms.matrix(T_imu_right), "td": 0.01}
    fusion = {"num_of_cam": 2, "cam0_calib": "cam.yaml", "cam1_calib": "cam.yaml"} | poses
    mono = forms.camodocal(LENS) | {"extrinsicRotation": T_imu_left[:3, :3], "extrinsicTranslation": T_imu_left[:3, 3]}
    trees = {"cam": forms.camodocal(LENS), "chain": chain, "fusion": fusion, "mono": mono | {"td": 0.01}}
    for name, tree in (trees | {"unknown": mono | {"estimate_extrinsic": 2}}).items():
        as_yaml(tmp_path / f"{name}.yaml", tree)
    kalibr, fusion, mono, unknown = (load_rig(tmp_path / f"{n}.yaml") for n in ("chain", "fusion", "mono", "unknown"))
    assert fusion.stereo.position == pytest.approx((0.11, 0, 0)) and unknown.imu is None
    for imu in (fusion.imu, mono.imu):
        expected = (*kalibr.imu.rotation_deg, *kalibr.imu.position, 0.01)
        assert (*imu.rotation_deg, *imu.position, imu.time_offset_s) == pytest.approx(expected)


def test_stella_gives_a_pair_only_for_a_stereo_setup(file):
    camera = forms.stella(LENS._replace(distortion=(0,) * 5)) | {"focal_x_baseline": 50}
    as_yaml(file, {"Camera": camera | {"setup": "RGBD"}})
    assert load_rig(file).stereo is None
    rectifier = {
        f"{name}_{side}": value.ravel()
        for name, value in zip("KDR", (K, D, np.eye(3)), strict=True)
        for side in ("left", "right")
    }
    as_yaml(file, {"Camera": camera | {"setup": "stereo"}, "StereoRectifier": rectifier})
    assert_same(load_rig(file).stereo.camera, LENS)
    assert load_rig(file).stereo.position == (0.1, 0, 0)
