"""Finds out before a run whether a recording's depth can be used, so that bad depth never stops a run halfway."""

import numpy as np

from ptam_robot.io.recordings.footage import LazyImage
from ptam_robot.io.recordings.recording import Recording
from ptam_robot.kernels.arrays import Array
from ptam_robot.sensors.depth_camera import MAX_DEPTH_LAG_S, DepthCamera
from ptam_robot.support.errors import InputError

# A depth camera's first images may be nearly empty, and show nothing of its unit. At most this many are tried.
_MAX_TRIED_IMAGES = 30
_MIN_KNOWN_SHARE = 0.01


def read_depth(image: LazyImage, camera: DepthCamera) -> Array | None:
    """Return a depth image, or None if it is damaged. Raises `InputError` for one that the estimator would refuse."""
    raw = image.read()
    if raw is not None:
        try:
            camera.image(raw, 0.0, None)
        except InputError as error:
            raise InputError(f"{image.name}: {error}") from None
    return raw


def depth_problem(recording: Recording) -> str:
    """Return what is wrong with the recording's depth, with the remedy. It is "" if it is usable, or there is none."""
    footage = recording.footage
    if not footage.has_depth:
        return recording.depth_notes.problem
    camera, first, tried = DepthCamera(recording.rig), None, 0
    for image in (frame.depth for frame in footage.lazy_frames() if frame.depth):
        first = first or image
        try:
            raw = read_depth(image, camera)
        except InputError as error:
            return str(error)
        tried += raw is not None
        if raw is not None and (tried == _MAX_TRIED_IMAGES or np.mean(raw > 0) >= _MIN_KNOWN_SHARE):
            break
    if first is None:
        later_s = recording.depth_notes.first_timestamp - footage.span()[0]
        return (
            f"no depth image is stamped within {1e3 * MAX_DEPTH_LAG_S:.0f} ms of an image, and the first comes "
            f"{later_s:.3f} s after the first image; set depth.time_offset_s in the rig file to how much later "
            "the depth's clock is"
        )
    return "" if tried else f"none of the depth images can be read, such as {first.name}; restore them"
