"""One camera or a stereo pair, from views of a board. Every lens model goes through the same least squares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from ptam_robot.experiments.calibration.boards import Sighting, board_pose
from ptam_robot.experiments.calibration.photographs import View
from ptam_robot.experiments.evaluation.metrics import rms
from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig, Stereo
from ptam_robot.support.errors import InputError

FIRST_DISTORTION = {"radtan": (0.0,) * 4, "pinhole": (), "fisheye": (0.0,) * 4, "fov": (0.7,), "davison": (0.0,)}
_LEAST_VIEWS, _MOST_VIEWS = 3, 40
_UNSEEN_PX = 30.0  # the error of a corner that a trial lens cannot show


class LensFit(NamedTuple):
    camera: Camera
    sightings: list[Sighting]
    poses: Array
    errors: list[Array]  # for each sighting, (N, 2) pixels
    focal_sigma_px: float

    @property
    def rms_px(self) -> float:
        return rms(np.vstack(self.errors))

    def warnings(self) -> list[str]:
        pixels = np.vstack([sighting.pixels for sighting in self.sightings])
        covered = ConvexHull(pixels).volume / np.prod(self.camera.size)
        normals = Rotation.from_rotvec(self.poses[:, :3]).as_matrix()[:, :, 2]
        tilt_deg, doubt = (
            np.degrees(np.arccos(np.abs(normals @ normals.T).min().clip(0, 1))),
            self.focal_sigma_px / self.camera.intrinsics[0],
        )
        troubles = {
            f"poor coverage: the board reached {covered:.0%} of the image; show it at the edges too": covered < 0.6,
            f"poor coverage: only {len(self.poses)} views; take ten or more": len(self.poses) < 8,
            f"poor coverage: the board's tilt varies by only {tilt_deg:.0f}°; tilt it by 30° in several ways": tilt_deg
            < 20,
            f"the focal length is uncertain by {doubt:.1%}; add near and tilted views": doubt > 0.01,
            "the error is large; check that the board is flat and sharp, or try another --model": self.rms_px
            > max(1, self.camera.size[0] / 1000),
        }
        return [words for words, present in troubles.items() if present]


def fit_lens(sightings: Sequence[Sighting], size: tuple[int, int], model: str) -> LensFit:
    """Views that fit far worse than the rest, such as blurred ones, are left out."""
    chosen = [sightings[index] for index in _varied(sightings)]
    if len(chosen) < _LEAST_VIEWS:
        raise InputError(f"the board shows in only {len(chosen)} different views; give ten or more, near and tilted")
    fit = _refined(_first_guess(chosen, size, model), chosen)
    each = np.array([rms(errors) for errors in fit.errors])
    if (bad := each > max(3 * np.median(each), 0.5)).any() and (~bad).sum() >= _LEAST_VIEWS:
        fit = _refined(fit.camera, [sighting for sighting, wrong in zip(fit.sightings, bad, strict=True) if not wrong])
    if model == "radtan":  # k3 runs wild beyond the board, so it must earn its place
        fuller = _refined(Camera(model, size, fit.camera.intrinsics, (*fit.camera.distortion, 0.0)), fit.sightings)
        return fuller if fuller.rms_px < 0.9 * fit.rms_px else fit
    return fit


def fit_stereo(views: Sequence[View], left: Camera, right: Camera) -> tuple[Rig, float]:
    """The lenses stay as they are. Returns the error in pixels too."""
    seen = [(a, b, board_pose(left, a), board_pose(right, b)) for a, b in (view.sightings for view in views) if a and b]
    both = [(a, b, p, q) for a, b, p, q in seen if p is not None and q is not None]
    if len(both) < _LEAST_VIEWS:
        raise InputError(f"both cameras see the board in only {len(both)} views; give ten or more, taken in pairs")
    both = [both[index] for index in _varied([pair[0] for pair in both])]

    def errors(between: Array, poses: Array) -> list[Array]:
        return [
            np.vstack([_errors(left, a, _matrix(pose)), _errors(right, b, _matrix(between) @ _matrix(pose))])
            for (a, b, *_), pose in zip(both, poses, strict=True)
        ]

    guess = np.median([_vector(_matrix(q) @ invert(_matrix(p))) for *_, p, q in both], axis=0)
    between, poses, _ = _solve(errors, guess, np.array([pair[2] for pair in both]))
    turn, position = np.split(_vector(invert(_matrix(between))), 2)
    stereo = Stereo(right, tuple(position.tolist()), tuple(np.degrees(turn).tolist()))
    return Rig(left, stereo=stereo), rms(np.vstack(errors(between, poses)))


def _varied(sightings: Sequence[Sighting]) -> list[int]:
    """Those that differ most. A video holds the same view many times."""
    shapes = np.array(
        [[*s.pixels.mean(axis=0), *s.pixels.min(axis=0), *s.pixels.max(axis=0), *s.pixels[0]] for s in sightings]
    )
    chosen, apart = [0], np.linalg.norm(shapes - shapes[0], axis=1)
    while len(chosen) < _MOST_VIEWS and apart.max() > 3:
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, np.linalg.norm(shapes - shapes[chosen[-1]], axis=1))
    return sorted(chosen)


def _first_guess(sightings: Sequence[Sighting], size: tuple[int, int], model: str) -> Camera:
    def misfit(camera: Camera) -> float:
        poses = [board_pose(camera, sighting) for sighting in sightings]
        return sum(
            np.inf if p is None else rms(_errors(camera, s, _matrix(p))) for s, p in zip(sightings, poses, strict=True)
        )

    centre = (np.array(size) - 1) / 2
    return min(
        (Camera(model, size, (f, f, *centre), FIRST_DISTORTION[model]) for f in max(size) * np.geomspace(0.3, 4, 14)),
        key=misfit,
    )


def _refined(guess: Camera, sightings: Sequence[Sighting]) -> LensFit:
    posed = [(sighting, pose) for sighting in sightings if (pose := board_pose(guess, sighting)) is not None]
    # So that every unknown is about one; Davison's coefficient is per pixel squared.
    units = np.append(
        [guess.intrinsics[0]] * 4,
        [guess.intrinsics[0] ** -2 if guess.model == "davison" else 1] * len(guess.distortion),
    )

    def camera_of(x: Array) -> Camera:
        return Camera(guess.model, guess.size, tuple(np.abs(x * units)[:4]), tuple((x * units)[4:]))

    def errors(x: Array, poses: Array) -> list[Array]:
        camera = camera_of(x)
        return [_errors(camera, sighting, _matrix(pose)) for (sighting, _), pose in zip(posed, poses, strict=True)]

    x, poses, sigmas = _solve(
        errors, np.append(guess.intrinsics, guess.distortion) / units, np.array([pose for _, pose in posed])
    )
    return LensFit(camera_of(x), [sighting for sighting, _ in posed], poses, errors(x, poses), sigmas[0] * units[0])


def _solve(errors: Callable[[Array, Array], list[Array]], shared: Array, poses: Array) -> tuple[Array, Array, Array]:
    """The shared unknowns, each view's pose, and the shared ones' deviations."""
    count, step = len(shared), 1e-7
    view = np.repeat(np.arange(len(poses)), [own.size for own in errors(shared, poses)])

    def residuals(x: Array) -> Array:
        return np.vstack(errors(x[:count], x[count:].reshape(-1, 6))).ravel()

    def jacobian(x: Array) -> Array:
        J, base = np.zeros((len(view), len(x))), residuals(x)
        for k in range(count + 6):  # a pose moves only its own view, so all take their step at once
            nudged = x.copy()
            nudged[slice(k, k + 1) if k < count else slice(k, None, 6)] += step
            J[np.arange(len(view)), k if k < count else k + 6 * view] = (residuals(nudged) - base) / step
        return J

    fit = least_squares(
        residuals, np.append(shared, poses), jacobian, loss="soft_l1", x_scale="jac", max_nfev=80, ftol=1e-6
    )
    variances = np.linalg.pinv(fit.jac.T @ fit.jac, 1e-15, hermitian=True).diagonal() * np.mean(fit.fun**2)
    return fit.x[:count], fit.x[count:].reshape(-1, 6), np.sqrt(np.abs(variances[:count]))


def _errors(camera: Camera, sighting: Sighting, T_camera_board: Array) -> Array:
    pixels = camera.project(sighting.points @ T_camera_board[:3, :3].T + T_camera_board[:3, 3])
    return np.nan_to_num(pixels - sighting.pixels, nan=_UNSEEN_PX)


def _matrix(pose: Array) -> Array:
    return make_pose(cv2.Rodrigues(pose[:3])[0], pose[3:])


def _vector(T: Array) -> Array:
    return np.append(Rotation.from_matrix(T[:3, :3]).as_rotvec(), T[:3, 3])
