"""Which kernels a run cannot need, so that its first start does not wait for them to be compiled."""

from collections.abc import Collection

from ptam_robot import floor_plan
from ptam_robot.graph import inertial
from ptam_robot.measure import floor_odometry
from ptam_robot.rig import Rig
from ptam_robot.vision import depth


def unused_modules(rig: Rig, sensors: Collection[str] | None, has_saved_map: bool) -> tuple[str, ...]:
    """Return the names of those kernels' modules and packages. `sensors` is None if any may turn up."""
    if sensors is None or has_saved_map:
        return ()
    modules = [] if "imu" in sensors else [inertial]
    if "depth" not in sensors and "stereo" not in sensors:
        modules += [depth] if rig.mount else [depth, floor_odometry, floor_plan]
    return tuple(module.__name__ for module in modules)
