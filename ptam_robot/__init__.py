"""Visual SLAM for a wheeled robot with a forward camera.

The names in `__all__` are the public API, and keep working in later releases. Every submodule is private.
"""

from ptam_robot.estimate import Estimate, Finding, FloorPlan, Reading, State, Trajectory
from ptam_robot.geometry.camera import Camera
from ptam_robot.io.rigs.rig_request import load_rig
from ptam_robot.live.facade import Pioneer, track_live
from ptam_robot.rig import Depth, Imu, Mount, Rig, Stereo, Target
from ptam_robot.slam import SavedMap, Slam, load_map
from ptam_robot.support.errors import InputError

__all__ = [
    "Camera",
    "Depth",
    "Estimate",
    "Finding",
    "FloorPlan",
    "Imu",
    "InputError",
    "Mount",
    "Pioneer",
    "Reading",
    "Rig",
    "SavedMap",
    "Slam",
    "State",
    "Stereo",
    "Target",
    "Trajectory",
    "load_map",
    "load_rig",
    "track_live",
]
