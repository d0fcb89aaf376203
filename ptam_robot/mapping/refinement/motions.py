"""Add to the map the motions between keyframes that something other than its images has measured."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.graph.factors.relative import HeldPoses
from ptam_robot.graph.gate import contradicts_map
from ptam_robot.graph.scale import BRIDGED_SIGMA, ScaleMeasurement, put_in_metres
from ptam_robot.graph.variables import Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import known_points_in
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.matcher import predict
from ptam_robot.measure.matching.slip import Judgement, judge_in_map
from ptam_robot.measure.registry import SOURCES
from ptam_robot.measure.sources.base import FramePair, Source
from ptam_robot.sensors.mount import camera_motion

# With this many matches a keyframe's pose is sure enough to show that a sensor has slipped, unless its scale is vague.
_WELL_TRACKED_MATCHES = 60
# A step is in dispute if it ends further from the wheels' end than a share of its length plus a constant.
_DISPUTED_SHARE = 0.15
_DISPUTED_HEIGHTS = 0.04
# A point shows how near the scene is if its inverse depth is known to this share.
_MAX_DEPTH_SIGMA_SHARE = 0.2
# This many steps wait for the metres. Each holds its frames, and so their images.
_MAX_WAITING_STEPS = 24
# A sensor gives the length of one step between keyframes to about this share.
_TRAVEL_SIGMA_SHARE = 0.03
# Another estimator's motion between two keyframes is trusted to about these deviations.
_ESTIMATED_TRAVEL_SIGMA_SHARE = 0.02
_ESTIMATED_TRAVEL_SIGMA_DEPTHS = 0.002
_ESTIMATED_TURN_SIGMA_RAD = 0.005


class KeyframeInput(NamedTuple):
    """A keyframe's number in the map, and the frame that it was made from."""

    keyframe: int
    frame: Frame


class MeasuredMotions:
    """Applies the registered sources between the successive keyframes of one segment."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._sources = [source() for source in SOURCES]
        self._before_metres: deque[tuple[KeyframeInput, KeyframeInput]] = deque(maxlen=_MAX_WAITING_STEPS)

    def add(self, before: KeyframeInput, after: KeyframeInput, dead_reckoned: bool) -> None:
        """Add what each source measures between two keyframes. The first that knows a distance may set the scale.

        Keyframes that only `dead_reckoned` travel connects share no view, so there the images cannot overrule a sensor.
        """
        draft = self._draft
        pair = self._pair(before, after, well_tracked=not dead_reckoned and self._is_well_tracked(before, after))
        for source in self._sources:
            if not pair.metric:
                pair = _scale_by_travel(draft, draft.segment[after.keyframe], source, pair)
        depths = known_points_in(draft, after.keyframe, _MAX_DEPTH_SIGMA_SHARE)[:, 2]
        pair = pair._replace(rho=1 / np.median(depths) if len(depths) else 0.0)
        tables = [table for source in self._sources for table in source.measure(pair)]
        for table in tables:
            if not (pair.well_tracked and contradicts_map(table, Values.of(draft))):
                draft.add_factors(table)
        if draft.calibrated.floor and not (pair.metric or tables or dead_reckoned):
            self._before_metres.append((before, after))

    def catch_up(self) -> None:
        """Add the motions that could not be used until their segment was put in metres."""
        waiting = [step for step in self._before_metres if self._draft.is_metric(step[1].keyframe)]
        self._before_metres.clear()
        for step in waiting:
            self.add(*step, dead_reckoned=False)

    def scale_of(self, before: KeyframeInput, after: KeyframeInput) -> list[ScaleMeasurement]:
        """Return the scale of the step between two keyframes, by each source that knows its length."""
        pair = self._pair(before, after, well_tracked=False)  # A length does not depend on that.
        units = float(np.linalg.norm(pair.T_before_after[:3, 3]))
        sigma, floor = _TRAVEL_SIGMA_SHARE, pair.calibration.floor
        if floor and units:  # Tipping onto a ramp swings the camera, which wheels do not measure.
            tilt = np.linalg.norm(pair.T_before_after[:3, :3] @ floor.down - floor.down)
            sigma = max(sigma, float(tilt) * floor.height_m / units)
        lengths = (source.travel_m(pair) for source in self._sources)
        return [ScaleMeasurement(metres / units, sigma) for metres in lengths if metres and units]

    def _pair(self, before: KeyframeInput, after: KeyframeInput, well_tracked: bool) -> FramePair:
        draft = self._draft
        T_before_after = draft.relative_pose(before.keyframe, after.keyframe)
        return FramePair(
            before.keyframe,
            after.keyframe,
            before.frame,
            after.frame,
            T_before_after,
            metric=draft.is_metric(after.keyframe),
            well_tracked=well_tracked,
            calibration=draft.calibrated,
        )

    def _is_well_tracked(self, before: KeyframeInput, after: KeyframeInput) -> bool:
        """Return whether the images may overrule a sensor on this step, because no moving thing could have given it."""
        draft, keyframe = self._draft, after.keyframe
        matches = draft.keyframes[keyframe].matches
        if len(matches.point) < _WELL_TRACKED_MATCHES or draft.scale_sigma[keyframe] >= BRIDGED_SIGMA:
            return False
        sensed = self._far_from_wheels(before, after)
        return self._judge(before, after, sensed).slipped

    def wheels_agree(self, before: KeyframeInput, after: KeyframeInput) -> bool:
        """Return whether the wheels have measured this step, and the map has it about as they do."""
        has_travel = after.frame.dead_reckoning.since(before.frame.dead_reckoning).has_travel
        return has_travel and self._far_from_wheels(before, after) is None

    def cull_moving_points(self, before: KeyframeInput, after: KeyframeInput) -> bool:
        """If something that moves has dragged a keyframe away from the wheels, cull its points and put it back.

        Return whether that was so.
        """
        draft, sensed = self._draft, self._far_from_wheels(before, after)
        if sensed is None or (judgement := self._judge(before, after, sensed)).slipped:
            return False
        draft.cull(draft.keyframes[after.keyframe].matches.point[judgement.moving], range(len(draft.keyframes)))
        draft.T_keyframe_world[after.keyframe] = sensed
        return True

    def _far_from_wheels(self, before: KeyframeInput, after: KeyframeInput) -> Array | None:
        """Return the `T_keyframe_world` that the wheels give the later keyframe, if that is far from the map's."""
        draft, calibration = self._draft, self._draft.calibrated
        motion = after.frame.dead_reckoning.since(before.frame.dead_reckoning).scaled(calibration.wheel_scale)
        if calibration.floor is None or not (motion.has_travel and draft.is_metric(after.keyframe)):
            return None
        T_before_sensed = camera_motion(calibration.floor.T_robot_camera, motion.T_before_after)
        error = T_before_sensed[:3, 3] - draft.relative_pose(before.keyframe, after.keyframe)[:3, 3]
        if np.linalg.norm(error) < _DISPUTED_SHARE * motion.distance_m + _DISPUTED_HEIGHTS * calibration.floor.height_m:
            return None
        return invert(T_before_sensed) @ draft.T_keyframe_world[before.keyframe]

    def _judge(self, before: KeyframeInput, after: KeyframeInput, T_sensed_world: Array | None) -> Judgement:
        draft, T_keyframe_world = self._draft, self._draft.T_keyframe_world[after.keyframe]
        matches = draft.keyframes[after.keyframe].matches
        motion = after.frame.dead_reckoning.since(before.frame.dead_reckoning)
        if motion.slipped:
            return Judgement(True, np.zeros(len(matches.point), bool))
        shift = np.zeros(3) if T_sensed_world is None else (T_keyframe_world @ invert(T_sensed_world))[:3, 3]
        earlier = draft.keyframes[before.keyframe].matches.point
        in_view = predict(after.frame.pyramid, draft.points, draft.T_keyframe_world, T_keyframe_world, earlier).point
        found_share = float(np.isin(in_view, matches.point).sum() / max(len(in_view), 1))
        return judge_in_map(
            draft, after.frame.pyramid, matches, T_keyframe_world, shift, found_share * (not motion.floor_seen)
        )


def hold_relative_pose(draft: Draft, a: int, b: int, rho: float, slide_m: float = 0.0) -> None:
    """Keep two keyframes that share no points about as they are to each other.

    `rho` is the scene's inverse depth, and `slide_m` is any further deviation of their distance.
    """
    T_a_b = draft.relative_pose(a, b)
    travel_sigma = _ESTIMATED_TRAVEL_SIGMA_SHARE * np.linalg.norm(T_a_b[:3, 3]) + _ESTIMATED_TRAVEL_SIGMA_DEPTHS / rho
    weight = np.diag(1 / np.repeat([travel_sigma + slide_m, _ESTIMATED_TURN_SIGMA_RAD], 3))
    draft.add_factors(HeldPoses.single(a, b, T_a_b, weight))


def _scale_by_travel(draft: Draft, segment: int, source: Source, pair: FramePair) -> FramePair:
    """Put the segment in metres if the source knows the pair's distance, and return the pair as it then is."""
    metres = source.travel_m(pair)
    units = float(np.linalg.norm(pair.T_before_after[:3, 3]))
    if metres is None or not min(metres, units) > 1e-6:
        return pair
    put_in_metres(draft, segment, metres / units, source.scale_source)
    T = pair.T_before_after.copy()
    T[:3, 3] = T[:3, 3] * metres / units
    return pair._replace(T_before_after=T, metric=True)
