"""With a saved map there is one world, and nothing is given from a piece that is not joined to it."""

import json
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml

from ptam_robot import Slam, State, load_map
from ptam_robot.map.storage import read_map
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.simulation.recorder import write_recording
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.system.system import System
from tests.support import SMALL, assert_refused, command, frames_of, run_slam, summary_of


def later(frames, by_s):
    return [(image, time + by_s) for image, time in frames]


@pytest.fixture(scope="module")
def maps(small_room, tmp_path_factory):
    """A short drive in one room, continued by a longer one in another, which nothing joins to it."""
    folder, other = tmp_path_factory.mktemp("worlds"), Simulator("corridor", seed=3, camera=SMALL)
    home, away = frames_of(small_room, stop=90), frames_of(other, stop=260)
    first = run_slam(small_room.rig, home)
    first.slam.save_map(folder / "first.npz")
    second = run_slam(small_room.rig, away, map=load_map(folder / "first.npz"))
    second.slam.save_map(folder / "both.npz")
    assert np.bincount(second.world.segment).argmax() == 1
    return SimpleNamespace(folder=folder, other=other, home=home, away=away, first=first, second=second)


def as_released(file, out, shift_s=0.0):
    """The map as it was written before a file named its world. The second piece's stamps may be shifted."""
    arrays = dict(np.load(file))
    about = json.loads(str(arrays["about"]))
    del about["world_segment"]
    arrays["keyframe_timestamp"] += shift_s * (arrays["keyframe_segment"] > 0)
    np.savez(out, **arrays | {"about": np.array(json.dumps(about))})
    return out


def test_a_drive_that_does_not_join_gets_no_pose_and_is_kept_as_a_piece(maps):
    slam, before = maps.second.slam, maps.first.slam
    assert all(e.T_world_camera is None and e.covariance is None and e.reason for e in maps.second.estimates)
    assert set(maps.second.states) == {State.INITIALIZING} and [w.kind for w in slam.warnings] == ["map_not_found"]
    assert [len(piece.timestamps) for piece in slam.segments()] == [0, len(maps.away)]
    assert len(slam.trajectory().timestamps) == 0 and len(slam.points()) == pytest.approx(len(before.points()), 0.02)
    assert np.median(slam.points(), axis=0) == pytest.approx(np.median(before.points(), axis=0), abs=0.03)
    assert slam.floor_plan().cells.shape == pytest.approx(before.floor_plan().cells.shape, abs=3)


def test_a_robot_that_leaves_the_map_is_lost_until_it_is_back(small_room, maps):
    frames = maps.home[:20] + later(maps.away[:60], 2) + later(maps.home[10:30], 7.5)
    result = run_slam(small_room.rig, frames, map=load_map(maps.folder / "first.npz"))
    assert set(result.states[20:80]) == {State.LOST} and "map_not_found" in {w.kind for w in result.slam.warnings}
    assert len(result.slam.segments()) == 2 and {e.segment for e in result.estimates} == {0}
    np.testing.assert_allclose(result.estimates[-1].T_world_camera, small_room.T_world_camera(58), atol=0.03)


def test_a_piece_gives_poses_from_when_it_is_joined_and_they_are_in_the_maps_world(small_room, maps):
    frames = frames_of(small_room)[170:] + later(maps.home, small_room.timestamps[-1] + 0.1)
    result = run_slam(small_room.rig, frames, map=load_map(maps.folder / "first.npz"))
    truth = [
        small_room.T_world_camera(n)[:3, 3] for n in [*range(340, len(small_room.timestamps), 2), *range(0, 90, 2)]
    ]
    live = [e.T_world_camera[:3, 3] - true for e, true in zip(result.estimates, truth, strict=True) if not e.reason]
    assert 30 < len(live) < len(frames) - 30 and np.abs(live).max() < 0.1
    assert len(result.slam.segments()) == 1 and np.abs(result.trajectory.T_world_camera[:, :3, 3] - truth).max() < 0.15


def test_a_hint_brings_the_robot_from_a_piece_of_its_own_into_the_world(small_room, maps):
    frames = frames_of(small_room)[170:] + later(maps.home, small_room.timestamps[-1] + 0.1)
    with System(small_room.rig, map=read_map(maps.folder / "first.npz"), settings={"mapping.loops": False}) as system:
        assert all(system.track(*frame).T_world_camera is None for frame in frames[:-20]) and system.has_tracked
        system.hint(PoseHint(small_room.T_world_camera(50), 1.0, np.radians(45)))
        last = [system.track(*frame) for frame in frames[-20:]][-1]
    np.testing.assert_allclose(last.T_world_camera, small_room.T_world_camera(88), atol=0.03)


@pytest.mark.parametrize("shift_s", [None, 0, 86400], ids=["named", "stamps start again", "a day later"])
@pytest.mark.parametrize("localize_only", [True, False])
def test_no_run_localises_in_a_stray_piece(small_room, maps, tmp_path, shift_s, localize_only):
    file = maps.folder / "both.npz"
    saved = load_map(file if shift_s is None else as_released(file, tmp_path / "old.npz", shift_s))
    frames = maps.away[20:24] + later(maps.home[5:25], 2)
    result = run_slam(small_room.rig, frames, map=saved, localize_only=localize_only)
    assert all(estimate.T_world_camera is None for estimate in result.estimates[:4])
    np.testing.assert_allclose(result.estimates[-1].T_world_camera, small_room.T_world_camera(48), atol=0.03)


@pytest.mark.parametrize("is_old", [False, True])
def test_the_world_of_one_drive_in_pieces_is_its_trajectorys(small_room, maps, tmp_path, is_old):
    first = run_slam(small_room.rig, maps.home[:20] + later(maps.away, 2))
    first.slam.save_map(file := tmp_path / "map.npz")
    saved = load_map(as_released(file, tmp_path / "old.npz") if is_old else file)
    with Slam(small_room.rig, map=saved, localize_only=True) as slam:
        estimate = slam.track(*maps.away[-10])
    assert len(first.slam.segments()) == 2 and estimate.segment == 0
    np.testing.assert_allclose(estimate.T_world_camera, first.trajectory.T_world_camera[-10], atol=0.03)
    assert slam.points() == pytest.approx(first.slam.points())


def test_export_gives_the_world_unless_a_piece_is_asked_for(maps, tmp_path):
    def size_of(name, *options):
        done = command("export", maps.folder / name, "--out", tmp_path / "grid.yaml", "--overwrite", *options)
        assert done.returncode == 0 and ("not joined" in done.stderr) == (name == "both.npz")
        origin = yaml.safe_load((tmp_path / "grid.yaml").read_text())["origin"]
        return [*cv2.imread(str(tmp_path / "grid.pgm")).shape, *np.multiply(origin, 20)]

    assert size_of("both.npz", "--piece", 1) != pytest.approx(first := size_of("first.npz"), abs=3)
    assert size_of("both.npz") == pytest.approx(first, abs=3)
    assert_refused(command("export", maps.folder / "both.npz", "--out", tmp_path / "a.yaml", "--piece", 2), "--piece")


def test_a_runs_folder_keeps_the_piece_apart(maps, tmp_path):
    write_recording(maps.other, source := tmp_path / "source", 60, ("camera",), lambda: None)
    done = command("run", source, "--map", maps.folder / "first.npz", "--out", out := tmp_path / "run")
    summary = summary_of(out)
    assert done.returncode == 0 and (summary["segments"], summary["poses"], summary["tracked"]) == (2, 0, 0)
    assert {file.name for file in out.glob("*.txt") if file.stat().st_size} == {"trajectory_segment_1.txt"}
    assert set(read_map(out / "map.npz").world.segment) == {0, 1}
