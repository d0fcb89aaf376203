"""What saving a large map costs, and what it does to the frames that are tracked meanwhile."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from ptam_robot import Slam, load_map
from ptam_robot.geometry.poses import planar_pose
from ptam_robot.map.storage import StoredMap, read_map, save_map
from ptam_robot.map.tables import joined
from ptam_robot.simulation.simulator import Simulator
from scripts.tables import Table

COPIES = (1, 10, 60)
PAUSE_S = 0.7


def checkpoints() -> Table:
    simulator, rows = Simulator("room"), []
    frames = [(simulator.image(frame), time_s) for frame, time_s in enumerate(simulator.timestamps)]
    with tempfile.TemporaryDirectory() as name:
        with Slam(simulator.rig, autosave=(file := Path(name, "room.npz"))) as slam:
            for frame in frames:
                slam.track(*frame)
        for copies in COPIES:
            _save_copies(read_map(file), copies, site := Path(name, "site.npz"))
            with Slam(simulator.rig, realtime=True, map=load_map(site), localize_only=True) as slam:
                rows.append([site.stat().st_size >> 20, *_tracked_while_saving(slam, frames, site)])
    delays = ("Frame to pose, ms: median, 99th", "The same while saving")
    return Table(["Map, MB", "CPU a save, s", "Time a save, s", *delays], rows)


def _save_copies(stored: StoredMap, copies: int, file: Path) -> None:
    """Save a map of many such rooms in a row. Only the first keeps its thumbnails, so that the robot is found there."""
    _, world, rig, survey = stored
    keyframes, points, links, constraints, scans = [], [], [], [], []
    for copy in range(copies):
        k, p = copy * len(world.keyframes), copy * len(world.points.anchor)
        for keyframe in world.keyframes:
            matches = keyframe.matches._replace(point=keyframe.matches.point + p)
            keyframes.append(keyframe._replace(matches=matches, thumbnail=keyframe.thumbnail * (copy == 0)))
        points.append(world.points._replace(anchor=world.points.anchor + k))
        for tables, table in ((links, world.links), (constraints, world.constraints)):
            tables.append(table._replace(a=table.a + k, b=table.b + k))
        scans += [scan._replace(pose=scan.pose._replace(keyframe=scan.pose.keyframe + k)) for scan in survey.scans]
    site = replace(
        world,
        keyframes=tuple(keyframes),
        T_keyframe_world=np.vstack([world.T_keyframe_world @ planar_pose(30 * copy, 0, 0) for copy in range(copies)]),
        points=joined(points),
        links=joined(links),
        constraints=joined(constraints),
        **{name: np.tile(getattr(world, name), copies) for name in ("local_scale", "segment", "scale_sigma")},
    )
    save_map(file, site, rig, survey._replace(scans=tuple(scans)))


def _tracked_while_saving(slam: Slam, frames: list[tuple[np.ndarray, float]], file: Path) -> list[str]:
    """Track at the camera's rate while another thread saves again and again, far more often than a run would."""
    began_s, tracked = time.monotonic(), []

    def keep_saving() -> np.ndarray:
        saves = []
        while time.monotonic() < began_s + frames[-1][1]:
            time.sleep(PAUSE_S if not saves else min(saves[-1][1] - saves[-1][0], PAUSE_S))
            start_s, cpu_s = time.monotonic(), time.thread_time()
            slam.save_map(file)
            saves.append((start_s, time.monotonic(), time.thread_time() - cpu_s))
        return np.array(saves).T

    with ThreadPoolExecutor() as threads:
        saving = threads.submit(keep_saving)
        for image, time_s in frames:
            time.sleep(max(began_s + time_s - time.monotonic(), 0))
            if slam.track(image, time_s).state == "tracking" and time_s > PAUSE_S:
                tracked.append((began_s + time_s, time.monotonic()))
        start_s, end_s, cpu_s = saving.result()
    due_s, done_s = np.array(tracked).T
    overlaps = ((due_s[:, None] < end_s) & (done_s[:, None] > start_s)).any(axis=1)
    delays = (np.percentile(1e3 * (done_s - due_s)[chosen], [50, 99]) for chosen in (~overlaps, overlaps))
    costs = (f"{np.median(values):.2f}" for values in (cpu_s, end_s - start_s))
    return [*costs, *(f"{median:.1f}, {p99:.1f}" for median, p99 in delays)]
