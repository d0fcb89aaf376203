"""The facade: images in, poses out."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, Self

import cv2
import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.compiled import load_kernels
from ptam_robot.errors import InputError
from ptam_robot.estimate import NO_POSES, Estimate, Trajectory
from ptam_robot.frontend import find_frontend, settings_for
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.thread_limits import single_threaded_libraries


class Slam:
    """Visual SLAM on the images of one camera. Use it as a context manager, from one thread.

    `settings` holds the keys of docs/settings.md, dotted or nested. By default the same images give the
    same result; with `realtime`, `track` never waits for the mapper and results vary a little.
    """

    def __init__(
        self, rig: Rig, mode: str = "keyframe", *, settings: Mapping[str, Any] | None = None, realtime: bool = False
    ) -> None:
        checked = settings_for(mode, settings or {})
        load_kernels()
        self._size = rig.camera.size
        self._map = Map()
        self._frontend = find_frontend(mode)(rig, checked, self._map, realtime)
        self._timestamp = -math.inf
        self._closed = False
        self._limits = ExitStack()
        self._limits.enter_context(single_threaded_libraries())

    def track(self, image: Array, timestamp: float) -> Estimate:
        """Take an 8-bit grey or BGR image and its time in seconds.

        Raises `InputError` for a frame that does not fit, after which the next frame is welcome.
        """
        if self._closed:
            raise RuntimeError("this Slam is closed; make a new one")
        grey = self._grey(image)
        if not self._timestamp < timestamp < math.inf:
            raise InputError(f"timestamp {timestamp} does not follow {self._timestamp}; give seconds that rise")
        self._timestamp = float(timestamp)
        return self._frontend.track(grey, self._timestamp)

    def trajectory(self) -> Trajectory:
        """The best poses so far, also of the frames spent initialising. Final once closed."""
        return next(iter(self.segments()), NO_POSES)

    def segments(self) -> list[Trajectory]:
        """`trajectory()`, then any pieces that could not be joined to it, each in a world frame of its own."""
        pieces, main = self._frontend.trajectories(), self._map.snapshot().main_segment
        return [pieces[segment] for segment in sorted(pieces, key=lambda segment: segment != main)]

    def points(self) -> Array:
        """The (N, 3) world positions of the map's points that have a depth."""
        return self._map.snapshot().cloud()

    @property
    def scale_source(self) -> str | None:
        """What puts the map in metres, or None while its scale is arbitrary."""
        return self._map.snapshot().scale_source

    def close(self) -> None:
        """Complete the map and stop the threads."""
        self._close(finish=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(finish=error_type is None)

    def _close(self, finish: bool) -> None:
        if not self._closed:
            self._closed = True
            with self._limits:
                self._frontend.close(finish)

    def _grey(self, image: Array) -> Array:
        if not isinstance(image, np.ndarray) or image.dtype != np.uint8:
            kind = image.dtype if isinstance(image, np.ndarray) else type(image).__name__
            raise InputError(f"the image is {kind}; give a numpy array of uint8")
        if image.ndim < 2 or image.shape[2:] not in ((), (1,), (3,), (4,)):
            raise InputError(f"the image has shape {image.shape}; give a grey or a BGR image")
        if image.shape[1::-1] != self._size:
            raise InputError(
                f"the image is {image.shape[1]}x{image.shape[0]} but the calibration is for "
                f"{self._size[0]}x{self._size[1]}; use a calibration made at this size"
            )
        if image.shape[2:] in ((3,), (4,)):
            return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
        return image.reshape(image.shape[:2])


def snapshot_of(slam: Slam) -> Snapshot:
    """The whole map, whose layout is private."""
    return slam._map.snapshot()
