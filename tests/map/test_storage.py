import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ptam_robot import InputError, Slam, State, load_map
from ptam_robot.geometry.poses import invert
from ptam_robot.io.images import read_grey
from ptam_robot.map import storage
from ptam_robot.map.storage import read_map, save_map
from ptam_robot.map.tables import Snapshot
from ptam_robot.places.floor_search import FloorSearch
from ptam_robot.vision.floor_view import FloorViewer
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import SMALL, run_slam, scored

STORED = Path(__file__).parent.parent / "data"


@pytest.fixture
def file(mapped, tmp_path):
    mapped.slam.save_map(tmp_path / "map.npz")
    return tmp_path / "map.npz"


@pytest.mark.parametrize("first", [0, 60, 115])
def test_localising_from_anywhere_leaves_the_map_as_it_is(room, drive, file, first):
    result = run_slam(room.rig, drive[first : first + 15], map=load_map(file), localize_only=True)
    assert set(result.states) == {State.TRACKING} and result.slam.scale_source == "floor"
    np.testing.assert_allclose(result.trajectory.T_world_camera[0], room.T_world_camera(first), atol=0.01)
    result.slam.save_map(file.with_name("again.npz"))
    assert file.with_name("again.npz").read_bytes() == file.read_bytes()


def test_a_map_is_continued_in_its_own_world(room, mapped, file):
    saved, frames = load_map(file), [(room.image(index), index / 20) for index in range(110, 200, 2)]
    result = run_slam(room.rig, frames, map=saved)
    assert scored(room, result).coverage == 1 and len(result.world.keyframes) > len(mapped.world.keyframes) + 4
    np.testing.assert_allclose(result.trajectory.T_world_camera[-1], room.T_world_camera(198), atol=0.02)
    np.testing.assert_array_equal(saved._stored.world.cloud(), mapped.world.cloud())


def test_a_map_of_format_1_still_opens_and_localises():
    saved, (_, world, rig, _) = load_map(STORED / "map_v1.npz"), read_map(STORED / "map_v1.npz")
    with Slam(rig, map=saved, localize_only=True) as slam:
        estimate = slam.track(read_grey(STORED / "map_v1_view.png"), 0)
    np.testing.assert_allclose(estimate.T_world_camera[:3, 3], [0.295, 0, 0.45], atol=0.02)
    assert world.scale_sources == ("stereo",) and len(world.links.a) and len(world.constraints.a)
    assert sum(len(k.matches.point) + len(k.right.point) for k in world.keyframes) == world.points.views.sum()


def test_a_map_of_format_2_still_opens_with_its_refined_lens():
    saved, (_, world, rig, _) = load_map(STORED / "map_v2.npz"), read_map(STORED / "map_v2.npz")
    with Slam(rig, map=saved, localize_only=True) as slam:
        estimate = slam.track(read_grey(STORED / "map_v1_view.png"), 0)
    np.testing.assert_allclose(estimate.T_world_camera[:3, 3], [0.295, 0, 0.45], atol=0.02)
    assert world.calibrated.rig.camera.intrinsics[0] == pytest.approx(1.003 * rig.camera.intrinsics[0])


def test_a_map_of_format_3_still_opens_with_its_floor():
    saved, (_, world, rig, _) = load_map(STORED / "map_v3.npz"), read_map(STORED / "map_v3.npz")
    image = read_grey(STORED / "map_v3_view.png")
    with Slam(rig, map=saved, localize_only=True) as slam:
        estimate = slam.track(image, 0)
    view = FloorViewer().view(PyramidBuilder(rig.camera).build(image), world.calibrated.floor)
    *_, on_floor = FloorSearch(world, view.pixel_m).steps(view)
    for pose in (estimate.T_world_camera, invert(on_floor.T_camera_world)):
        np.testing.assert_allclose(pose[:3, 3], [0.274, 0, 0.45], atol=0.02)


def test_a_map_of_format_4_still_opens_with_its_depths():
    saved, (_, world, rig, _) = load_map(STORED / "map_v4.npz"), read_map(STORED / "map_v4.npz")
    with Slam(rig, map=saved, localize_only=True) as slam:
        estimate = slam.track(read_grey(STORED / "map_v4_view.png"), 0)
    np.testing.assert_allclose(estimate.T_world_camera[:3, 3], [0.12, 0, 0.45], atol=0.02)
    assert world.scale_sources == ("depth",) and all(len(keyframe.depth.point) for keyframe in world.keyframes)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("floor_keyframe", lambda ids: ids + 10**7),
        ("floor_keyframe", lambda ids: ids + 0.5),
        ("floor_pixels", lambda pixels: pixels[1:]),
        ("floor_pixels", lambda pixels: pixels[:, :50]),
        ("floor_T_camera_centre", lambda poses: poses * np.nan),
        ("floor_pixel_m", lambda sizes: 0 * sizes),
        ("floor_pixel_m", None),
        ("scan_keyframe", lambda ids: ids + 10**7),
        ("scan_ranges", lambda ranges: ranges[:, :, 1:]),
        ("scan_ranges", lambda ranges: ranges * np.nan),
        ("scan_driven", lambda places: places[1:]),
        ("scan_sigma_per_m", lambda sigmas: 0 * sigmas),
        ("scan_detection", lambda chances: chances + 1),
        ("view_metres", None),
        ("keyframe_T_keyframe_world", lambda poses: 0 * poses),
        ("about", lambda text: str(text).replace('"world_segment": 0', '"world_segment": 7')),
    ],
)
def test_a_map_with_a_damaged_floor_is_refused(file, name, spoil):
    arrays = dict(np.load(file))
    spoilt = arrays.pop(name)
    np.savez(file, **arrays, **({name: spoil(spoilt)} if spoil else {}))
    with pytest.raises(InputError, match=r"damaged|not a whole"):
        load_map(file)


def test_a_map_with_one_number_that_is_none_is_refused_wherever_that_is(file):
    arrays = dict(np.load(file))
    for name in (name for name, array in arrays.items() if array.dtype.kind == "f" and array.size):
        spoilt = arrays[name].copy()
        spoilt.flat[spoilt.size // 2] = np.nan
        np.savez(file, **arrays | {name: spoilt})
        with pytest.raises(InputError, match="damaged"):
            load_map(file)


def test_a_map_that_cannot_serve_is_named(room, file):
    with pytest.raises(InputError, match="focal length"):
        Slam(replace(room.rig, camera=SMALL), map=load_map(file))
    with pytest.raises(InputError, match="keyframe mode"):
        Slam(room.rig, "filter", map=load_map(file))


@pytest.mark.parametrize(
    "name", ["match_point", "point_anchor", "point_level", "link_a", "keyframe_segment", "point_psi"]
)
def test_a_map_whose_arrays_disagree_is_refused(file, name):
    arrays = dict(np.load(file))
    arrays[name].flat[0] = np.nan if name == "point_psi" else 10**7
    np.savez(file, **arrays)
    with pytest.raises(InputError, match="damaged"):
        load_map(file)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_kill_during_a_save_leaves_the_earlier_map(file):
    script = (
        "import os, sys; from pathlib import Path; from ptam_robot.map import storage\n"
        "_, world, rig, _ = storage.read_map(Path(sys.argv[1])); pieces = iter(range(50))\n"
        "kill = lambda: next(pieces) < 49 or os.kill(os.getpid(), 9)\n"
        "storage.save_map(Path(sys.argv[1]), world, rig, give_way=kill)"
    )
    before = file.read_bytes()
    assert subprocess.call([sys.executable, "-c", script, file]) == -signal.SIGKILL
    assert file.read_bytes() == before


def test_an_empty_map_saves_and_is_named_when_used(room, file):
    save_map(file, Snapshot(), room.rig)
    with pytest.raises(InputError, match="empty"):
        Slam(room.rig, map=load_map(file))


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_cut_map_is_named(file, share):
    data = file.read_bytes()
    file.write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError, match="not a whole"):
        load_map(file)


def test_a_newer_map_is_named(file):
    np.savez(file, format_version=storage.FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="upgrade"):
        load_map(file)


def test_a_failed_save_leaves_the_earlier_map(room, file):
    def fail():
        raise OSError("disk full")

    before = file.read_bytes()
    with pytest.raises(OSError, match="disk full"):
        save_map(file, Snapshot(), room.rig, give_way=fail)
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]
