"""A bundle-adjusted copy of the filter's map, which shows what the filter itself cannot.

The filter takes the rig as exact, and never looks back. The copy estimates the calibration and checks the scale, in a
thread of its own. While the rig and the scale are right, only its height, its tilt, the building's heading and the
wheels' scale flow back into the filter.
"""

from collections.abc import Sequence

import numpy as np

from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.graph.bundle.joint import minimise
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.graph.scale import BRIDGED_SIGMA, FIRST_SCALE_SIGMA, ScaleMeasurement, floor_baseline
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose, anchors_of, neighbouring_keyframes
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot, joined, rows
from ptam_robot.mapping.initialization.initializer import InitialViews
from ptam_robot.mapping.points.new_points import PointOptions, View, find_new_points, insert_points, with_parallax
from ptam_robot.mapping.refinement.motions import hold_relative_pose
from ptam_robot.mapping.refinement.refiner import Options, Refiner
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Localiser, near_inverse_depth
from ptam_robot.measure.matching.matcher import Predictions, predict
from ptam_robot.measure.matching.slip import locate_estimated
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.pyramid import Pyramid

# The filter's few landmarks cannot show a lens, so the copy adds points of its own, though fewer than the mapper does.
_POINTS = PointOptions(cells=150, rejection="local", tracking=TrackingSettings(max_points=250))
# The filter's poses may be poor, so a local adjustment takes more steps than the mapper's.
_WINDOW_KEYFRAMES = 8
_ITERATIONS = 5
# A keyframe that shares fewer points with earlier ones keeps the pose that the filter gave it.
_MIN_SHARED_POINTS = 12
# A keyframe is linked to this many of those whose points it sees.
_LINKED_ANCHORS = 3
# New points and the floor are matched in this many of the keyframes before.
_NEIGHBOURS = 2
# The two maps' scales are compared on points whose sigma is under this share of their inverse depth, given enough.
_MAX_DEPTH_SIGMA_SHARE = 0.2
_MIN_COMPARED_POINTS = 8


class AdjustedMap:
    """The copy's only writer. Its keyframes have the same ids as the filter's.

    A keyframe's local scale is the copy's length for one unit of the filter's map, as that was when it was made.
    """

    def __init__(self, shared: Map, options: Options) -> None:
        self._shared = shared
        self._draft = Draft(shared.snapshot())
        self._refiner = Refiner(self._draft, minimise, options)
        self._images: dict[int, Pyramid] = {}
        self._ratio = 1.0
        self._ids = np.zeros(0, np.int64)  # the copy's id for each of the filter's points

    def add_keyframes(
        self, source: Snapshot, frames: Sequence[Frame], views: InitialViews | None, rescaled: float | None
    ) -> Snapshot:
        """Take the keyframes that the filter's map has gained, with their `frames`, and return the adjusted copy.

        `views` are those of a start. `rescaled` is the factor by which the filter has scaled its state since the last
        call, or None if it has taken the copy over, so that their scales and their points are one.
        """
        draft, first, keyframe = self._draft, len(self._draft.keyframes), len(source.keyframes) - 1
        if rescaled is None:
            self._ids = np.arange(len(draft.points.anchor))
        self._ratio = 1.0 if rescaled is None else self._ratio / rescaled
        parents = [self._add_pose(source, k) for k in range(first, keyframe + 1)]
        self._add_points(source, first)
        for k, frame, parent in zip(range(first, keyframe + 1), frames, parents, strict=True):
            self._images = dict(list(self._images.items())[-_NEIGHBOURS:]) | {k: frame.pyramid}
            if parent is not None and views is None:
                self._locate(k, parent, frame)
            self._refiner.add_motion(k, frame)
        if views and draft.is_metric(keyframe):
            draft.add_factors(floor_baseline(draft, keyframe, first, ScaleMeasurement(1.0, FIRST_SCALE_SIGMA)))
        if views is None and frames[-1].right is None:
            self._add_own_points(keyframe, frames[-1].depth)
        window = np.flatnonzero(draft.segment == draft.segment[keyframe])[-_WINDOW_KEYFRAMES:]
        self._refiner.adjust_locally(window, _ITERATIONS)
        if views:
            self._refiner.check_start(first, views)
        self._refiner.check_keyframe(
            self._latest_images, near_inverse_depth(self._seen(keyframe)), frames[-1].right is not None
        )
        if self._refiner.global_adjustment.due:
            self._refiner.adjust_globally()
        self._ratio = self._scale_ratio(source, keyframe) or draft.local_scale[keyframe] / source.local_scale[keyframe]
        if frames[-1].dead_reckoning.speed and source.scale_sources[source.segment[keyframe]]:
            self._ratio = draft.calibrated.wheel_scale / source.calibrated.wheel_scale  # Both have the wheels' scale.
        draft.local_scale[keyframe] = self._ratio * source.local_scale[keyframe]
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
        draft, known = self._draft, len(self._ids)
        new = joined([rows(source.points, slice(known, None))])
        new.xy_rho[:, 2] /= self._ratio
        new.sigma[:] /= self._ratio
        new.views[:] = 0
        self._ids = np.append(self._ids, draft.add_points(new))
        for keyframe in range(first, len(source.keyframes)):
            matches = source.keyframes[keyframe].matches
            ids = self._ids[matches.point]
            draft.observe(
                keyframe, rows(matches._replace(point=ids), (matches.point >= known) | (draft.points.views[ids] > 0))
            )
        draft.recalibrate(draft.calibrated)

    def _locate(self, keyframe: int, parent: int, frame: Frame) -> None:
        """Find the copy's points in a keyframe, and solve its pose. Failing that, or in stereo, hold the filter's."""
        draft, pyramid, own = self._draft, self._latest_images()[0][1], self._draft.keyframes[keyframe].matches
        guess = draft.T_keyframe_world[keyframe]
        pose = solve_pose(draft, rows(own, draft.points.anchor[own.point] < keyframe), guess)
        if len(pose.inliers.point) >= _MIN_SHARED_POINTS and not frame.dead_reckoning.speed:
            guess = pose.T_camera_world
        among, rho = neighbouring_keyframes(draft, np.array([parent])), near_inverse_depth(self._seen(keyframe))
        fix, localiser = None, Localiser(draft, _POINTS.tracking)
        if frame.right is None:
            estimated = RelativePose.from_world(draft, parent, guess)
            fix = locate_estimated(localiser, frame._replace(pyramid=pyramid), among[among != keyframe], estimated, rho)
        if fix and fix.usable and not self._is_bridged(parent):
            draft.T_keyframe_world[keyframe] = fix.fit.T_camera_world
            draft.change_lenses(np.array([keyframe]), fix.lens)
            draft.observe(keyframe, rows(fix.fit.inliers, ~np.isin(fix.fit.inliers.point, own.point)))
            anchors = anchors_of(draft, fix.fit.inliers)[:_LINKED_ANCHORS]
            draft.link(keyframe, anchors[anchors < parent])
        else:
            hold_relative_pose(draft, keyframe, parent, rho)

    def _add_own_points(self, keyframe: int, depth: DepthImage | None) -> None:
        draft, ((_, pyramid), *neighbours) = self._draft, self._latest_images()
        views = [View(k, image, draft.relative_pose(k, keyframe)) for k, image in neighbours]
        seen = self._seen(keyframe)
        if self._is_bridged(keyframe):
            views = with_parallax(views, near_inverse_depth(seen))
        depth = depth if draft.is_metric(keyframe) else None
        if views or depth:
            new = find_new_points(pyramid, keyframe, seen, views, draft.calibrated.floor, _POINTS, 1.0, depth)
            insert_points(draft, keyframe, pyramid, new)

    def _is_bridged(self, keyframe: int) -> bool:
        """Return whether a keyframe has come after a gap, and has no points of the copy's own yet."""
        draft = self._draft
        ids = draft.keyframes[keyframe].matches.point
        return (
            draft.is_metric(keyframe)
            and draft.scale_sigma[keyframe] >= BRIDGED_SIGMA
            and bool(np.isin(ids, self._ids).all())
        )

    def _seen(self, keyframe: int) -> Predictions:
        poses, ids = self._draft.T_keyframe_world, self._draft.keyframes[keyframe].matches.point
        return predict(self._latest_images()[0][1], self._draft.points, poses, poses[keyframe], ids)

    def _scale_ratio(self, source: Snapshot, keyframe: int) -> float | None:
        """Return the copy's length for one unit of the filter's map at a keyframe, or None if too few points tell."""
        theirs, points = source.keyframes[keyframe].matches.point, self._draft.points
        ours, rho = self._ids[theirs], source.points.xy_rho[theirs, 2]
        known = (
            (points.views[ours] > 1)
            & (points.sigma[ours] < _MAX_DEPTH_SIGMA_SHARE * points.xy_rho[ours, 2])
            & (rho > 0)
        )
        return (
            float(np.median(rho[known] / points.xy_rho[ours[known], 2]))
            if known.sum() >= _MIN_COMPARED_POINTS
            else None
        )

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
