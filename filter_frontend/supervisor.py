"""Send the filter's keyframes to the adjusted copy of its map, and decide when the filter must start over from that."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from filter_frontend.adjusted_map import AdjustedMap
from filter_frontend.map_writer import MapWriter
from filter_frontend.state.inertial_prediction import ImuEstimate
from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.scale import BRIDGED_SIGMA, ScaleMeasurement
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import READOUT_TIME, UNKNOWNS, WHEEL_SCALE, Calibration
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.initialization.initializer import InitialViews
from ptam_robot.mapping.refinement.building_headings import has_building_heading
from ptam_robot.mapping.refinement.refiner import Options
from ptam_robot.mapping.uncertainty import pose_covariance
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.sensors.imu import ImuSensor
from ptam_robot.settings import TrackingSettings
from ptam_robot.system.frontend import Context
from ptam_robot.system.mapping_thread import MappingThread
from ptam_robot.vision.pyramid import Pyramid

# In replay, the copy's result reaches the filter this many frames after its keyframe.
_JOIN_FRAMES = 1
# Once the rig is known to be wrong, the filter starts over whenever the estimate has moved by more than these.
_MAX_LENS_STEP = 0.008
_MAX_MOUNT_STEP_RAD = np.radians(1.5)
_MAX_MOUNT_STEP_HEIGHTS = 0.04
_MAX_WHEEL_STEP_SHARE = 0.03
# While the rig is right, it only takes over the wheels' scale, whenever that has moved by this share.
_MIN_WHEEL_STEP_SHARE = 0.003
# Its state is scaled if its scale is off by this share, while the copy's is known to the second. An error beyond
# the third is a collapse, and gets a warning.
_MAX_SCALE_ERROR_SHARE = 0.1
_MAX_SURE_SCALE_SIGMA = 0.04
_REPORTED_SCALE_ERROR_SHARE = 0.4
# In a turn on the spot only the depths go wrong, and no pose, so the warning needs this much travel too.
_MIN_REPORTED_TRAVEL_HEIGHTS = 0.3
# The filter is kept level once a plane has held for this many keyframes, which it does not on a road.
_MIN_LEVELLED_KEYFRAMES = 12
# The filter knows these sources of scale better than the copy does, which has them only from the filter.
_FILTERS_OWN_SOURCES = ("stereo", "depth", "target")
_RIG_KINDS = {"lens", "mount", "wheels"}


class Supervisor:
    """Runs on the tracking thread, and owns the thread in which the copy is adjusted."""

    def __init__(self, context: Context, map_writer: MapWriter, options: Options) -> None:
        self._findings = context.findings
        self._writer = map_writer
        self.adjusted = context.shared.snapshot()
        """The latest state of the copy that has reached the filter."""
        self._thread = MappingThread(Map(self.adjusted), context.realtime)
        self._copy = AdjustedMap(self._thread.map, options)
        self._rescaled: float | None = 1.0  # as `AdjustedMap.add_keyframes` takes it
        self._judged = self.adjusted
        self._scale_error = 0.0  # the logarithm of the ratio of the scales at the last keyframe

    @property
    def waited_s(self) -> float:
        return self._thread.waited_s

    @property
    def has_building_heading(self) -> bool:
        """Whether the building's axes hold the heading of the copy's latest keyframe."""
        return has_building_heading(self.adjusted, len(self.adjusted.keyframes) - 1)

    def next_frame(self) -> None:
        """Take up what the copy's thread has done."""
        self._take(self._thread.next_frame())

    def submit(self, frames: Sequence[Frame], views: InitialViews | None = None, wait: bool = False) -> None:
        """Send the keyframes that the filter's map has just gained. With `wait`, take up the result at once."""
        job = partial(self._copy.add_keyframes, self._writer.draft.snapshot(), frames, views, self._rescaled)
        self._rescaled = 1.0
        self._thread.submit(job, _JOIN_FRAMES)
        if wait:
            self._take(self._thread.join())

    def has_news(self) -> bool:
        """Return True once for each state of the copy that has all the filter's keyframes."""
        if self.adjusted is self._judged or len(self.adjusted.keyframes) != len(self._writer.draft.keyframes):
            return False
        self._judged = self.adjusted
        return not self._thread.backlog

    def needs_revision(self) -> bool:
        """Return whether the copy shows that the filter has the rig wrong, or has no metres where there are some."""
        adjusted, draft = self.adjusted, self._writer.draft
        return (
            _masks_more(adjusted.calibrated, draft.calibrated)
            or _is_remounted(draft.calibrated, adjusted.calibrated)
            or (self._rig_is_wrong and _differ(draft.calibrated, adjusted.calibrated))
            or (adjusted.scale_sources[adjusted.segment[-1]] is not None) != draft.is_metric(-1)
        )

    def scale_correction(self, floor_measurement: ScaleMeasurement | None) -> float | None:
        """Return the factor by which the filter must scale its state, if the copy shows that it must."""
        adjusted, draft, latest = self.adjusted, self._writer.draft, len(self.adjusted.keyframes) - 1
        if draft.scale_sources[draft.segment[latest]] in _FILTERS_OWN_SOURCES:
            return None
        ratio = adjusted.local_scale[latest] / draft.local_scale[latest]
        if not draft.is_metric(latest) or adjusted.scale_sigma[latest] > _MAX_SURE_SCALE_SIGMA:
            return None
        # The ratio rests on a few landmarks' depths, so a floor that sides with the filter overrules it.
        if floor_measurement:
            measured = floor_measurement.metres_per_unit
            ratio = ratio if abs(np.log(measured / ratio)) < abs(np.log(measured)) else 1.0
        # In a turn the depths are vague, so it takes two keyframes in a row to show an error.
        errors, self._scale_error = (self._scale_error, float(np.log(ratio))), float(np.log(ratio))
        error = min(map(abs, errors)) if errors[0] * errors[1] > 0 else 0.0
        travel_m = max(ratio, 1) * np.linalg.norm(draft.relative_pose(max(latest - 2, 0), latest)[:3, 3])
        floor = draft.calibrated.floor
        has_driven = floor is None or travel_m > _MIN_REPORTED_TRAVEL_HEIGHTS * floor.height_m
        if error > _REPORTED_SCALE_ERROR_SHARE and has_driven:
            self._findings.report(
                "scale",
                adjusted.keyframes[latest].timestamp,
                f"the filter's scale was lost and has been repaired: it was {1 / ratio:.2f} times the true one, so the "
                "poses just before are wrong; add wheels, or use keyframe mode",
            )
        if error < _MAX_SCALE_ERROR_SHARE:
            return None
        self._rescaled, self._scale_error = float(np.exp(np.copysign(error, errors[1]))), 0.0
        return self._rescaled

    def levelling(self) -> Array | None:
        """Return the motion of the filter's world that gives its latest keyframe the copy's height and tilt.

        The filter has no floor among its states, so its tilt drifts. The copy's keyframes rest on the floor's planes.
        A keyframe that has seen the building's axes gives its heading too.
        """
        adjusted, draft = self.adjusted, self._writer.draft
        plane = adjusted.plane[-1]
        if plane < 0 or (adjusted.plane == plane).sum() < _MIN_LEVELLED_KEYFRAMES or not draft.is_metric(-1):
            return None
        if adjusted.scale_sigma[-1] >= BRIDGED_SIGMA:
            return None  # The copy has no points of its own there.
        ours, theirs = draft.T_keyframe_world[-1], adjusted.T_keyframe_world[-1]
        up = ours[:3, :3].T @ theirs[:3, 2]  # the copy's vertical, in the filter's world
        T = exp(np.append(np.zeros(3), np.cross(up, [0, 0, 1])))
        if self.has_building_heading:
            T[:3, :3] = theirs[:3, :3].T @ ours[:3, :3]
        position = invert(ours)[:3, 3]
        T[:3, 3] = np.append(position[:2], invert(theirs)[2, 3]) - T[:3, :3] @ position
        return T

    def with_wheel_scale(self) -> Calibration | None:
        """Return the filter's calibration with the copy's scale of the wheels, if that differs a little.

        A larger difference would set the wheels against the landmarks, so it waits for a revision.
        """
        used = self._writer.draft.calibrated
        step = (self.adjusted.calibrated.offsets - used.offsets) * (np.arange(UNKNOWNS) == WHEEL_SCALE)
        return used.moved(step) if _MIN_WHEEL_STEP_SHARE < abs(step[WHEEL_SCALE]) < _MAX_WHEEL_STEP_SHARE else None

    def imu_estimate(self) -> ImuEstimate | None:
        """Return what the copy knows of the IMU, or None unless it has aligned that with the filter's segment."""
        adjusted, draft, chain = self.adjusted, self._writer.draft, self.adjusted.inertial
        if chain is None or draft.segment[latest := chain.keyframes[-1]] != self._writer.segment:
            return None
        R_ours_theirs = draft.T_keyframe_world[latest, :3, :3].T @ adjusted.T_keyframe_world[latest, :3, :3]
        gravity = R_ours_theirs @ chain.gravity_in_world(adjusted.T_keyframe_world)
        scale_sigma = adjusted.scale_sigma[latest] * (draft.scale_sources[self._writer.segment] == ImuSensor.name)
        return ImuEstimate(chain.bias[-1], gravity, chain.errors, float(scale_sigma))

    def locate(self, pyramid: Pyramid, guess: RelativePose) -> Fix | None:
        """Return an image's pose in the copy, or None if too few points match there to start a filter from."""
        world, pyramid = self.adjusted, self.adjusted.calibrated.applied_to(pyramid)
        fix = Localiser(world, TrackingSettings()).locate_at(pyramid, guess.keyframe, guess.pose_in(world))
        return fix if fix.usable else None

    def revise(self) -> None:
        """Replace the filter's map with the copy."""
        self._writer.replace_map(self.adjusted)
        self._rescaled, self._scale_error = None, 0.0

    def covariance(self, keyframe: int, T_world_camera: Array, local: Array) -> Array:
        """Return a pose's covariance with the map's drift, and with how far the filter has strayed from the copy."""
        adjusted, draft = self.adjusted, self._writer.draft
        keyframe = min(keyframe, len(adjusted.keyframes) - 1)
        ours, theirs = invert(draft.T_keyframe_world[keyframe]), invert(adjusted.T_keyframe_world[keyframe])
        stray = np.append(ours[:3, 3] - theirs[:3, 3], log(ours @ adjusted.T_keyframe_world[keyframe])[3:])
        return pose_covariance(adjusted, keyframe, T_world_camera, local + np.outer(stray, stray))

    def close(self, finish: bool) -> None:
        """Stop the thread. With `finish`, adjust the whole copy first, and take it over if the rig was wrong."""
        self._take(self._thread.close(self._copy.finish if finish else None))
        if finish and (self._rig_is_wrong or self._has_other_lever_arm):
            self.revise()
        elif finish and self.adjusted.inertial:
            self._take_metres_and_vertical(int(self.adjusted.segment[self.adjusted.inertial.keyframes[0]]))

    def _take_metres_and_vertical(self, segment: int) -> None:
        """Give a segment the copy's final size and tilt, which an IMU shows only over time. It keeps its own shape."""
        adjusted, draft = self.adjusted, self._writer.draft
        own = np.flatnonzero(draft.segment == segment)
        ours, theirs = invert(draft.T_keyframe_world[own]), invert(adjusted.T_keyframe_world[own])
        if draft.scale_sources[segment] == ImuSensor.name:
            draft.rescale(
                segment, float(np.sqrt(theirs[:, :3, 3].var(axis=0).sum() / ours[:, :3, 3].var(axis=0).sum()))
            )
        if draft.calibrated.floor is None:
            draft.move_world(segment, ours[0] @ invert(theirs[0]))
        self._writer.commit()

    @property
    def _rig_is_wrong(self) -> bool:
        return bool(self.adjusted.calibrated.shake_sigma) or any(f.kind in _RIG_KINDS for f in self.adjusted.findings)

    @property
    def _has_other_lever_arm(self) -> bool:
        used, estimated = self._writer.draft.calibrated.floor, self.adjusted.calibrated.floor
        return bool(
            used
            and estimated
            and abs(used.lever_arm_m - estimated.lever_arm_m) > _MAX_MOUNT_STEP_HEIGHTS * used.height_m
        )

    def _take(self, adjusted: Snapshot) -> None:
        if adjusted is not self.adjusted:
            self.adjusted, draft = adjusted, self._writer.draft
            self._findings.extend(adjusted.findings)
            used, latest = draft.calibrated, adjusted.calibrated
            # A mask that shrinks leaves every landmark good, while a new start might be on the person who caused it.
            if _masks_more(used, latest) and not _masks_more(latest, used):
                draft.calibration = used.masked(latest.rig.camera.mask)
            known = len(adjusted.keyframes)
            draft.scale_sigma[:known], draft.drift = adjusted.scale_sigma, adjusted.drift
            draft.inertial = adjusted.inertial
            draft.scale_sigma[known:] = adjusted.scale_sigma[-1] if known else 0.0
            self._writer.commit()


def _masks_more(one: Calibration, other: Calibration) -> bool:
    """Return whether the first calibration masks any pixel that the other does not."""
    mask, others = one.rig.camera.mask, other.rig.camera.mask
    if mask is None or mask is others:
        return False
    return not np.all(mask if others is None else (mask > 0) | (others == 0))


def _is_remounted(used: Calibration, estimated: Calibration) -> bool:
    """Return whether a depth camera has given the copy a mount, or has moved it."""
    if estimated.floor is None or used.floor is None:
        return estimated.floor is not None
    shift_m = np.linalg.norm((estimated.floor.T_robot_camera - used.floor.T_robot_camera)[:3, 3])
    return estimated.given.depth is not None and bool(shift_m > _MAX_MOUNT_STEP_HEIGHTS * used.floor.height_m)


def _differ(used: Calibration, estimated: Calibration) -> bool:
    step = np.abs(estimated.offsets - used.offsets)
    if step[: READOUT_TIME + 1].max() > _MAX_LENS_STEP or step[WHEEL_SCALE] > _MAX_WHEEL_STEP_SHARE:
        return True
    if bool(used.shake_sigma) != bool(estimated.shake_sigma):
        return True
    if used.floor is None or estimated.floor is None:
        return False
    turn = log(invert(used.floor.T_robot_camera) @ estimated.floor.T_robot_camera)[3:]
    return bool(np.linalg.norm(turn) > _MAX_MOUNT_STEP_RAD)
