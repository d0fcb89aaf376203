import numpy as np

from ptam_robot.geometry.poses import exp, invert
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Matches, Points


def small_draft():
    draft, points = Draft(), Points.blank(3)
    points.xy_rho[:], points.anchor[:] = [0.1, 0.2, 0.5], [0, 1, 1]
    draft.add_points(points)
    for k in range(2):
        draft.add_keyframe(k, np.zeros((30, 40)), exp(np.arange(6.0) / (k + 5)), 0)
        draft.observe(k, Matches.blank(3)._replace(point=np.arange(3)))
    return draft


def test_a_snapshot_never_changes():
    draft = small_draft()
    snapshot = draft.snapshot()
    cloud = snapshot.cloud()
    draft.add_points(Points.blank(2))
    draft.rescale(0, 3)
    draft.remove_observations(1, np.array([0]))
    draft.cull(np.array([2]), [0, 1])
    np.testing.assert_array_equal(snapshot.cloud(), cloud)
    assert [len(keyframe.matches.point) for keyframe in snapshot.keyframes] == [3, 3]
    assert [len(keyframe.matches.point) for keyframe in draft.keyframes] == [2, 1]


def test_points_and_relative_poses_follow_a_change_of_scale():
    draft, pose = small_draft(), exp(np.array([1, 0, 2, 0, 0.3, 0]))
    relative_pose, cloud, origin = (
        RelativePose.from_world(draft, 1, pose),
        draft.snapshot().cloud(),
        invert(draft.T_keyframe_world[0])[:3, 3],
    )
    draft.rescale(0, 3)
    np.testing.assert_allclose(draft.snapshot().cloud() - origin, 3 * (cloud - origin))
    np.testing.assert_allclose(invert(relative_pose.pose_in(draft))[:3, 3] - origin, 3 * (invert(pose)[:3, 3] - origin))
