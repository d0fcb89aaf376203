"""A picture to check each calibration by."""

from collections.abc import Sequence

import cv2
import numpy as np
from matplotlib.figure import Figure

from ptam_robot.experiments.calibration.boards import Sighting
from ptam_robot.experiments.calibration.lens import LensFit
from ptam_robot.experiments.calibration.mount import MountFit
from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount


def lens_picture(fits: Sequence[LensFit], images: Sequence[Array]) -> Figure:
    figure = Figure(figsize=(13, 5 * len(fits)), layout="constrained")
    for fit, image, (covered, straight) in zip(fits, images, figure.subplots(len(fits), 2, squeeze=False), strict=True):
        pixels, errors = np.vstack([s.pixels for s in fit.sightings]), np.linalg.norm(np.vstack(fit.errors), axis=1)
        covered.imshow(image, cmap="gray", alpha=0.3)
        figure.colorbar(
            covered.scatter(*pixels.T, c=errors, s=9, vmin=0, vmax=max(1, 2 * fit.rms_px)), label="error, pixels"
        )
        covered.set_title(f"All corners should fill the image: {fit.rms_px:.2f} pixels RMS")
        straight.imshow(_undistorted(image, fit.camera), cmap="gray")
        straight.set_title("Without distortion: straight edges should be straight")
    return figure


def _undistorted(image: Array, camera: Camera) -> Array:
    (fx, fy, cx, cy), (v, u) = camera.intrinsics, np.mgrid[: image.shape[0], : image.shape[1]]
    rays = np.stack([1.15 * (u - cx) / fx, 1.15 * (v - cy) / fy, np.ones(u.shape)], axis=-1)
    source = np.nan_to_num(camera.project(rays), nan=-1).reshape(*u.shape, 2).astype(np.float32)
    return cv2.remap(image, source[..., 0], source[..., 1], cv2.INTER_LINEAR)


def floor_picture(image: Array, sighting: Sighting, camera: Camera, mount: Mount) -> Figure:
    figure, step_m = Figure(figsize=(10, 7.5), layout="constrained"), float(f"{mount.position[2] / 2:.1g}")
    axes, T = figure.subplots(), invert(mount.T_robot_camera)
    axes.imshow(image, cmap="gray")
    along = step_m * np.linspace(-20, 20, 800)
    for across in step_m * np.arange(-20, 21):
        for x, y in ((along, 0 * along + across), (0 * along + across, along)):
            axes.plot(
                *camera.project(np.column_stack([x, y, 0 * x]) @ T[:3, :3].T + T[:3, 3]).T, color="cyan", linewidth=0.6
            )
    axes.plot(*sighting.pixels.T, "r+")
    axes.set(xlim=(0, image.shape[1]), ylim=(image.shape[0], 0), title=f"A grid of {step_m} m should lie on the floor")
    return figure


def mount_picture(fit: MountFit) -> Figure:
    assert fit.rig.mount is not None
    figure, (time, *rates) = Figure(figsize=(11, 9), layout="constrained"), fit.motion.rates.T
    speed, turn, floor = figure.subplots(3)
    for axes, (seen, sensed), label in (
        (speed, rates[::2], "speed, m/s"),
        (turn, np.degrees(rates[1::2]), "turn rate, °/s"),
    ):
        axes.plot(time - time[0], sensed, color="0.75", linewidth=4, label="wheels")
        axes.plot(time - time[0], seen, color="crimson", label="camera, through the mount")
        axes.set(xlabel="time, s", ylabel=label)
    speed.set_title("The two should agree")
    speed.legend()
    floor.hist(fit.heights, 100, (-fit.rig.mount.position[2], fit.rig.mount.position[2]))
    floor.set(xlabel="height of the map's points, m", title="The floor should be a peak at zero")
    return figure
