"""What has been released keeps working. The stored maps of each format are opened in tests/map/test_storage.py."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from ptam_robot import InputError, Slam
from tests.released_surface import released, surface
from tests.support import command

FRONT_END = """
import numpy as np
from pydantic import BaseModel
from ptam_robot import Estimate, State

class Settings(BaseModel):
    step_m: float = 1.0

class Straight:
    settings_model, sensors, continues_maps, waited_s = Settings, ("camera",), False, 0.0

    def __init__(self, context, settings):
        assert context.rig.camera.size and not (context.realtime or context.localize_only)
        self.step_m, self.pose = settings.step_m, np.eye(4)

    def track(self, frame):
        assert frame.pyramid.level(0).shape == (480, 640) and frame.right is None
        self.pose[0, 3] += self.step_m
        return Estimate(timestamp=frame.timestamp, state=State.TRACKING, T_world_camera=self.pose.copy())

    def close(self, finish):
        pass
"""


@pytest.fixture
def package(tmp_path):
    """Another package's front ends, as pip would install them. The module of one is missing."""
    (info := tmp_path / "site" / "theirs-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ptam_robot.frontends]\nstraight = theirs:Straight\nmoved = gone:Gone\n")
    (info.parent / "theirs.py").write_text(FRONT_END)
    return info.parent


def test_nothing_released_is_gone():
    assert sorted(released() - surface()) == []


def test_whatever_is_new_is_listed_so_that_it_is_held_too():
    new = surface() - released()
    assert sorted(new) == [], "if these are meant to be public, run python -m tests.released_surface"


def test_a_new_map_has_every_array_of_the_released_format(mapped, tmp_path):
    mapped.slam.save_map(tmp_path / "map.npz")
    with np.load(tmp_path / "map.npz") as new, np.load(Path(__file__).parent / "data/map_v2.npz") as old:
        for name in set(old) - {"about"}:
            assert (new[name].dtype, new[name].shape[1:]) == (old[name].dtype, old[name].shape[1:]), name
        assert set(json.loads(str(old["about"]))) <= set(json.loads(str(new["about"])))


def test_another_packages_front_end_runs_with_its_own_settings(package, room, drive, monkeypatch):
    monkeypatch.syspath_prepend(package)
    with Slam(room.rig, "straight", settings={"step_m": 0.5}) as slam:
        assert [slam.track(*frame).T_world_camera[0, 3] for frame in drive[:3]] == [0.5, 1, 1.5]
    with pytest.raises(InputError, match=r"moved mode .* install its package again"):
        Slam(room.rig, "moved")


def test_the_command_takes_another_packages_front_end(package, recording, tmp_path):
    path = os.pathsep.join([str(package), *filter(None, [os.environ.get("PYTHONPATH")])])
    arguments = ("--mode", "straight", "--set", "step_m=2", "--max-frames", 3, "--out", tmp_path / "run")
    done = command("run", recording, *arguments, env={**os.environ, "PYTHONPATH": path})
    assert done.returncode == 0, done.stderr
    assert np.loadtxt(tmp_path / "run/trajectory_live.txt")[:, 1].tolist() == [2, 4, 6]
