"""No frame waits for a search in real time, and a late result does no harm."""

import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import Slam, State, load_map
from ptam_robot.mapping.initialization import motion_solver
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.support.search_thread import SearchThread
from tests.late_searches import delay_searches
from tests.support import SMALL, frames_of, run_slam, scored


def settle(thread):
    thread._executor.submit(lambda: None).result()


def test_a_replay_runs_its_jobs_at_once():
    with closing(SearchThread(realtime=False)) as thread:
        assert thread.poll("owner", threading.current_thread) is threading.current_thread()
        assert not thread.awaits_first_result


def test_a_result_comes_at_a_later_frame_and_jobs_do_not_pile_up():
    release = threading.Event()
    with closing(SearchThread(realtime=True)) as thread:
        for frame in range(5):
            thread.next_frame()
            assert thread.poll("owner", lambda frame=frame: release.wait(60) and [frame]) is None
            assert thread.awaits_first_result
        release.set()
        settle(thread)
        assert thread.poll("owner", lambda: [5]) == [0] and not thread.awaits_first_result
        settle(thread)
        assert thread.poll("owner", lambda: [6]) == [5]


def test_a_result_from_an_earlier_loss_is_dropped():
    with closing(SearchThread(realtime=True)) as thread:
        thread.poll("owner", lambda: "stale")
        settle(thread)
        thread.next_frame()
        thread.next_frame()
        assert thread.poll("owner", lambda: "fresh") is None and thread.awaits_first_result


@pytest.mark.parametrize("ending", ["poll", "give up", "close"])
def test_an_exception_reaches_the_caller(ending):
    thread = SearchThread(realtime=True)
    thread.poll("owner", lambda: 1 / 0)
    settle(thread)
    thread.next_frame()
    with pytest.raises(ZeroDivisionError):
        {"poll": lambda: thread.poll("owner", list), "give up": thread.next_frame, "close": thread.close}[ending]()
    thread.close()


@pytest.fixture(scope="module")
def saved(mapped, tmp_path_factory):
    file = tmp_path_factory.mktemp("saved") / "map.npz"
    mapped.slam.save_map(file)
    return load_map(file)


def test_real_time_takes_frames_while_a_search_hangs(room, drive, saved, monkeypatch):
    release, attempt = threading.Event(), Relocaliser.attempt

    def hang(*arguments):
        assert threading.current_thread() is not threading.main_thread() and release.wait(120)
        return attempt(*arguments)

    monkeypatch.setattr(Relocaliser, "attempt", hang)
    with Slam(room.rig, map=saved, realtime=True) as slam:
        states = {slam.track(*frame).state for frame in drive[40:46]}
        release.set()
        settle(slam._system.frontend._search_thread)
        found = slam.track(*drive[46])
    assert states == {State.INITIALIZING} and found.state == State.TRACKING
    np.testing.assert_allclose(found.T_world_camera, room.T_world_camera(46), atol=0.01)
    assert not any(thread.name.startswith("search") for thread in threading.enumerate())


def test_a_place_that_the_camera_has_left_during_the_search_gives_no_pose(room, drive, saved, monkeypatch):
    delay_searches(monkeypatch, 2)
    other = Simulator("room", seed=8)
    frames = [*drive[40:42], *((other.image(index), drive[index][1]) for index in range(42, 46))]
    assert State.TRACKING not in run_slam(room.rig, frames, map=saved, localize_only=True).states


def test_no_new_map_begins_before_the_saved_one_has_been_searched(tmp_path, monkeypatch):
    simulator = Simulator("room", seed=7, camera=SMALL, depth=True)
    frames, depths = frames_of(simulator, 2, 60), [simulator.depth_image(index) for index in range(0, 60, 2)]
    run_slam(simulator.rig, frames, depths=depths).slam.save_map(tmp_path / "map.npz")
    delay_searches(monkeypatch, 3)
    result = run_slam(simulator.rig, frames[10:], depths=depths[10:], map=load_map(tmp_path / "map.npz"))
    assert result.states[3] == State.TRACKING and not result.world.segment.any() and not result.slam.warnings


def test_a_late_motion_from_two_views_still_gives_every_frame_its_pose(room, drive, monkeypatch):
    delay_searches(monkeypatch, 3)
    calls, solve = [], motion_solver.motion_from_two_views
    monkeypatch.setattr(motion_solver, "motion_from_two_views", lambda *given: calls.append(1) or solve(*given))
    result = run_slam(replace(room.rig, mount=None), drive[:70])
    assert calls and scored(room, result).coverage == 1 and scored(room, result).ate_sim3 < 0.005
