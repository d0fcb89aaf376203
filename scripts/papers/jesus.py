"""Jesus and Ventura 2012, Figs. 7 to 10: time against the bound, odometry alone, and the kinds of observation."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from ptam_robot import Camera, Estimate, Trajectory
from ptam_robot.evaluation.metrics import score
from ptam_robot.findings import Findings
from ptam_robot.measure.odometer import Odometer
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.wheels import Wheels
from ptam_robot.simulation.drive import Leg, spin, straight
from ptam_robot.simulation.scenes import Scene, furnished
from ptam_robot.simulation.simulator import Simulator
from scripts.papers.drives import RenderedDrive, plain
from scripts.tables import Table, show

CAMERA = Camera("pinhole", (320, 240), (250, 250, 159.5, 119.5))
BOUNDS = (15, 30, 60, 120, 240)
WHEELED = ("mount", "odometry", "gyro")
KINDS = {
    "mono": ({}, WHEELED),
    "stereo": ({"filter.stereo_only": True}, (*WHEELED, "stereo")),
    "both": ({}, (*WHEELED, "stereo")),
}


def square() -> Scene:
    """The paper's dataset A is three metres a side."""
    boxes, stop = furnished(np.random.default_rng(0), (-2.5, -2.5, 5.5, 5.5), 0.6), Leg(0.5, 0, 0)
    return Scene(np.array(boxes), [straight(3), stop, spin(90), stop] * 4)


def tracked(
    drive: RenderedDrive, settings: dict[str, Any], sensors: tuple[str, ...]
) -> tuple[Trajectory, list[Estimate]]:
    estimates: list[Estimate] = []
    settings = {**settings, "filter.floor_scale": False}  # the paper has no floor, and stairs are none
    slam = drive.track("filter", settings, sensors, lambda _, estimate: estimates.append(estimate))
    return slam.trajectory(), [estimate for estimate in estimates if estimate.covariance is not None]


def dead_reckoning(drive: RenderedDrive) -> Trajectory:
    """Speed from the wheels and rotation from the gyro, as in the paper."""
    simulator = drive.simulator
    odometer = Odometer(Wheels(simulator.rig), Gyro(simulator.rig), simulator.rig, Findings())
    for stream, samples in ((odometer.wheels, simulator.odometry()), (odometer.gyro, simulator.gyro())):
        for time, *values in samples:
            stream.sensor.add(time, tuple(values))
    poses = np.array([odometer.advance(time).T_start_robot for time in simulator.timestamps])
    return Trajectory(simulator.timestamps, poses @ simulator.rig.mount.T_robot_camera)


def errors(drive: RenderedDrive, path: Trajectory) -> list[float]:
    result, end = score(drive.truth, path), path.T_world_camera[-1] - drive.truth.T_world_camera[-1]
    return [result.coverage, result.ate_se3, float(np.linalg.norm(end[:3, 3]))]


def _drive(name: str) -> RenderedDrive:
    scene = {"square": square(), "plain square": plain(square()), "climb": "stairs"}[name]
    return RenderedDrive(Simulator(scene, 0, stereo=True, camera=CAMERA))


def time_by_bound() -> Table:
    rows = []
    for name in ("square", "climb"):
        drive = _drive(name)
        runs = (tracked(drive, {"filter.max_landmarks": bound}, KINDS["both"][1])[1] for bound in BOUNDS)
        rows.append([name, *(float(np.mean([estimate.track_ms for estimate in run])) for run in runs)])
    return Table(["Mean ms a frame", *(f"{bound} landmarks" for bound in BOUNDS)], rows)


def observations() -> Table:
    with ProcessPoolExecutor() as pool:
        rows = [row for own in pool.map(_observation_rows, ("square", "plain square", "climb")) for row in own]
    header = ["Drive", "Observations", "Coverage", "ate_se3, m", "Error at the end, m", "Mean trace of position, mm²"]
    return Table(header, rows)


def _observation_rows(name: str) -> list[list[Any]]:
    drive = _drive(name)
    rows = [[name, "odometry alone", *errors(drive, dead_reckoning(drive)), ""]]
    for kind, (settings, sensors) in KINDS.items():
        path, estimates = tracked(drive, settings, sensors)
        trace = 1e6 * np.mean([np.trace(estimate.covariance[:3, :3]) for estimate in estimates])
        rows.append([name, kind, *errors(drive, path), round(trace)])
    return rows


if __name__ == "__main__":
    show([time_by_bound(), observations()])
