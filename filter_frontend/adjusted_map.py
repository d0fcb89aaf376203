"""A bundle-adjusted copy of the filter's sparse map, which shows what the filter itself cannot.

The filter takes the rig as exact, and never looks back. The copy estimates the calibration and checks the scale, in a
thread of its own. While the rig is right, nothing of it flows back, and the filter stays the papers' filter.
"""

from collections.abc import Sequence

import numpy as np

from ptam_robot.estimation.bundle.adjustment import adjust_keyframes
from ptam_robot.estimation.bundle.joint import minimise
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.initialization.initializer import InitialViews
from ptam_robot.estimation.matching.pose_solver import solve_pose
from ptam_robot.estimation.refinement.motions import hold_relative_pose
from ptam_robot.estimation.refinement.refiner import Options, Refiner
from ptam_robot.estimation.scale import FIRST_SCALE_SIGMA, ScaleMeasurement, distance_constraint
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot, joined, rows
from ptam_robot.vision.pyramid import Pyramid

# The map is sparse, so a local adjustment can afford a long window and enough steps to correct a poor guess.
_WINDOW_KEYFRAMES = 10
_ITERATIONS = 6
# A keyframe that shares fewer points with earlier ones keeps the pose that the filter gave it.
_MIN_SHARED_POINTS = 12
# The floor is matched against this many of the keyframes before.
_FLOOR_NEIGHBOURS = 2
# The two maps' scales are compared on points whose sigma is under this share of their inverse depth, given enough.
_MAX_DEPTH_SIGMA_SHARE = 0.2
_MIN_COMPARED_POINTS = 8


class AdjustedMap:
    """The copy's only writer. Its keyframes and points have the same ids as the filter's.

    A keyframe's local scale is the copy's length for one unit of the filter's map, as that was when it was made.
    """

    def __init__(self, shared: Map, options: Options) -> None:
        self._shared = shared
        self._draft = Draft(shared.snapshot())
        self._refiner = Refiner(self._draft, minimise, options)
        self._images: dict[int, Pyramid] = {}
        self._ratio = 1.0

    def add_keyframes(self, source: Snapshot, frames: Sequence[Frame], views: InitialViews | None, rescaled: float | None) -> Snapshot:
        """Take the keyframes that the filter's map has gained, with their `frames`, and return the adjusted copy.

        `views` are those of a start. `rescaled` is the factor by which the filter has scaled its state since the last
        call, or None if it has taken the copy over, so that their scales are one.
        """
        draft, first = self._draft, len(self._draft.keyframes)
        self._ratio = 1.0 if rescaled is None else self._ratio / rescaled
        parents = [self._add_pose(source, keyframe) for keyframe in range(first, len(source.keyframes))]
        self._add_points(source, first)
        for keyframe, frame, parent in zip(range(first, len(source.keyframes)), frames, parents, strict=True):
            self._images = dict(list(self._images.items())[-_FLOOR_NEIGHBOURS:]) | {keyframe: frame.pyramid}
            if parent is not None:
                self._locate(keyframe, parent, stereo=frame.right is not None)
            self._refiner.add_motion(keyframe, frame)
        keyframe = len(draft.keyframes) - 1
        if views and draft.is_metric(keyframe):
            start = ScaleMeasurement(1.0, FIRST_SCALE_SIGMA)
            draft.add_constraints(distance_constraint(keyframe, first, draft.relative_pose(keyframe, first), start))
        window = np.flatnonzero(draft.segment == draft.segment[keyframe])[-_WINDOW_KEYFRAMES:]
        adjust_keyframes(draft, window, minimise, _ITERATIONS)
        if views:
            self._refiner.check_start(first, views)
        rho = draft.points.xy_rho[draft.keyframes[keyframe].matches.point, 2]
        near_rho = max(float(np.percentile(rho, 75)), 1e-6) if len(rho) else 1.0
        self._refiner.check_keyframe(self._latest_images, near_rho, frames[-1].right is not None)
        if self._refiner.global_adjustment.due:
            self._refiner.adjust_globally()
        self._ratio = scale_ratio(source, draft, keyframe) or draft.local_scale[keyframe] / source.local_scale[keyframe]
        return self._commit()

    def finish(self) -> Snapshot:
        """Adjust the whole copy."""
        if self._refiner.has_keyframes:
            self._refiner.global_adjustment.request()
            self._refiner.adjust_globally(final=True)
        return self._commit()

    def _add_pose(self, source: Snapshot, keyframe: int) -> int | None:
        """Add a keyframe where the filter has it from the one that it is linked to, and return that one."""
        draft, segment, pose = self._draft, source.segment[keyframe], source.T_keyframe_world[keyframe]
        linked = source.links.a[source.links.b == keyframe]
        parent = int(linked[0]) if len(linked) else None
        if parent is None:
            self._ratio = 1.0
            draft.add_segment(source.scale_sources[segment])
        else:
            pose = scaled(pose @ invert(source.T_keyframe_world[parent]), self._ratio) @ draft.T_keyframe_world[parent]
        draft.add_keyframe(*source.keyframes[keyframe][:2], pose, segment, source.lenses[keyframe])
        draft.local_scale[keyframe] = self._ratio * source.local_scale[keyframe]
        draft.scale_sigma[keyframe] = source.scale_sigma[keyframe]
        draft.link(keyframe, linked[:1])
        return parent

    def _add_points(self, source: Snapshot, first: int) -> None:
        """Add the points and the observations of the keyframes from `first` on, as the copy's lens sees them."""
        draft, known = self._draft, len(self._draft.points.anchor)
        new = joined([rows(source.points, slice(known, None))])
        new.xy_rho[:, 2] /= self._ratio
        new.sigma[:] /= self._ratio
        new.views[:] = 0
        draft.add_points(new)
        for keyframe in range(first, len(source.keyframes)):
            matches = source.keyframes[keyframe].matches
            draft.observe(keyframe, rows(matches, (matches.point >= known) | (draft.points.views[matches.point] > 0)))
        draft.recalibrate(draft.calibrated)

    def _locate(self, keyframe: int, parent: int, stereo: bool) -> None:
        """Solve a keyframe's pose in the copy. Where that is too weak, or lacks the right image, hold the filter's."""
        draft, matches = self._draft, self._draft.keyframes[keyframe].matches
        fit = solve_pose(draft, rows(matches, draft.points.anchor[matches.point] < keyframe), draft.T_keyframe_world[keyframe])
        if len(fit.inliers.point) >= _MIN_SHARED_POINTS and not stereo:
            draft.T_keyframe_world[keyframe] = fit.T_camera_world
        else:
            hold_relative_pose(draft, keyframe, parent, max(float(draft.points.xy_rho[matches.point, 2].mean()), 1e-6))

    def _latest_images(self) -> list[tuple[int, Pyramid]]:
        draft = self._draft
        return [
            (k, draft.calibrated.applied_to(image._replace(lens=draft.lenses[k])))
            for k, image in reversed(self._images.items())
            if draft.segment[k] == draft.segment[-1]
        ]

    def _commit(self) -> Snapshot:
        self._refiner.update_drift()
        snapshot = self._draft.snapshot()
        self._shared.commit(snapshot)
        return snapshot


def scale_ratio(source: Snapshot | Draft, adjusted: Snapshot | Draft, keyframe: int) -> float | None:
    """Return the copy's length for one unit of the filter's map around a keyframe, or None if too few points tell."""
    ids = adjusted.keyframes[keyframe].matches.point
    ours, theirs = adjusted.points.xy_rho[ids, 2], source.points.xy_rho[ids, 2]
    known: Array = (adjusted.points.sigma[ids] < _MAX_DEPTH_SIGMA_SHARE * ours) & (theirs > 0)
    return float(np.median(theirs[known] / ours[known])) if known.sum() >= _MIN_COMPARED_POINTS else None
