"""A calibration that is off is refined by the map, and a saved map keeps the result."""

from dataclasses import replace

import numpy as np
import pytest
from ptam_robot.keyframe.mapping.lens import _NearbyLenses

from ptam_robot import Camera, load_map
from ptam_robot.geometry.camera import lens_of, lens_values
from ptam_robot.geometry.lenses import convert_rays, project_rays
from tests.experiments.calibration.test_calibrate import LENSES
from tests.support import SMALL, frames_of, run_slam, scored

OFF = Camera("radtan", SMALL.size, (253.5, 253.5, 160, 119), (-0.135, 0.03, 0, 0))


@pytest.fixture(scope="module")
def frames(small_room):
    return frames_of(small_room, 2, 300)


def test_a_wrong_lens_is_found_and_serves_a_later_run(small_room, frames, tmp_path):
    rig = replace(small_room.rig, camera=OFF)
    plain, refined = run_slam(rig, frames, settings={"mapping.refine_lens": False}), run_slam(rig, frames)
    assert (
        plain.world.camera is None and scored(small_room, refined).ate_sim3 < 0.6 * scored(small_room, plain).ate_sim3
    )
    assert refined.world.camera.intrinsics[0] == pytest.approx(251, abs=0.7)
    assert refined.world.camera.distortion[0] == pytest.approx(-0.12, abs=0.004)
    refined.slam.save_map(tmp_path / "map.npz")
    again = run_slam(rig, frames[40:100], map=load_map(tmp_path / "map.npz"), localize_only=True)
    assert lens_values(again.world.camera) == lens_values(refined.world.camera)
    known = refined.trajectory.T_world_camera[np.isin(refined.trajectory.timestamps, again.trajectory.timestamps)]
    assert len(known) > 55 and np.abs(again.trajectory.T_world_camera - known).max() < 0.005
    assert run_slam(small_room.rig, frames[40:45], map=load_map(tmp_path / "map.npz")).world.former_camera is None


def test_a_right_lens_stays(small_room, frames):
    camera = run_slam(small_room.rig, frames).world.camera or SMALL
    assert camera.intrinsics == pytest.approx(SMALL.intrinsics, abs=0.5)


@pytest.mark.parametrize("old", LENSES, ids=lambda camera: camera.model)
def test_pixels_and_their_weights_stay_under_another_lens(old):
    new, rays = _NearbyLenses(old).at(np.array([3, -4])), np.random.default_rng(0).uniform(-0.3, 0.3, (50, 2))
    before, by_ray = project_rays(lens_of(old), rays)
    moved, weights = convert_rays(lens_of(old), lens_of(new), rays, by_ray)
    after, by_new_ray = project_rays(lens_of(new), moved)
    assert after == pytest.approx(before) and weights == pytest.approx(by_new_ray, abs=1e-3)
    assert new.distortion[0] != (*old.distortion, 0)[0] and 1e-3 < np.abs(moved - rays).max() < 0.03
