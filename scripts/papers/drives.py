"""Simulated drives, rendered once and then tracked under several settings."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ptam_robot import Estimate, Trajectory
from ptam_robot.io.pipeline.feed import InputFrame, SampleQueue, track_frame
from ptam_robot.simulation.scenes import Scene, office
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.system.system import System


def plain(scene: Scene) -> Scene:
    """Give a scene the office's painted walls and its faint floor, so that only the furniture has corners.

    The office's gloss is left out. The papers' methods would take their scale from the reflections, and that error
    would hide all others.
    """
    return scene._replace(contrasts=office(np.random.default_rng(0)).contrasts)


LOOKS: dict[str, Callable[[Scene], Scene]] = {"textured": lambda scene: scene, "plain": plain}


class RenderedDrive:
    def __init__(self, simulator: Simulator) -> None:
        frames, sides = range(len(simulator.timestamps)), (False, True) if simulator.rig.stereo else (False,)
        self.simulator = simulator
        self.truth = Trajectory(simulator.timestamps, np.array([simulator.T_world_camera(frame) for frame in frames]))
        self._images = [[simulator.image(frame, right) for right in sides] for frame in frames]

    def track(
        self,
        mode: str,
        settings: dict[str, Any],
        sensors: Collection[str] = (),
        watch: Callable[[System, Estimate], None] = lambda *_: None,
    ) -> System:
        """`sensors` are those beside the left camera. Without `mount` among them, the rig has none."""
        simulator, rig = self.simulator, self.simulator.rig
        rig = replace(rig, **{part: None for part in ("stereo", "mount") if part not in sensors})
        with System(rig, mode, settings=settings) as system:
            readers = {"odometry": simulator.odometry, "gyro": simulator.gyro}
            samples = SampleQueue({name: read() for name, read in readers.items() if name in sensors}, ahead=True)
            for time, (left, *right) in zip(simulator.timestamps, self._images, strict=True):
                frame = InputFrame("simulator", left, time, right[0] if rig.stereo else None, samples.until(time))
                watch(system, *track_frame(system, frame._replace(steady_s=frame.timestamp)))
        return system
