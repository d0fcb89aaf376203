"""Simulated drives, rendered once and then tracked under several settings."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ptam_robot import Estimate, Slam, Trajectory
from ptam_robot.pipeline.feed import Samples
from ptam_robot.simulation.simulator import Simulator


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
        watch: Callable[[Slam, Estimate], None] = lambda *_: None,
    ) -> Slam:
        """`sensors` are those beside the left camera. Without `mount` among them, the rig has none."""
        simulator, rig = self.simulator, self.simulator.rig
        rig = replace(rig, **{part: None for part in ("stereo", "mount") if part not in sensors})
        with Slam(rig, mode, settings=settings) as slam:
            feeds = [("odometry", simulator.odometry, slam.add_odometry), ("gyro", simulator.gyro, slam.add_gyro)]
            samples = [Samples(read(), take, ahead=True) for name, read, take in feeds if name in sensors]
            for timestamp, images in zip(simulator.timestamps, self._images, strict=True):
                for sensor in samples:
                    sensor.deliver(timestamp)
                watch(slam, slam.track(images[0], timestamp, images[1] if rig.stereo else None))
        return slam
