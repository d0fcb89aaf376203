"""Write the filter's estimates into the shared map: some of its poses as keyframes, and its landmarks as points."""

import numpy as np

from filter_frontend.association.appearance import slopes
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import State
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Matches, Snapshot, rows
from ptam_robot.mapping.keyframe_distance import NEAR_SCENE_RATIO, keyframe_distance
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail

# A landmark may become a map point once it has been matched in this many frames, which keeps short-lived ones out.
_MIN_MATCHED_FRAMES = 3
# A frame becomes a keyframe when more than this share of its matches would be new points. A smaller share makes more
# keyframes, and a larger one lets more landmarks leave the state before they are mapped.
_MIN_NEW_POINTS_SHARE = 0.2
# The adjusted copy of the map needs keyframes as close together as keyframe mode's.
_SPACING = TrackingSettings()
# A point's depth in its keyframe is held above this share of the landmark's range, so that it is safe to divide by.
_MIN_DEPTH_SHARE = 1e-3


class MapWriter:
    """Edits a `draft` of the map as the filter runs, and commits it to the shared map."""

    def __init__(self, shared: Map) -> None:
        self._shared = shared
        self.draft = Draft(shared.snapshot())
        self._point_of_landmark: dict[int, int] = {}  # point ids by landmark id, for the mapped landmarks in the state
        self._keyframe = 0  # the reference keyframe

    def resume(self, keyframe: int, landmark_ids: Array, point_ids: Array) -> None:
        """Continue from `keyframe` with a new state, whose `landmark_ids` are already in the map as `point_ids`."""
        self._keyframe = keyframe
        self._point_of_landmark = dict(zip(landmark_ids.tolist(), point_ids.tolist(), strict=True))

    def replace_map(self, world: Snapshot) -> None:
        """Go on in another version of the same map. A filter must start anew in it."""
        self.draft = Draft(world)
        self.commit()

    def move_keyframe(self, T_new_old: Array) -> None:
        """Let the reference keyframe follow a rigid motion of the filter's state."""
        poses = self.draft.T_keyframe_world
        poses[self._keyframe] = poses[self._keyframe] @ invert(T_new_old)
        self.commit()

    @property
    def keyframe(self) -> int:
        """The reference keyframe."""
        return self._keyframe

    @property
    def segment(self) -> int:
        """The segment of the map that the reference keyframe is in."""
        return int(self.draft.segment[self._keyframe])

    def relative_pose(self, state: State) -> RelativePose:
        """Return the camera's pose relative to the reference keyframe."""
        return RelativePose.from_world(self.draft, self._keyframe, invert(state.T_world_camera))

    def offer(
        self, state: State, pyramid: Pyramid, timestamp: float, matches: Matches, floor: Floor | None, rho: float
    ) -> bool:
        """Make this frame a keyframe if enough of its `matches` are not in the map yet, or if it is far from the last.

        `rho` is the scene's median inverse depth. Return whether the frame has become a keyframe.
        """
        landmarks, draft = state.landmarks, self.draft
        ids = self._point_ids(landmarks.id[matches.point])
        new = (ids < 0) & (landmarks.found[matches.point] >= _MIN_MATCHED_FRAMES)
        T_camera_world, last = invert(state.T_world_camera), draft.T_keyframe_world[self._keyframe : self._keyframe + 1]
        is_far = len(ids) > 0 and keyframe_distance(last, T_camera_world, NEAR_SCENE_RATIO * rho, _SPACING) > 1
        if new.sum() <= _MIN_NEW_POINTS_SHARE * len(ids) and not is_far:
            return False

        previous_keyframe = self._keyframe
        self._keyframe = draft.add_keyframe(
            timestamp, make_thumbnail(pyramid), T_camera_world, self.segment, pyramid.lens
        )
        draft.scale_sigma[self._keyframe] = draft.scale_sigma[previous_keyframe]
        draft.link(self._keyframe, np.array([previous_keyframe]))

        pixels = project_rays(pyramid.lens, matches.ray[new])[0]
        points = points_at(pyramid, self._keyframe, pixels, landmarks.level[matches.point[new]])
        ids[new] = draft.add_points(points)
        self._point_of_landmark.update(zip(landmarks.id[matches.point[new]].tolist(), ids[new].tolist(), strict=True))
        self._refresh_depths(state, np.arange(len(landmarks.y)))
        draft.points.slope[ids[new]] = slopes(draft.points.xy_rho[ids[new]], floor)
        draft.observe(self._keyframe, rows(matches._replace(point=ids), ids >= 0))
        self.commit()
        return True

    def _refresh_depths(self, state: State, indices: Array) -> None:
        """Give the map points of the landmarks at `indices` those landmarks' current inverse depths and sigmas."""
        landmarks, points = state.landmarks, self.draft.points
        ids = self._point_ids(landmarks.id[indices])
        indices, ids = indices[ids >= 0], ids[ids >= 0]
        y = landmarks.y[indices]
        T_anchor_world = self.draft.T_keyframe_world[points.anchor[ids]]
        h = from_camera(y, landmarks.axes[indices], np.eye(4))[0]  # the world position times ρ
        depth_times_rho = (T_anchor_world[:, 2, :3] * h).sum(axis=1) + T_anchor_world[:, 2, 3] * y[:, 5]
        depth_times_rho = np.maximum(depth_times_rho, _MIN_DEPTH_SHARE)
        rho_sigma = np.hypot(np.sqrt(state.inverse_range_variances()), landmarks.external_sigma)[indices]
        points.xy_rho[ids, 2] = y[:, 5] / depth_times_rho
        points.sigma[ids] = rho_sigma / depth_times_rho

    def release(self, state: State, leaving: Array) -> None:
        """Write the last estimates of the landmarks in the mask `leaving` to their points, which stay in the map."""
        if leaving.any():
            self._refresh_depths(state, np.flatnonzero(leaving))
            for landmark in state.landmarks.id[leaving].tolist():
                self._point_of_landmark.pop(landmark, None)

    def commit(self) -> None:
        """Publish the draft as the shared map's new snapshot."""
        self._shared.commit(self.draft.snapshot())

    def _point_ids(self, landmark_ids: Array) -> Array:
        """Return the id of each landmark's map point, or -1 if it has none."""
        return np.array([self._point_of_landmark.get(landmark, -1) for landmark in landmark_ids.tolist()], np.int64)
