"""Keeps a run's map on the disk, so that neither a flat battery nor a full disk loses it."""

import shutil
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.findings import Findings
from ptam_robot.floor_plan.ranges import recalibrated
from ptam_robot.graph.freezing import frozen
from ptam_robot.map.scans import Survey
from ptam_robot.map.storage import save_map
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.spare_folders import SpareFolders
from ptam_robot.system.giving_way import GivingWay

# A map that has changed is saved again after this long, by the wall clock or by the drive's own.
_CHECKPOINT_PERIOD_S = 8.0
# A map too large for that is saved more rarely, so that saving takes only these shares of a core and of the disk.
_MAX_CPU_SHARE = 0.04
_MAX_DISK_SHARE = 0.5
# The first map is saved within this time of being built.
_POLL_PERIOD_S = 0.1
# Besides its map, a run writes logs, trajectories and pictures, and the rest of the robot needs its disk too.
_RESERVE_MB = 200


def room_needed(map_file: Path) -> int:
    """Return the bytes that must stay free: for the next checkpoint beside this one, and for the map to grow."""
    return _RESERVE_MB * 2**20 + 2 * (map_file.stat().st_size if map_file.is_file() else 0)


class MapState(NamedTuple):
    """All that a map's file holds."""

    world: Snapshot
    survey: Survey
    segment: int  # the one that is its world


class _Checkpoint:
    """Remembers what was saved, without keeping an old map in memory."""

    def __init__(self, state: MapState) -> None:
        self._world, self._survey = weakref.ref(state.world), state.survey
        self._driven_s = state.world.keyframes[-1].timestamp
        self.began_s = time.monotonic()

    def is_outdated(self, state: MapState) -> bool:
        age_s = max(time.monotonic() - self.began_s, abs(state.world.keyframes[-1].timestamp - self._driven_s))
        return age_s > _CHECKPOINT_PERIOD_S and (state.world is not self._world() or state.survey is not self._survey)


class MapKeeper:
    """Saves the map that `read` gives: on request, and from a thread of its own once `autosave` has been called."""

    def __init__(self, rig: Rig, read: Callable[[], MapState]) -> None:
        self._rig = rig
        self._read = read
        self._writing = threading.Lock()
        self.spare_folders = SpareFolders()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._problems: dict[str, str] = {}  # the details of each headline
        self.is_tracking = False
        """While this is set, saving pauses, since the two threads would take turns at Python's lock."""
        self.cpu_s = 0.0
        """The CPU time that checkpoints have taken."""

    @property
    def has_map(self) -> bool:
        """Whether the map may replace a checkpoint: it has keyframes, and would load again."""
        world = self._read().world
        return bool(world.keyframes) and bool(np.isfinite(world.T_keyframe_world).all())

    def save(self, file: Path) -> None:
        """Write the map as it is now. If it must go to a spare folder, or is not saved, an `OSError` says so."""
        with self._writing:
            self.spare_folders.save(file, "the map", partial(self._write, self._read()))

    def autosave(self, file: Path, prepare: Callable[[], None] = lambda: None) -> None:
        """Keep a recent checkpoint in this file until `stop`. `prepare` is called before each is written."""
        self._thread = threading.Thread(target=self._work, args=(file, prepare), name="autosave", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """End the checkpoints, after any that is being written."""
        self._stopping.set()
        if self._thread:
            self._thread.join()

    def report(self, findings: Findings, timestamp: float) -> None:
        """Pass on what the checkpoints have run into."""
        for headline, details in self._problems.copy().items():
            findings.report("disk", timestamp, f"{headline}: {details}")

    def _work(self, file: Path, prepare: Callable[[], None]) -> None:
        last: _Checkpoint | None = None
        self._check_room(file)
        while not self._stopping.wait(_POLL_PERIOD_S):
            if (last and not last.is_outdated(self._read())) or not self.has_map:
                continue
            last, began_s = _Checkpoint(self._read()), time.thread_time()
            try:
                prepare()
                self.save(file)
                self._check_room(file)
            except OSError as error:
                self._problems["the map cannot be saved in its place"] = f"{file}: {error.strerror}; free some space"
            cpu_s, writing_s = time.thread_time() - began_s, time.monotonic() - last.began_s
            self.cpu_s += cpu_s
            self._stopping.wait(max(cpu_s / _MAX_CPU_SHARE, writing_s / _MAX_DISK_SHARE) - writing_s)

    def _write(self, state: MapState, file: Path) -> None:
        (world, survey, segment), give_way = state, GivingWay(lambda: self.is_tracking)
        scans = []
        for scan in survey.scans:
            scans.append(recalibrated(scan, world.calibrated))
            give_way()
        survey = survey._replace(scans=tuple(filter(None, scans)))
        save_map(file, frozen(world), self._rig, survey, segment, give_way)

    def _check_room(self, file: Path) -> None:
        with suppress(OSError):
            if (free := shutil.disk_usage(file.parent).free) < (needed := room_needed(file)):
                self._problems["the disk is nearly full"] = (
                    f"{file.parent} has {free >> 20} MB left, and the map should have {needed >> 20}; free some space"
                )
