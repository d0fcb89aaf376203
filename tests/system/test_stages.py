"""The front ends pass through their stages as the tables say."""

from itertools import groupby

import pytest

from ptam_robot import State
from ptam_robot.keyframe.mapping import mapper
from ptam_robot.system.state_machine import StateMachine
from tests.support import run_slam


@pytest.fixture
def visited(monkeypatch):
    """Return a function that gives the names of the stages passed so far, without repeats."""
    stages, handle = [], StateMachine.handle

    def watched(machine, event):
        stages.append(machine.stage.name)
        handle(machine, event)
        stages.append(machine.stage.name)

    monkeypatch.setattr(StateMachine, "handle", watched)
    return lambda: " ".join(name for name, _ in groupby(stages))


def darkened(drive, frames):
    return [(image * (not 50 <= index < 50 + frames), time) for index, (image, time) in enumerate(drive[:90])]


@pytest.mark.parametrize(
    ("mode", "dark_frames", "expected"),
    [
        ("keyframe", 2, "INITIALIZING BUILDING_FIRST_MAP TRACKING RECOVERING TRACKING"),
        ("keyframe", 3, "INITIALIZING BUILDING_FIRST_MAP TRACKING RECOVERING REINITIALIZING TRACKING"),
        ("filter", 2, "INITIALIZING TRACKING RECOVERING TRACKING"),
        ("filter", 14, "INITIALIZING TRACKING RECOVERING REINITIALIZING TRACKING"),
    ],
)
def test_only_a_lasting_loss_leads_to_a_new_initialization(room, drive, visited, mode, dark_frames, expected):
    run_slam(room.rig, darkened(drive, dark_frames), mode=mode)
    assert visited() == expected


def test_the_filter_coasts_on_wheels(room, drive, visited):
    run_slam(room.rig, darkened(drive, 3), room.odometry(), mode="filter")
    assert visited() == "INITIALIZING TRACKING COASTING TRACKING"


def test_views_that_the_mapper_rejects_cost_no_frame(room, drive, visited, monkeypatch):
    add, verdicts = mapper.add_initial_map, iter([False])
    monkeypatch.setattr(mapper, "add_initial_map", lambda *arguments: next(verdicts, True) and add(*arguments))
    result = run_slam(room.rig, drive[:40])
    assert visited() == "INITIALIZING BUILDING_FIRST_MAP INITIALIZING BUILDING_FIRST_MAP TRACKING"
    assert State.LOST not in result.states and len(result.trajectory.timestamps) == 40
