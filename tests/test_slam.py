import subprocess
import sys
import threading
import time
from dataclasses import replace

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, InputError, Slam, State
from ptam_robot.keyframe.mapping.mapper import Mapper
from ptam_robot.simulation.simulator import Simulator
from tests.support import run_slam, scored, true_path

BLACK = np.zeros((480, 640), np.uint8)


def test_the_world_is_the_floor_under_the_start_and_every_frame_has_a_pose(room, mapped):
    np.testing.assert_allclose(mapped.trajectory.T_world_camera, true_path(room, 130).T_world_camera, atol=0.015)


def test_an_estimate_has_a_pose_and_a_covariance_exactly_when_tracking(mapped):
    for estimate in mapped.estimates:
        tracking = estimate.state == State.TRACKING
        assert (estimate.T_world_camera is not None) == (estimate.covariance is not None) == tracking
        assert np.linalg.eigvalsh(estimate.covariance).min() > 0 if tracking else estimate.reason


def test_a_replay_repeats_however_slow_the_mapper(room, drive, mapped, monkeypatch):
    add = Mapper.add_keyframe
    monkeypatch.setattr(Mapper, "add_keyframe", lambda *arguments: (time.sleep(0.05), add(*arguments))[1])
    again = run_slam(room.rig, drive)
    assert again.trajectory.T_world_camera.tobytes() == mapped.trajectory.T_world_camera.tobytes()
    assert again.slam.points().tobytes() == mapped.slam.points().tobytes()


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_what_a_replay_gives_in_mid_run_does_not_depend_on_when_it_is_asked(room, drive, mode, tmp_path):
    def results(pause_s):
        with Slam(room.rig, mode) as slam:
            for frame in drive[:70]:
                if slam.track(*frame).keyframe:
                    time.sleep(pause_s)
                    plan = slam.floor_plan()
                    slam.save_map(tmp_path / "map.npz")
                    yield slam.points().tobytes(), slam.trajectory()[1].tobytes(), repr(slam.refined_rig())
                    yield plan and plan.cells.tobytes(), (tmp_path / "map.npz").read_bytes()

    assert [hash(result) for result in results(0)] == [hash(result) for result in results(0.1)]


@pytest.mark.parametrize("name", ["localize_only", "realtime", "map", "rig", "autosave"])
def test_an_argument_cannot_be_changed_afterwards_but_a_subclass_may_have_its_own(room, name):
    class Theirs(Slam):
        pass

    with Slam(room.rig) as slam, Theirs(room.rig) as theirs:
        slam.note = "kept"
        setattr(theirs, name, True)
        with pytest.raises(AttributeError, match=f"{name}=..."):
            setattr(slam, name, True)


def test_real_time_tracks_on_while_the_mapper_hangs(room, drive, monkeypatch):
    add, entered, release = Mapper.add_keyframe, threading.Event(), threading.Event()

    def hang(*arguments):
        assert threading.current_thread() is not threading.main_thread()
        entered.set()
        assert release.wait(120)
        return add(*arguments)

    monkeypatch.setattr(Mapper, "add_keyframe", hang)
    with Slam(room.rig, realtime=True) as slam:
        for image, timestamp in drive[:50]:
            estimate = slam.track(image, timestamp)
            deadline = time.monotonic() + 60
            while (
                "building" in estimate.reason
                and not slam._system.frontend._thread._jobs[0][1].done()
                and time.monotonic() < deadline
            ):
                time.sleep(0.01)
        assert entered.wait(60) and estimate.state == State.TRACKING
        release.set()
    assert len(slam.trajectory().timestamps) == 50


@pytest.mark.parametrize("realtime", [False, True])
def test_an_exception_in_the_mapper_reaches_the_caller(room, drive, monkeypatch, realtime):
    monkeypatch.setattr(Mapper, "initialize", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run_slam(room.rig, drive[:30], realtime=realtime)
    assert not any(thread.name.startswith("mapper") for thread in threading.enumerate())


def test_darkness_gives_no_pose_and_tracking_resumes(room, drive, search_delay):
    frames = [(BLACK if 50 <= index < 62 else image, time) for index, (image, time) in enumerate(drive)]
    result = run_slam(room.rig, frames)
    lost = result.states.count(State.LOST)
    assert 12 <= lost <= 12 + 2 * search_delay and result.states[50 : 50 + lost] == [State.LOST] * lost
    assert set(result.states[50 + lost :]) == {result.states[49]} == {State.TRACKING}
    assert len(result.trajectory.timestamps) == 130 - lost and scored(room, result).ate_se3 < 0.01


def test_it_relocalises_after_being_carried_back(room, drive, search_delay):
    carried = [(image, time + 20) for image, time in drive[25:35]]
    last = run_slam(room.rig, drive + carried).estimates[-1]
    np.testing.assert_allclose(last.T_world_camera, room.T_world_camera(34), atol=0.01)


def test_another_room_is_not_recognised(room, drive, search_delay):
    other = Simulator("room", seed=8)
    result = run_slam(room.rig, drive[:60] + [(other.image(4 * index), 3 + index / 20) for index in range(15)])
    assert not any(e.state == State.TRACKING and e.segment == 0 for e in result.estimates[60:])
    assert len(result.trajectory.timestamps) == 60


def test_uneven_timestamps(room, drive):
    kept = np.sort(np.random.default_rng(0).choice(130, 50, replace=False))
    result = run_slam(room.rig, [drive[index] for index in kept])
    assert State.LOST not in result.states
    np.testing.assert_allclose(result.trajectory.timestamps, room.timestamps[kept])


@pytest.mark.parametrize(
    "lens",
    [("pinhole", ()), ("fisheye", (0.02, -0.01, 0, 0)), ("fov", (0.9,)), ("davison", (6e-6,))],
    ids=lambda lens: lens[0],
)
def test_every_lens_model_tracks(lens):
    simulator = Simulator("room", camera=Camera(lens[0], (321, 243), (180, 185, 160, 120), lens[1]))
    result = run_slam(simulator.rig, [(simulator.image(frame), frame / 20) for frame in range(110)])
    assert scored(simulator, result).coverage == 1 and scored(simulator, result).ate_se3 < 0.015


def test_what_a_mask_hides_does_not_matter(room, drive):
    mask = np.full((480, 640), 255, np.uint8)
    mask[:, :330] = 0
    frames = [(np.where(mask > 0, image, drive[0][0]), time) for image, time in drive[:70]]
    result = run_slam(replace(room.rig, camera=replace(room.rig.camera, mask=mask)), frames)
    assert scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.01


def test_colour_images_and_a_reused_buffer_give_the_same_result(room, drive, mapped):
    buffer = np.empty((480, 640, 3), np.uint8)
    result = run_slam(room.rig, ((cv2.cvtColor(image, cv2.COLOR_GRAY2BGR, buffer), time) for image, time in drive))
    np.testing.assert_array_equal(result.trajectory.T_world_camera, mapped.trajectory.T_world_camera)


@pytest.mark.parametrize(
    ("image", "timestamp", "cause"),
    [
        (BLACK[:240], 2, "640x240"),
        (BLACK.astype(float), 2, "uint8"),
        (None, 2, "NoneType"),
        (np.zeros((480, 640, 2), np.uint8), 2, "shape"),
        (BLACK, 1, "does not follow"),
        (BLACK, float("nan"), "does not follow"),
    ],
)
def test_a_bad_frame_is_refused_and_the_next_is_taken(room, image, timestamp, cause):
    with Slam(room.rig) as slam:
        slam.track(BLACK, 1)
        with pytest.raises(InputError, match=cause):
            slam.track(image, timestamp)
        assert slam.track(BLACK, 1.5).state == State.INITIALIZING


def test_closing_gives_the_libraries_their_threads_back(room):
    before = cv2.getNumThreads()
    with Slam(room.rig) as slam, Slam(room.rig):
        assert cv2.getNumThreads() == 1
    assert cv2.getNumThreads() == before
    with pytest.raises(RuntimeError, match="closed"):
        slam.track(BLACK, 0)


def test_the_garbage_collector_skips_older_objects_only_while_a_slam_is_open():
    program = (
        "import gc, ptam_robot as p\n"
        "with p.Slam(p.Rig(p.Camera('pinhole', (320, 240), (250, 250, 160, 120)))): print(len(gc.get_objects()))\n"
        "print(len(gc.get_objects()), gc.get_freeze_count())"
    )
    during, after, frozen = map(int, subprocess.check_output([sys.executable, "-c", program]).split())
    assert during < after / 100 and frozen == 0
