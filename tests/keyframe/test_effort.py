"""Work is saved only while tracking can afford it."""

import cv2
import numpy as np
import pytest

from ptam_robot.geometry.poses import exp, invert
from ptam_robot.graph.pose_solver import PoseFit
from ptam_robot.keyframe.tracking.keyframe_selector import KeyframeSelector
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Matches
from ptam_robot.mapping.initialization.feature_tracks import FeatureTracks
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.pyramid import PyramidBuilder


def keyframe_spacing(twist, step_s, found=200, searched=250, has_imu=False):
    """Return the mean number of steps between keyframes, in a scene at a depth of one."""
    draft, selector = Draft(), KeyframeSelector(TrackingSettings(), has_imu)
    draft.add_keyframe(0.0, np.zeros(0), np.eye(4), draft.add_segment(None))
    for step in range(1, 241):
        T = exp(step * np.array(twist, float))
        fix = Fix(PoseFit(T, Matches.blank(found), np.eye(6)), searched, 1.0, np.zeros(0))
        everything, pose = np.arange(len(draft.keyframes)), RelativePose.from_world(draft, 0, T)
        if selector.select(draft.snapshot(), everything, pose, fix, step * step_s):
            draft.add_keyframe(step * step_s, np.zeros(0), T, 0)
    return 240 / len(draft.keyframes)


def test_fast_travel_spreads_keyframes_except_in_a_turn_or_weak_tracking_or_with_an_imu():
    ahead, turn = [0, 0, 0.0125, 0, 0, 0], [0, 0, 0, 0, 0.02, 0]
    assert keyframe_spacing(ahead, 0.01) == pytest.approx(2 * keyframe_spacing(ahead, 0.1), rel=0.1)
    assert keyframe_spacing(turn, 0.01) == keyframe_spacing(turn, 0.1)
    assert keyframe_spacing(ahead, 0.01, found=60) == keyframe_spacing(ahead, 0.1, found=60)
    assert keyframe_spacing(ahead, 0.01, has_imu=True) == keyframe_spacing(ahead, 0.1)


def test_fewer_points_give_the_same_pose_and_a_poor_view_is_searched_in_full(room, drive, mapped):
    world, pyramid = mapped.world, PyramidBuilder(room.rig.camera).build(drive[60][0])
    localiser, truth = Localiser(world, TrackingSettings()), invert(mapped.trajectory.T_world_camera[60])
    among, guess = np.arange(len(world.keyframes)), exp(np.array([0.01, 0, 0.01, 0, 0.01, 0])) @ truth
    full, poor, rich = (localiser.locate(pyramid, among, guess, 0.4, expected_share=share) for share in (0, 0.4, 0.9))
    assert poor.searched == full.searched > 1.5 * rich.searched
    assert rich.findable == pytest.approx(full.found, rel=0.1)
    np.testing.assert_allclose(rich.fit.T_camera_world, full.fit.T_camera_world, atol=0.002)


def test_a_failed_wide_search_gives_up_early_only_on_a_hopeless_view(room, drive, mapped, monkeypatch):
    monkeypatch.setattr(Localiser, "_coarse_stage", lambda self, pyramid, seen, guess, wide: (guess, None))
    world, truth = mapped.world, invert(mapped.trajectory.T_world_camera[60])
    localiser, builder = Localiser(world, TrackingSettings()), PyramidBuilder(room.rig.camera)
    half_hidden = drive[60][0].copy()
    half_hidden[:, :320] = 128
    whole, half, elsewhere = (
        localiser.locate(builder.build(image), np.arange(len(world.keyframes)), truth, 0.4, wide=True)
        for image in (drive[60][0], half_hidden, drive[60][0][::-1].copy())
    )
    assert whole.good
    assert half.usable
    assert not elsewhere.usable
    assert whole.searched == half.searched > 2 * elsewhere.searched


@pytest.mark.parametrize(("columns", "followed"), [(640, True), (90, True), (0, False)])
def test_tracks_go_on_while_a_small_part_of_the_view_is_left(room, drive, columns, followed):
    builder = PyramidBuilder(room.rig.camera)
    image = np.random.default_rng(0).integers(0, 256, (480, 640), np.uint8)
    image[:, :columns] = drive[1][0][:, :columns]
    tracks = FeatureTracks(builder.build(drive[0][0]), 7)
    assert tracks.follow(builder.build(image), min_tracks=30) == followed


@pytest.mark.parametrize("gain", [0.4, 2.0, 2.8])
def test_a_jump_in_exposure_leaves_a_good_fix(room, drive, mapped, gain):
    image = cv2.convertScaleAbs(drive[60][0], alpha=gain, beta=128 * min(1 - gain, 0))
    world, truth = mapped.world, invert(mapped.trajectory.T_world_camera[60])
    pyramid, among = PyramidBuilder(room.rig.camera).build(image), np.arange(len(world.keyframes))
    fix = Localiser(world, TrackingSettings()).locate(pyramid, among, truth, 0.4)
    assert fix.good
    np.testing.assert_allclose(fix.fit.T_camera_world, truth, atol=0.005)
