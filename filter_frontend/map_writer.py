"""Keep the shared map up with the filter: its poses as keyframes, and its landmarks as points."""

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
from ptam_robot.map.tables import Matches, rows
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail

_PROVEN_FRAMES = 3
_NEW_SHARE = 0.2


class MapWriter:
    def __init__(self, shared: Map) -> None:
        self._shared, self.draft = shared, Draft()
        self._points: dict[int, int] = {}  # by landmark id, for those in the state
        self._keyframe = 0

    def resume(self, keyframe: int, landmark_ids: Array, point_ids: Array) -> None:
        """Go on from a keyframe, with a state whose landmarks may be points of the map already."""
        self._keyframe, self._points = keyframe, dict(zip(landmark_ids.tolist(), point_ids.tolist(), strict=True))

    @property
    def segment(self) -> int:
        return int(self.draft.segment[self._keyframe])

    def relative_pose(self, state: State) -> RelativePose:
        return RelativePose.from_world(self.draft, self._keyframe, invert(state.T_world_camera))

    def offer(self, state: State, pyramid: Pyramid, timestamp: float, matches: Matches, floor: Floor | None) -> bool:
        """Make this frame a keyframe if enough of what it matched is not in the map yet."""
        landmarks, draft = state.landmarks, self.draft
        ids = self._point_ids(landmarks.id[matches.point])
        new = (ids < 0) & (landmarks.found[matches.point] >= _PROVEN_FRAMES)
        if new.sum() <= _NEW_SHARE * len(ids):
            return False
        pose = invert(state.T_world_camera)
        before, self._keyframe = (
            self._keyframe,
            draft.add_keyframe(timestamp, make_thumbnail(pyramid), pose, self.segment),
        )
        draft.link(self._keyframe, np.array([before]))
        pixels = project_rays(pyramid.lens, matches.ray[new])[0]
        points = points_at(pyramid, self._keyframe, pixels, landmarks.level[matches.point[new]])
        ids[new] = draft.add_points(points)
        self._points.update(zip(landmarks.id[matches.point[new]].tolist(), ids[new].tolist(), strict=True))
        self.refresh(state, np.arange(len(landmarks.y)))
        draft.points.slope[ids[new]] = slopes(draft.points.xy_rho[ids[new]], floor)
        draft.observe(self._keyframe, rows(matches._replace(point=ids), ids >= 0))
        self.commit()
        return True

    def refresh(self, state: State, indices: Array) -> None:
        """Copy these landmarks' depths to their points."""
        landmarks, points = state.landmarks, self.draft.points
        ids = self._point_ids(landmarks.id[indices])
        indices, ids = indices[ids >= 0], ids[ids >= 0]
        y, T = landmarks.y[indices], self.draft.T_keyframe_world[points.anchor[ids]]
        h = from_camera(y, landmarks.axes[indices], np.eye(4))[0]  # the world position times ρ
        depth = np.maximum((T[:, 2, :3] * h).sum(axis=1) + T[:, 2, 3] * y[:, 5], 1e-3)
        points.xy_rho[ids, 2] = y[:, 5] / depth
        points.sigma[ids] = np.hypot(np.sqrt(state.depth_variances()), landmarks.external_sigma)[indices] / depth

    def release(self, state: State, leaving: Array) -> None:
        """Landmarks that leave the state stay in the map, as last estimated."""
        if leaving.any():
            self.refresh(state, np.flatnonzero(leaving))
            for landmark in state.landmarks.id[leaving].tolist():
                self._points.pop(landmark, None)

    def commit(self) -> None:
        self._shared.commit(self.draft.snapshot())

    def _point_ids(self, landmark_ids: Array) -> Array:
        return np.array([self._points.get(landmark, -1) for landmark in landmark_ids.tolist()], np.int64)
