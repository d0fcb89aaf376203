"""The pictures by which a user checks each kind of calibration."""

from collections.abc import Sequence

import cv2
import numpy as np
from matplotlib.figure import Figure

from ptam_robot.calibration.boards import Detection
from ptam_robot.calibration.lens import LensFit
from ptam_robot.calibration.mount import MountFit
from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount

# The undistorted view is widened by this ratio, so that it shows more of the edges, where the distortion is largest.
_ZOOM_OUT_RATIO = 1.15


def lens_picture(fits: Sequence[LensFit], images: Sequence[Array]) -> Figure:
    """Draw, for each camera, every corner coloured by its reprojection error, and its example image undistorted."""
    figure = Figure(figsize=(13, 5 * len(fits)), layout="constrained")
    panels = figure.subplots(len(fits), 2, squeeze=False)
    for fit, image, (coverage, undistorted) in zip(fits, images, panels, strict=True):
        pixels = np.vstack([detection.pixels for detection in fit.detections])
        errors = np.linalg.norm(np.vstack(fit.errors), axis=1)
        coverage.imshow(image, cmap="gray", alpha=0.3)
        dots = coverage.scatter(*pixels.T, c=errors, s=9, vmin=0, vmax=max(1, 2 * fit.rms_px))
        figure.colorbar(dots, label="error, pixels")
        coverage.set_title(f"All corners should fill the image: {fit.rms_px:.2f} pixels RMS")
        undistorted.imshow(_undistorted(image, fit.camera), cmap="gray")
        undistorted.set_title("Without distortion: straight edges should be straight")
    return figure


def _undistorted(image: Array, camera: Camera) -> Array:
    """Return the image as a pinhole camera with a slightly wider view would see it."""
    fx, fy, cx, cy = camera.intrinsics
    v, u = np.mgrid[: image.shape[0], : image.shape[1]]
    rays = np.stack([_ZOOM_OUT_RATIO * (u - cx) / fx, _ZOOM_OUT_RATIO * (v - cy) / fy, np.ones(u.shape)], axis=-1)
    source = np.nan_to_num(camera.project(rays), nan=-1).reshape(*u.shape, 2).astype(np.float32)
    return cv2.remap(image, source[..., 0], source[..., 1], cv2.INTER_LINEAR)


def floor_picture(image: Array, detection: Detection, camera: Camera, mount: Mount) -> Figure:
    """Draw a grid on the floor that the mount implies, over the image and the board's corners."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplots()
    step_m = float(f"{mount.position[2] / 2:.1g}")  # half the camera's height, to one significant digit
    T_camera_robot = invert(mount.T_robot_camera)
    axes.imshow(image, cmap="gray")
    along = step_m * np.linspace(-20, 20, 800)
    for across in step_m * np.arange(-20, 21):
        for x, y in ((along, 0 * along + across), (0 * along + across, along)):
            points = np.column_stack([x, y, 0 * x]) @ T_camera_robot[:3, :3].T + T_camera_robot[:3, 3]
            axes.plot(*camera.project(points).T, color="cyan", linewidth=0.6)
    axes.plot(*detection.pixels.T, "r+")
    axes.set(xlim=(0, image.shape[1]), ylim=(image.shape[0], 0), title=f"A grid of {step_m} m should lie on the floor")
    return figure


def mount_picture(fit: MountFit) -> Figure:
    """Draw the speed and the turn rate by the camera and by the wheels, and a histogram of the points' heights."""
    assert fit.rig.mount is not None
    figure = Figure(figsize=(11, 9), layout="constrained")
    time, *rates = fit.motion.rates.T
    speed, turn, floor = figure.subplots(3)
    for axes, (by_camera, by_wheels), label in (
        (speed, rates[::2], "speed, m/s"),
        (turn, np.degrees(rates[1::2]), "turn rate, °/s"),
    ):
        axes.plot(time - time[0], by_wheels, color="0.75", linewidth=4, label="wheels")
        axes.plot(time - time[0], by_camera, color="crimson", label="camera, through the mount")
        axes.set(xlabel="time, s", ylabel=label)
    speed.set_title("The two should agree")
    speed.legend()
    floor.hist(fit.heights, 100, (-fit.rig.mount.position[2], fit.rig.mount.position[2]))
    floor.set(xlabel="height of the map's points, m", title="The floor should be a peak at zero")
    return figure
