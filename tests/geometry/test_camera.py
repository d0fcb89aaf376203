"""One suite that every lens model must pass."""

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, InputError
from tests.support import numeric_jacobian

SIZE, INTRINSICS = (640, 480), (410.0, 395.0, 322.0, 236.5)
K = np.array([[410, 0, 322], [0, 395, 236.5], [0, 0, 1]])
LENSES = [
    ("pinhole", ()),
    ("radtan", (-0.28, 0.074, 0.002, -0.001)),
    ("radtan", (0.26, -0.95, -0.005, 0.003, 1.16)),
    ("radtan", (0.5, 0.1, 0.001, 0.002, 0.01, 0.8, 0.2, 0.03)),
    ("fisheye", (-0.01, 0.04, -0.03, 0.006)),
    ("fov", (0.93,)),
    ("fov", (0.0,)),
    ("davison", (1.5e-6,)),
]
POINTS = np.random.default_rng(0).uniform([-1, -0.8, 1.5], [1, 0.8, 4], (50, 3))


@pytest.fixture(params=LENSES, ids=lambda lens: f"{lens[0]}{len(lens[1])}")
def camera(request):
    return Camera(request.param[0], SIZE, INTRINSICS, request.param[1])


def published_projection(camera, points):
    d, rays = np.array(camera.distortion), points[:, :2] / points[:, 2:]
    focal, centre = np.array(INTRINSICS[:2]), np.array(INTRINSICS[2:])
    if camera.model == "fisheye":
        return cv2.fisheye.projectPoints(points[None], np.zeros((3, 1)), np.zeros((3, 1)), K, d)[0].reshape(-1, 2)
    if camera.model == "fov":
        r = np.linalg.norm(rays, axis=1, keepdims=True)
        return centre + focal * rays * (np.arctan(2 * r * np.tan(d[0] / 2)) / d[0] / r if d[0] else 1)
    if camera.model == "davison":
        return centre + focal * rays / np.sqrt(1 + 2 * d[0] * ((focal * rays) ** 2).sum(axis=1, keepdims=True))
    return cv2.projectPoints(points, np.zeros(3), np.zeros(3), K, d if len(d) else None)[0].reshape(-1, 2)


def test_projection_is_the_published_one(camera):
    np.testing.assert_allclose(camera.project(POINTS), published_projection(camera, POINTS), atol=1e-8)


def test_every_pixel_comes_back(camera):
    pixels = np.mgrid[0:639:20j, 0:479:20j].reshape(2, -1).T
    bearings = camera.unproject(pixels)
    np.testing.assert_allclose(np.linalg.norm(bearings, axis=1), 1)
    np.testing.assert_allclose(camera.project(3 * bearings), pixels, atol=1e-6)


def test_jacobian_matches_finite_differences(camera):
    for point in [*POINTS, np.array([0, 0, 2.0])]:
        expected = numeric_jacobian(lambda p: camera.project(p)[0], point)
        np.testing.assert_allclose(camera.jacobian(point)[0], expected, atol=1e-4)


def test_points_behind_have_no_pixel(camera):
    assert np.isnan(camera.project([[0.1, 0.1, -1], [1, 0, 0]])).all()


def test_no_points_is_fine(camera):
    assert camera.project(np.empty((0, 3))).shape == (0, 2)
    assert camera.unproject(np.empty((0, 2))).shape == (0, 3)


def test_a_folding_lens_does_not_bring_outside_points_in():
    camera = Camera("radtan", SIZE, INTRINSICS, (-0.3, 0, 0, 0))
    assert 0 < published_projection(camera, np.array([[1.8, 0, 1.0]]))[0, 0] < 640
    assert np.isnan(camera.project([[1.8, 0, 1]])).all()
    assert np.isnan(camera.unproject([[2000, 236]])).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("plumb", SIZE, INTRINSICS), "unknown camera model"),
        (("pinhole", (640, 0), INTRINSICS), "size"),
        (("pinhole", SIZE, (0, 400, 320, 240)), "intrinsics"),
        (("pinhole", SIZE, (np.nan, 400, 320, 240)), "intrinsics"),
        (("pinhole", SIZE, INTRINSICS, (0.1, 0, 0, 0)), "radtan"),
        (("fisheye", SIZE, INTRINSICS, (0.1,)), "4 distortion"),
        (("pinhole", SIZE, INTRINSICS, (), np.ones((10, 20), np.uint8)), "mask is 20x10"),
    ],
)
def test_bad_calibration_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Camera(*arguments)
