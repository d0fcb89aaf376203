from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import State
from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.graph.bundle.problem import never_interrupt
from ptam_robot.keyframe.mapping.loop_closer import LoopCloser
from ptam_robot.keyframe.mapping.pose_graph import Loop, distribute
from ptam_robot.map.draft import Draft
from ptam_robot.simulation.drive import bend, straight
from ptam_robot.simulation.scenes import SCENES, Scene, shell
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_slam, scored


@pytest.fixture(scope="module")
def lap():
    simulator = Simulator("room", 2, camera=SMALL)
    return simulator, frames_of(simulator)


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_pose_graph_takes_out_drift_in_heading_and_scale(interrupted):
    draft, truth, drifted = Draft(), [np.eye(4)], np.eye(4)
    draft.add_keyframe(0, None, np.eye(4), draft.add_segment(None))
    for k in range(1, 41):
        truth.append(truth[-1] @ planar_pose(1, 0, np.pi / 20))
        drifted = drifted @ planar_pose(1.005**k, 0, np.pi / 20 + 0.003)
        draft.link(draft.add_keyframe(k, None, invert(drifted), 0), np.array([k - 1]))
    assert np.linalg.norm(drifted[:3, 3]) > 1
    loop, before, calls = Loop(40, 0, invert(truth[-1]), 1.005**40), draft.T_keyframe_world.copy(), 1
    progress = distribute(draft, loop, lambda: interrupted)
    while progress is not None and calls < 10:
        np.testing.assert_array_equal(draft.T_keyframe_world, before)
        progress, calls = distribute(draft, loop, lambda: interrupted, progress), calls + 1
    assert (calls > 1) == interrupted
    np.testing.assert_allclose(invert(draft.T_keyframe_world), truth, atol=0.1)
    assert draft.local_scale[-1] == pytest.approx(1.005**-40, rel=0.01)


@pytest.mark.parametrize("mounted", [True, False])
def test_closing_the_lap_removes_the_drift_of_a_poor_calibration(lap, mounted):
    simulator, frames = lap
    camera = replace(SMALL, intrinsics=(253.5, 253.5, 160, 119))
    rig = replace(simulator.rig, camera=camera, mount=simulator.rig.mount if mounted else None)
    opened, closed = (run_slam(rig, frames, settings={"mapping.loops": loops}) for loops in (False, True))
    gaps = [np.linalg.norm(np.diff(r.trajectory.T_world_camera[[0, -1], :3, 3], axis=0)) for r in (opened, closed)]
    assert (opened.world.loops, closed.world.loops) == (0, 1) and gaps[1] < 0.2 * gaps[0]
    assert scored(simulator, closed).coverage == 1


def test_a_loop_that_gives_way_to_keyframes_closes_as_well_as_one_that_does_not(lap, monkeypatch):
    simulator, frames = lap
    rig = replace(simulator.rig, camera=replace(SMALL, intrinsics=(253.5, 253.5, 160, 119)), mount=None)
    keyframes, close = [], LoopCloser.close
    expected = run_slam(rig, frames)

    def busy(closer, interrupted):
        keyframes.extend([closer._draft.keyframes[-1].timestamp] * bool(closer._open))
        return close(closer, interrupted if interrupted is never_interrupt else lambda: True)

    monkeypatch.setattr(LoopCloser, "close", busy)
    result = run_slam(rig, frames)
    assert len(set(keyframes)) > 1 and result.world.loops == expected.world.loops == 1
    assert scored(simulator, result).ate_sim3 < 1.2 * scored(simulator, expected).ate_sim3
    views = sum(len(side.point) for keyframe in result.world.keyframes for side in keyframe.sides)
    assert views == result.world.points.views.sum()
    ends_while_open = run_slam(rig, [frame for frame in frames if frame[1] <= keyframes[0]])
    assert ends_while_open.world.loops == 1


@pytest.mark.parametrize("mounted", [True, False])
def test_a_piece_begun_after_a_loss_joins_when_the_place_is_known_again(lap, mounted):
    simulator, frames = lap
    rig = simulator.rig if mounted else replace(simulator.rig, mount=None)
    result = run_slam(rig, frames[:80] + frames[130:])
    assert {e.segment for e in result.estimates} == {0, 1} and result.estimates[-1].segment == 0
    assert len(result.slam.segments()) == 1 and scored(simulator, result).coverage > 0.97
    assert scored(simulator, result).ate_sim3 < 0.03


def test_a_corridor_that_repeats_exactly_closes_no_loop_and_fools_no_relocaliser():
    """Without furniture, the textures repeat every 4.096 m."""
    simulator = Simulator(Scene(np.array(shell(-1, -1, 60, 1)), [straight(16, 1.0)]), camera=SMALL)
    frames = frames_of(simulator)
    result = run_slam(simulator.rig, frames)
    assert result.world.loops == 0 and scored(simulator, result).ate_se3 < 0.05
    result = run_slam(simulator.rig, [(image * (not 11 < time < 13), time) for image, time in frames])
    assert result.states[-1] == State.TRACKING and scored(simulator, result).ate_se3 < 0.05


@pytest.mark.parametrize(("scene", "coverage", "share"), [("loop", 0.98, 0.003), ("hazards", 1.0, 0.005)])
def test_sixty_metres(scene, coverage, share):
    simulator = Simulator(scene, camera=SMALL)
    result = run_slam(simulator.rig, frames_of(simulator), simulator.odometry() if scene == "hazards" else ())
    figures = scored(simulator, result)
    assert result.world.loops >= 1 and figures.coverage >= coverage and figures.ate_se3 <= share * figures.path_m


def test_further_laps_off_the_beaten_track_add_few_keyframes():
    lap = [straight(2), bend(90, 1), straight(1), bend(90, 1)] * 2
    wider = [bend(-20, 1), bend(20, 1), straight(1.3), bend(90, 1.1), straight(1), bend(90, 1.1), straight(2)]
    simulator = Simulator(SCENES["room"](np.random.default_rng(2))._replace(route=lap + wider), 2, camera=SMALL)
    frames = frames_of(simulator, 3)
    result, first = run_slam(simulator.rig, frames), int(sum(leg.seconds for leg in lap) * 20 / 3)
    added = np.array([estimate.keyframe for estimate in result.estimates])
    assert added[first:].mean() < 0.35 * added[:first].mean() and scored(simulator, result).ate_se3 < 0.03
