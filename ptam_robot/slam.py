"""The public facade, which takes images and gives poses. `system.system` does the work."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from typing_extensions import Self

from ptam_robot.estimate import Estimate, Finding, FloorPlan, Trajectory
from ptam_robot.floor_plan.plan import RESOLUTION_M
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import StoredMap, read_map
from ptam_robot.rig import Rig
from ptam_robot.support.fixed_arguments import FixedArguments
from ptam_robot.system.autosave import autosaving
from ptam_robot.system.system import System


class SavedMap:
    """A map that `load_map` has read, to give to `Slam`. Its contents are private."""

    def __init__(self, stored: StoredMap) -> None:
        self._stored = stored


def load_map(file: str | os.PathLike[str]) -> SavedMap:
    """Read a map.npz. Raises `InputError` if it is missing, damaged or from a newer release."""
    return SavedMap(read_map(Path(file)))


class Slam(FixedArguments):
    """Visual SLAM for one robot. Use it as a context manager, from one thread.

    `settings` holds the keys of docs/settings.md, dotted or nested. By default the same input gives the same
    result; with `realtime`, `track` never waits for the mapper and results vary a little. A `map` from `load_map`
    is continued, or with `localize_only` left as it is. `autosave` names a file that is kept up to date with the map.
    The attribute `rig` is the rig that was given.
    """

    rig: Rig

    def __init__(
        self,
        rig: Rig,
        mode: str = "keyframe",
        *,
        settings: Mapping[str, Any] | None = None,
        realtime: bool = False,
        map: SavedMap | None = None,
        localize_only: bool = False,
        autosave: str | os.PathLike[str] | None = None,
    ) -> None:
        stored = None if map is None else map._stored
        vars(self)["rig"] = rig
        self._system = System(rig, mode, settings=settings, realtime=realtime, map=stored, localize_only=localize_only)
        self._autosave = ExitStack()
        if autosave is not None:
            with ExitStack() as on_failure:
                on_failure.push(self._system)
                self._autosave.enter_context(
                    autosaving(self._system.keeper, Path(autosave).absolute(), stored and stored.file, localize_only)
                )
                on_failure.pop_all()

    def track(
        self,
        image: Array,
        timestamp: float,
        right: Array | None = None,
        *,
        depth: Array | None = None,
        depth_timestamp: float | None = None,
    ) -> Estimate:
        """Take an 8-bit grey or BGR image, its time in seconds, and the stereo rig's right image if there is one.

        `depth` is a 16-bit or float image as the rig's `Depth` describes it, for any of the frames. Give its
        `depth_timestamp` if it was not taken with the image.

        Raises `InputError` for a frame that does not fit, after which the next frame is welcome.
        """
        return self._system.track(image, timestamp, right, depth, depth_timestamp)

    def add_odometry(self, timestamp: float, x: float, y: float, yaw: float) -> None:
        """Take the wheels' pose in metres and radians, at any rate. Give samples before the image that follows them."""
        self._system.add_sample("odometry", timestamp, x, y, yaw)

    def add_gyro(self, timestamp: float, wx: float, wy: float, wz: float) -> None:
        """Take the turn rates in rad/s, at any rate, about the gyro's axes if the rig has them and else the robot's."""
        self._system.add_sample("gyro", timestamp, wx, wy, wz)

    def add_imu(self, timestamp: float, wx: float, wy: float, wz: float, ax: float, ay: float, az: float) -> None:
        """Take turn rates in rad/s and accelerations in m/s², gravity included, in the axes of the rig's `Imu`."""
        self._system.add_sample("imu", timestamp, wx, wy, wz, ax, ay, az)

    def trajectory(self) -> Trajectory:
        """Return the best poses so far, also of the frames spent initialising. They are final after `close`."""
        return self._system.trajectory()

    def segments(self) -> list[Trajectory]:
        """Return `trajectory()`, then any pieces that could not be joined to it, each in a world frame of its own."""
        return self._system.segments()

    def points(self) -> Array:
        """Return the (N, 3) positions, in the trajectory's world, of the map's points that have a depth."""
        return self._system.points()

    def floor_plan(
        self, *, resolution_m: float = RESOLUTION_M, robot_height_m: float | None = None
    ) -> FloorPlan | None:
        """Draw the floor plan so far, in the trajectory's world. It is None without metres and a mount.

        What is higher than `robot_height_m`, by default twice the camera's height, is no obstacle. Drawing takes
        longer than tracking a frame, and grows with the area.
        """
        return self._system.floor_plan(resolution_m, robot_height_m)

    @property
    def scale_source(self) -> str | None:
        """What puts the trajectory in metres, or None while its scale is arbitrary."""
        return self._system.scale_source

    @property
    def scale_sigma(self) -> float | None:
        """The deviation of the trajectory's scale, as a share of it, or None while it is not in metres."""
        return self._system.scale_sigma

    @property
    def warnings(self) -> tuple[Finding, ...]:
        """All the warnings so far, each with its latest figures. A clean run has none."""
        return self._system.findings.all

    def refined_rig(self) -> Rig:
        """Return the rig as the run has estimated it so far, with any mask that it has found."""
        return self._system.refined_rig()

    def save_map(self, file: str | os.PathLike[str]) -> None:
        """Write the map as it is now. A file that is there stays whole until the new one is.

        If that fails, the map goes to a spare folder, which the `OSError` names.
        """
        self._system.keeper.save(Path(file))

    def close(self) -> None:
        """Complete the map and stop the threads."""
        with self._autosave:
            self._system.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._autosave:
            self._system.close(finish=error_type is None)
