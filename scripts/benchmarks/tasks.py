"""The list of tasks. Each gives the tables whose blocks in the docs bear its name."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from scripts import filter_study
from scripts.benchmarks import (
    accuracy,
    calibrations,
    checkpoints,
    comparisons,
    consistency,
    faults,
    long_runs,
    plans,
    robustness,
    speed,
    stages,
)
from scripts.papers import bergasa, jesus, jia, munguia
from scripts.planar_study import study
from scripts.tables import Table


class Options(NamedTuple):
    data: Path  # the folder of recordings
    pictures: Path  # where pictures are saved
    peer: str  # the command that runs ORB-SLAM3
    repeats: int
    building: Path  # where the simulated hour is kept


Task = Callable[[Options], Iterable[Table]]

# A replay repeats exactly, so these give the same figures whatever else the machine is doing.
REPLAYS: dict[str, Task] = {
    "accuracy": lambda o: [accuracy.accuracy(o.data, accuracy.KEYFRAME_CASES)],
    "scenes": lambda o: [accuracy.scenes()],
    "faults": lambda o: [faults.faults(o.data / "turtlebot_square")],
    "robustness": lambda o: [robustness.robustness(o.data)],
    "variants": lambda o: [accuracy.variants(o.data, ["kitti_00", "kitti_09", "euroc_mh01"], accuracy.VARIANTS)],
    "filter": lambda o: [accuracy.accuracy(o.data, accuracy.FILTER_CASES)],
    "filter-variants": lambda o: [
        accuracy.variants(o.data, ["monoslam_desk", "kitti_00"], accuracy.FILTER_VARIANTS, *accuracy.FILTER)
    ],
    "nees": lambda o: [consistency.consistency()],
    "plans": lambda o: [plans.plans(o.pictures)],
    "calibrations": lambda o: [calibrations.calibrations(o.data)],
    "modes": lambda o: [comparisons.modes(o.data, o.pictures)],
    "jia": lambda o: jia.tables(),
    "initializations": lambda o: [comparisons.initializations(o.data)],
    "munguia": lambda o: [munguia.table()],
    "planar": lambda o: [study.study(o.pictures)],
    "jesus": lambda o: [jesus.observations()],
    "bergasa": lambda o: bergasa.tables(),
}
TIMED: dict[str, Task] = {
    "speed": lambda o: [speed.speed(o.data, o.peer, o.repeats)],
    "trouble": lambda o: [speed.trouble(o.data, o.peer, o.repeats)],
    "start-up": lambda o: [speed.start_up(o.data / "turtlebot_square", o.repeats)],
    "stages": lambda o: [stages.stages([o.data / name for name in ("turtlebot_square", "euroc_mh01", "kitti_00")])],
    "filter-time": lambda o: [filter_study.timing()],
    "bound": lambda o: [jesus.time_by_bound()],
    "checkpoints": lambda o: [checkpoints.checkpoints()],
    "hour": lambda o: long_runs.hour(o.building),
    "hour-real-time": lambda o: [long_runs.hour_in_real_time(o.building)],
    "live": lambda o: [long_runs.live()],
    "live-overload": lambda o: [long_runs.live_overload(o.building)],
}
TASKS = REPLAYS | TIMED
GROUPS = {"all": list(TASKS), "replays": list(REPLAYS), "performance": list(TIMED)}
NEED_PEER = ("speed", "trouble")
