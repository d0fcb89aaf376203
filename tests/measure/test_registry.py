"""One file and one registration add a sensor, a kind of factor or a check to every mode."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ptam_robot import InputError, Slam
from ptam_robot.evaluation.metrics import score
from ptam_robot.geometry.poses import planar_pose
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.measure.registry import SOURCES, sensor_names
from ptam_robot.system.checks.base import FrameCheck
from ptam_robot.system.checks.registry import CHECKS
from ptam_robot.system.system import System
from tests.measure.gnss import ORIGIN, GnssSource
from tests.measure.rail import Rail
from tests.support import frames_of, run_slam, summary_of, true_path

MODES = ["keyframe", "filter", "hybrid"]
WITH_RAIL = """
from ptam_robot.measure.registry import SOURCES
from tests.measure.rail import RailSource
SOURCES.append(RailSource)
from ptam_robot.cli import main
main()
"""
# The rail reads long, so a path that follows it cannot have its scale from the floor.
RAIL_GAIN = 1.04


@pytest.fixture(scope="module")
def on_rail(recording, tmp_path_factory):
    folder = shutil.copytree(recording, tmp_path_factory.mktemp("rail") / "recording")
    times, poses = read_trajectory(folder / "reference.txt")
    travel = RAIL_GAIN * np.linalg.norm(poses[:, :3, 3] - poses[0, :3, 3], axis=1)
    np.savetxt(folder / "rail.csv", np.column_stack([times, travel]), "%.6f", ",", header="timestamp,position_m")
    return folder


def run_with_rail(recording, out, *options):
    """Return the summary, and the length of the last second's path over its true length."""
    arguments = [sys.executable, "-c", WITH_RAIL, "run", recording, "--out", out, *options]
    subprocess.run(arguments, cwd=Path(__file__).parents[2], check=True)
    found, truth = (read_trajectory(file) for file in (out / "trajectory.txt", recording / "reference.txt"))
    lengths = [np.linalg.norm(np.diff(path.T_world_camera[[-20, -1], :3, 3], axis=0)) for path in (found, truth)]
    return summary_of(out), lengths[0] / lengths[1]


@pytest.mark.parametrize("mode", MODES)
def test_a_registered_sensor_is_read_from_the_recording_and_moves_the_estimate(on_rail, tmp_path, mode):
    floors = {"keyframe": ["mapping"], "filter": ["filter"], "hybrid": ["mapping", "filter"]}[mode]
    options = ["--mode", mode, *(f"--set={section}.floor_scale=false" for section in floors)]
    summary, scale = run_with_rail(on_rail, tmp_path / "with", *options)
    assert summary["sensors"] == ["camera", "rail"] and scale == pytest.approx(RAIL_GAIN, abs=0.005)
    summary, scale = run_with_rail(on_rail, tmp_path / "without", *options, "--sensors", "camera")
    assert summary["sensors"] == ["camera"] and scale == pytest.approx(1, abs=0.02)


def test_a_registered_source_puts_a_map_in_metres(on_rail, tmp_path):
    options = ["--set=start.method=two_view", "--set=mapping.floor_scale=false"]
    summary, scale = run_with_rail(on_rail, tmp_path, *options)
    assert summary["scale_source"] == "rail" and scale == pytest.approx(RAIL_GAIN, abs=0.005)


@pytest.mark.parametrize("mode", ["keyframe", "hybrid"])
def test_a_registered_kind_of_factor_ties_the_map_to_fixes_in_a_frame_of_their_own(small_room, monkeypatch, mode):
    """The camera's height is given a tenth too large, and so is the path without the fixes."""
    frames, truth = frames_of(small_room, 2, 400), true_path(small_room, 400)
    rig = replace(small_room.rig, mount=replace(small_room.rig.mount, position=(0.12, 0, 0.495)))
    fixes = (planar_pose(30, -20, 0.7) @ truth.T_world_camera)[:, :3, 3]
    fixes += np.random.default_rng(0).normal(0, 0.01, fixes.shape)
    alone = run_slam(rig, frames, mode=mode)
    monkeypatch.setattr("ptam_robot.mapping.refinement.motions.SOURCES", [*SOURCES, GnssSource])
    monkeypatch.setattr("ptam_robot.measure.registry.SOURCES", [*SOURCES, GnssSource])
    with System(rig, mode) as system:
        monkeypatch.setattr(system.frontend, "sensors", sensor_names())
        for time, position in zip(truth.timestamps, fixes, strict=True):
            system.add_sample("gnss", time, *position)
        for frame in frames:
            system.track(*frame)
    assert score(truth, system.trajectory()).ate_se3 < min(0.02, 0.3 * score(truth, alone.trajectory).ate_se3)
    assert system.snapshot().vectors[ORIGIN.name][0, :2] == pytest.approx([30, -20], abs=0.05)


def test_a_sensor_is_read_between_its_samples_but_not_in_a_gap_or_far_past_its_end(room):
    rail = Rail(room.rig)
    for timestamp in (0, 0.1, 0.2, 2, 2.1):
        rail.add(timestamp, [3 * timestamp])
    assert rail.reading(0.15) == pytest.approx([0.45]) and rail.reading(2.15) == pytest.approx([6.45])
    assert [rail.reading(timestamp) for timestamp in (-1, 1, 3)] == [None] * 3


@pytest.mark.parametrize("mode", MODES)
def test_a_registered_check_may_refuse_a_frame_and_the_run_goes_on(room, drive, monkeypatch, mode):
    class RefuseBlack(FrameCheck):
        def inspect(self, timestamp, pyramid, right):
            if not pyramid.level(0).any():
                raise InputError("the image is black")

    monkeypatch.setattr("ptam_robot.system.system.CHECKS", [*CHECKS, RefuseBlack])
    image, timestamp = drive[0]
    with Slam(room.rig, mode) as slam:
        with pytest.raises(InputError, match="black"):
            slam.track(0 * image, timestamp)
        assert slam.track(image, timestamp).timestamp == timestamp
