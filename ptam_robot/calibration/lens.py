"""Calibrating one camera or a stereo pair from views of a board.

Every lens model goes through the same robust least squares on the corners' reprojection errors. Here a pose is six
numbers, a rotation vector and a translation, as `board_pose` gives them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from ptam_robot.calibration.boards import Detection, board_pose
from ptam_robot.calibration.photographs import View
from ptam_robot.evaluation.metrics import rms
from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig, Stereo
from ptam_robot.support.errors import InputError

# The fit of each lens model begins with these coefficients.
INITIAL_DISTORTION = {"radtan": (0.0,) * 4, "pinhole": (), "fisheye": (0.0,) * 4, "fov": (0.7,), "davison": (0.0,)}

# Fewer views of a plane determine the intrinsics too poorly, and more than the maximum cost time for little gain.
_MIN_VIEWS = 3
_MAX_VIEWS = 40
# Views whose boards lie closer than this in the image count as the same view.
_MIN_VIEW_DIFFERENCE_PX = 3
# The first guess tries focal lengths from a fisheye's to a long lens's, as ratios to the image's longer side.
_MIN_FOCAL_RATIO = 0.3
_MAX_FOCAL_RATIO = 4
_FOCAL_GUESSES = 14
# A corner that a trial lens cannot project gets this error, so that the cost stays finite and that lens is penalised.
_UNPROJECTED_ERROR_PX = 30.0
# A view is an outlier if its RMS error exceeds both this ratio to the median view's and this absolute error.
_OUTLIER_VIEW_RATIO = 3
_MIN_OUTLIER_VIEW_ERROR_PX = 0.5
# The coefficient k3 extrapolates badly beyond the board, so it is kept only if it lowers the error below this ratio.
_MAX_K3_ERROR_RATIO = 0.9
# scipy solves a sparse problem's steps iteratively. With its default accuracy, the fit stops short of the minimum.
_STEP_ACCURACY = {"atol": 1e-12, "btol": 1e-12, "maxiter": 2000}
# The solver stops after this many evaluations, or when a step lowers the cost by less than this share.
_MAX_EVALUATIONS = 80
_MIN_COST_DECREASE_SHARE = 1e-6

# The user is warned if the views fall short of these, since distortion is known only where the board has been, and
# only tilted views tell the focal length from the board's distance.
_ADVISED_COVERAGE_SHARE = 0.6
_ADVISED_VIEWS = 8
_ADVISED_TILT_DEG = 20
# The user is also warned of a poor result: a focal length with a larger sigma than this, or an RMS error above both
# limits, the second of which allows for large images.
_MAX_FOCAL_SIGMA_SHARE = 0.01
_MAX_ERROR_PX = 1
_IMAGE_WIDTH_PER_ERROR_PX = 1000


class LensFit(NamedTuple):
    """A calibrated lens, with the views that were used for it."""

    camera: Camera
    detections: list[Detection]
    poses: Array  # (V, 6) poses of the board in the camera's frame
    errors: list[Array]  # (N, 2) reprojection errors of each detection, in pixels
    focal_sigma_px: float  # the standard deviation of fx

    @property
    def rms_px(self) -> float:
        """Return the RMS reprojection error over all corners."""
        return rms(np.vstack(self.errors))

    def warnings(self) -> list[str]:
        """Return a message for each reason to distrust the calibration, with its remedy."""
        pixels = np.vstack([detection.pixels for detection in self.detections])
        covered = ConvexHull(pixels).volume / np.prod(self.camera.size)  # In two dimensions, `volume` is the area.
        normals = Rotation.from_rotvec(self.poses[:, :3]).as_matrix()[:, :, 2]
        tilt_deg = np.degrees(np.arccos(np.abs(normals @ normals.T).min().clip(0, 1)))
        focal_sigma_share = self.focal_sigma_px / self.camera.intrinsics[0]
        messages = []
        if covered < _ADVISED_COVERAGE_SHARE:
            messages.append(f"poor coverage: the board reached {covered:.0%} of the image; show it at the edges too")
        if len(self.poses) < _ADVISED_VIEWS:
            messages.append(f"poor coverage: only {len(self.poses)} views; take ten or more")
        if tilt_deg < _ADVISED_TILT_DEG:
            messages.append(
                f"poor coverage: the board's tilt varies by only {tilt_deg:.0f}°; tilt it by 30° in several ways"
            )
        if focal_sigma_share > _MAX_FOCAL_SIGMA_SHARE:
            messages.append(f"the focal length is uncertain by {focal_sigma_share:.1%}; add near and tilted views")
        if self.rms_px > max(_MAX_ERROR_PX, self.camera.size[0] / _IMAGE_WIDTH_PER_ERROR_PX):
            messages.append("the error is large; check that the board is flat and sharp, or try another --model")
        return messages


class _StereoView(NamedTuple):
    """A board that both cameras saw, with its pose in each camera's frame."""

    left: Detection
    right: Detection
    left_pose: Array
    right_pose: Array


def fit_lens(detections: Sequence[Detection], size: tuple[int, int], model: str) -> LensFit:
    """Fit a lens `model` for images of this width and height to the most varied detections.

    Views that fit far worse than the rest, such as blurred ones, are left out.
    """
    chosen = [detections[index] for index in _most_varied(detections)]
    if len(chosen) < _MIN_VIEWS:
        raise InputError(f"the board shows in only {len(chosen)} different views; give ten or more, near and tilted")
    fit = _refine(_first_guess(chosen, size, model), chosen)
    view_rms_px = np.array([rms(errors) for errors in fit.errors])
    outliers = view_rms_px > max(_OUTLIER_VIEW_RATIO * np.median(view_rms_px), _MIN_OUTLIER_VIEW_ERROR_PX)
    if outliers.any() and (~outliers).sum() >= _MIN_VIEWS:
        inliers = [detection for detection, outlier in zip(fit.detections, outliers, strict=True) if not outlier]
        fit = _refine(fit.camera, inliers)
    if model == "radtan":
        with_k3 = _refine(Camera(model, size, fit.camera.intrinsics, (*fit.camera.distortion, 0.0)), fit.detections)
        return with_k3 if with_k3.rms_px < _MAX_K3_ERROR_RATIO * fit.rms_px else fit
    return fit


def fit_stereo(views: Sequence[View], left: Camera, right: Camera) -> tuple[Rig, float]:
    """Fit the right camera's pose with both lenses held fixed. Return the stereo rig and its RMS error in pixels."""
    pairs = []
    for left_detection, right_detection in (view.detections for view in views):
        if left_detection and right_detection:
            left_pose, right_pose = board_pose(left, left_detection), board_pose(right, right_detection)
            if left_pose is not None and right_pose is not None:
                pairs.append(_StereoView(left_detection, right_detection, left_pose, right_pose))
    if len(pairs) < _MIN_VIEWS:
        raise InputError(f"both cameras see the board in only {len(pairs)} views; give ten or more, taken in pairs")
    pairs = [pairs[index] for index in _most_varied([pair.left for pair in pairs])]

    def errors(right_from_left: Array, poses: Array) -> list[Array]:
        return [
            np.vstack(
                [
                    _reprojection_errors(left, pair.left, _to_matrix(pose)),
                    _reprojection_errors(right, pair.right, _to_matrix(right_from_left) @ _to_matrix(pose)),
                ]
            )
            for pair, pose in zip(pairs, poses, strict=True)
        ]

    guesses = [_to_vector(_to_matrix(pair.right_pose) @ invert(_to_matrix(pair.left_pose))) for pair in pairs]
    right_from_left, poses, _ = _solve(errors, np.median(guesses, axis=0), np.array([pair.left_pose for pair in pairs]))
    rotation, position = np.split(_to_vector(invert(_to_matrix(right_from_left))), 2)
    stereo = Stereo(right, tuple(position.tolist()), tuple(np.degrees(rotation).tolist()))
    return Rig(left, stereo=stereo), rms(np.vstack(errors(right_from_left, poses)))


def _most_varied(detections: Sequence[Detection]) -> list[int]:
    """Choose the indices of varied detections by farthest-point sampling, since a video repeats each view many times.

    A detection is described by its corners' mean, their bounding box and the first corner.
    """
    shapes = np.array(
        [[*s.pixels.mean(axis=0), *s.pixels.min(axis=0), *s.pixels.max(axis=0), *s.pixels[0]] for s in detections]
    )
    chosen = [0]
    distances = np.linalg.norm(shapes - shapes[0], axis=1)  # from each detection to the nearest chosen one
    while len(chosen) < _MAX_VIEWS and distances.max() > _MIN_VIEW_DIFFERENCE_PX:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(shapes - shapes[chosen[-1]], axis=1))
    return sorted(chosen)


def _first_guess(detections: Sequence[Detection], size: tuple[int, int], model: str) -> Camera:
    """Return the best of a range of focal lengths, with the principal point at the image's centre."""

    def total_error(camera: Camera) -> float:
        poses = [board_pose(camera, detection) for detection in detections]
        return sum(
            np.inf if pose is None else rms(_reprojection_errors(camera, detection, _to_matrix(pose)))
            for detection, pose in zip(detections, poses, strict=True)
        )

    centre = (np.array(size) - 1) / 2
    focal_lengths = max(size) * np.geomspace(_MIN_FOCAL_RATIO, _MAX_FOCAL_RATIO, _FOCAL_GUESSES)
    return min(
        (Camera(model, size, (f, f, *centre), INITIAL_DISTORTION[model]) for f in focal_lengths), key=total_error
    )


def _refine(guess: Camera, detections: Sequence[Detection]) -> LensFit:
    """Fit the intrinsics, the distortion and the board's poses together, beginning with the lens `guess`."""
    posed = [(detection, pose) for detection in detections if (pose := board_pose(guess, detection)) is not None]
    # The unknowns are scaled to be about one. Davison's coefficient needs it too, since it is per pixel squared.
    units = np.append(
        [guess.intrinsics[0]] * 4,
        [guess.intrinsics[0] ** -2 if guess.model == "davison" else 1] * len(guess.distortion),
    )

    def camera_of(x: Array) -> Camera:
        return Camera(guess.model, guess.size, tuple(np.abs(x * units)[:4]), tuple((x * units)[4:]))

    def errors(x: Array, poses: Array) -> list[Array]:
        camera = camera_of(x)
        return [
            _reprojection_errors(camera, detection, _to_matrix(pose))
            for (detection, _), pose in zip(posed, poses, strict=True)
        ]

    x, poses, sigmas = _solve(
        errors, np.append(guess.intrinsics, guess.distortion) / units, np.array([pose for _, pose in posed])
    )
    return LensFit(camera_of(x), [detection for detection, _ in posed], poses, errors(x, poses), sigmas[0] * units[0])


def _solve(errors: Callable[[Array, Array], list[Array]], shared: Array, poses: Array) -> tuple[Array, Array, Array]:
    """Minimise `errors(shared, poses)`, which gives an array for each view, over the shared unknowns and the poses.

    Return the shared unknowns, the poses, and the standard deviations of the shared unknowns.
    """
    count = len(shared)
    # A pose affects only its own view, so one evaluation gives the differences for the same component of all the poses.
    pose_columns = block_diag(*(np.ones((view_errors.size, 6)) for view_errors in errors(shared, poses)))
    sparsity = np.hstack([np.ones((len(pose_columns), count)), pose_columns])

    def residuals(x: Array) -> Array:
        return np.vstack(errors(x[:count], x[count:].reshape(-1, 6))).ravel()

    fit = least_squares(
        residuals,
        np.append(shared, poses),
        jac_sparsity=sparsity,
        tr_options=_STEP_ACCURACY,
        loss="soft_l1",
        x_scale="jac",
        max_nfev=_MAX_EVALUATIONS,
        ftol=_MIN_COST_DECREASE_SHARE,
    )
    variances = np.linalg.pinv((fit.jac.T @ fit.jac).toarray(), 1e-15, hermitian=True).diagonal() * np.mean(fit.fun**2)
    return fit.x[:count], fit.x[count:].reshape(-1, 6), np.sqrt(np.abs(variances[:count]))


def _reprojection_errors(camera: Camera, detection: Detection, T_camera_board: Array) -> Array:
    pixels = camera.project(detection.points @ T_camera_board[:3, :3].T + T_camera_board[:3, 3])
    return np.nan_to_num(pixels - detection.pixels, nan=_UNPROJECTED_ERROR_PX)


def _to_matrix(pose: Array) -> Array:
    return make_pose(cv2.Rodrigues(pose[:3])[0], pose[3:])


def _to_vector(T: Array) -> Array:
    return np.append(Rotation.from_matrix(T[:3, :3]).as_rotvec(), T[:3, 3])
