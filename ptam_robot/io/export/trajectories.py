"""Trajectories in the text formats of the TUM, KITTI and EuRoC benchmarks."""

from collections.abc import Callable
from decimal import Decimal

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import to_tum
from ptam_robot.io.trajectory_file import trajectory_text


def kitti_text(trajectory: Trajectory) -> str:
    """Return the trajectory in KITTI's form, in which each line holds the top three rows of a pose.

    The form has no timestamps, so a frame without a pose shifts all the lines after it.
    """
    return "".join(" ".join(f"{value:.9e}" for value in T[:3].ravel()) + "\n" for T in trajectory.T_world_camera)


def euroc_text(trajectory: Trajectory) -> str:
    """Return the trajectory in EuRoC's form: nanoseconds, the position, and the quaternion with w first."""
    header = "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
    rows = zip(trajectory.timestamps, to_tum(trajectory.T_world_camera)[:, [0, 1, 2, 6, 3, 4, 5]], strict=True)
    return header + "".join(
        f"{int(Decimal(f'{t:.6f}') * 10**9)},{','.join(f'{v:.8f}' for v in pose)}\n" for t, pose in rows
    )


TRAJECTORY_FORMATS: dict[str, Callable[[Trajectory], str]] = {
    "tum": trajectory_text,
    "kitti": kitti_text,
    "euroc": euroc_text,
}
