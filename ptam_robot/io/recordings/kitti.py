"""The KITTI odometry layout: `image_0/` (or the colour `image_2/`), `times.txt` and `calib.txt`."""

from pathlib import Path

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.images import list_images
from ptam_robot.io.recordings.clock import in_seconds
from ptam_robot.io.recordings.listing import Listing, without_untimed_last
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.rigs.sections import projection_centre
from ptam_robot.io.rigs.text_formats import kitti_entry, read_kitti_calibration, read_kitti_table
from ptam_robot.io.text import read_columns
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def list_kitti(folder: Path) -> Listing | None:
    """List a recording in the KITTI odometry layout, or return None if the folder has another layout."""
    for camera in (0, 2):
        if (folder / f"image_{camera}").is_dir():
            files, times = _timed(list_images(folder / f"image_{camera}"), folder / "times.txt")
            right_by_stem = {file.stem: file for file in list_images(folder / f"image_{camera + 1}")}
            right = [right_by_stem.get(file.stem) for file in files] if right_by_stem else None
            file = folder / "calib.txt"
            calibration = read_kitti_calibration(file, camera) if file.exists() else Calibration()
            calibration = (calibration if right_by_stem else calibration.without("stereo"))._replace(origin=str(file))
            return Listing("the KITTI odometry layout", files, times, calibration, right)
    return None


def read_times(file: Path) -> list[float]:
    """Return the timestamps in a `times.txt`, in seconds."""
    return in_seconds(read_columns(file, [0])[:, 0]).tolist()


def T_grey_camera(folder: Path) -> Array:
    """Return the pose of the camera in use in the axes of the left grey camera, which the ground truth describes."""
    file = folder / "calib.txt"
    if (folder / "image_0").is_dir() or not file.exists():
        return np.eye(4)
    return make_pose(np.eye(3), projection_centre(kitti_entry(read_kitti_table(file), "P2", 12, file)))


def _timed(images: list[Path], file: Path) -> tuple[list[Path], list[float] | None]:
    """Return the images with their timestamps, or with None if there is no file of times."""
    if not file.exists():
        return images, None
    times = read_times(file)
    if len(times) == len(images):
        return images, times
    images = without_untimed_last(images, file, len(times))
    # An image's name is the number of its line, so a missing image need not shift the timestamps of the rest.
    if all(image.stem.isdecimal() and int(image.stem) < len(times) for image in images):
        return images, [times[int(image.stem)] for image in images]
    raise InputError(f"{file}: {len(times)} timestamps for {len(images)} images; give one line for each image")
