import numpy as np
import pytest

from ptam_robot import Rig
from ptam_robot.geometry.lenses import convert_rays, project_rays, unproject_pixels
from ptam_robot.geometry.poses import exp
from ptam_robot.geometry.shutter import with_motion
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.map.calibration import Calibration
from tests.calibration.test_calibrate import LENSES
from tests.support import numeric_jacobian

every_lens = pytest.mark.parametrize("camera", LENSES, ids=lambda camera: camera.model)
RAYS = np.random.default_rng(0).uniform(-0.3, 0.3, (50, 2))
RATE = np.array([0.3, -0.6, 0.2])


@every_lens
def test_each_row_sees_the_scene_as_the_camera_stood_at_its_time(camera):
    lens = with_motion(Calibration.of(Rig(camera, readout_s=0.03)).lens, RATE)
    pixels = project_rays(lens, RAYS)[0]
    inside = (np.abs(pixels / camera.size - 0.5) < 0.5).all(axis=1)
    rays, pixels = RAYS[inside], pixels[inside]
    turns = [exp(np.append(np.zeros(3), RATE * 0.03 * (v / camera.size[1] - 0.5)))[:3, :3] for v in pixels[:, 1]]
    exact, shift = (
        camera.project(np.einsum("nji,nj->ni", turns, homogeneous(rays))),
        pixels - camera.project(homogeneous(rays)),
    )
    # The model is of first order in the turn during the readout.
    assert np.abs(shift).max() > 0.5 and np.abs(exact - pixels).max() < 0.03 * np.abs(shift).max()


@every_lens
def test_a_shaken_lens_has_an_inverse_and_a_jacobian(camera):
    lens = with_motion(Calibration.of(Rig(camera, readout_s=0.03)).lens, RATE, np.linspace(-0.004, 0.005, 6))
    pixels, J = project_rays(lens, RAYS)
    assert unproject_pixels(lens, pixels) == pytest.approx(RAYS, abs=1e-8)
    numeric = numeric_jacobian(lambda ray: project_rays(lens, ray[None])[0][0], RAYS[0])
    assert J[0] == pytest.approx(numeric, abs=0.005 * camera.intrinsics[0])


@every_lens
def test_pixels_and_their_weights_stay_under_another_lens(camera):
    old = Calibration.of(Rig(camera))
    new = old.moved(np.array([0.03, 0.004, -0.002, -0.04, 0.01, 0, *np.zeros(12)]))
    before, by_ray = project_rays(old.lens, RAYS)
    moved, weights = convert_rays(old.lens, new.lens, RAYS, by_ray)
    after, by_new_ray = project_rays(new.lens, moved)
    assert after == pytest.approx(before) and weights == pytest.approx(by_new_ray, abs=1e-2)
    assert new.rig.camera.distortion[0] != (*camera.distortion, 0)[0] and 1e-3 < np.abs(moved - RAYS).max() < 0.03
