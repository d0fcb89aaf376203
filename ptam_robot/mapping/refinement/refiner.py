"""The steps that keep one map true to the robot, which every new keyframe goes through."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.graph.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.graph.bundle.problem import Interrupt, never_interrupt
from ptam_robot.graph.freezing import freeze_mount_before
from ptam_robot.graph.marginals import Marginals
from ptam_robot.graph.scale import BRIDGED_SIGMA, ScaleMeasurement
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import FOCAL, READOUT_TIME, WHEEL_SCALE
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches
from ptam_robot.mapping.initialization.initializer import InitialViews
from ptam_robot.mapping.points.measured_depths import observe_depths
from ptam_robot.mapping.refinement.building_headings import BuildingHeadings
from ptam_robot.mapping.refinement.depth_mount import DepthMount
from ptam_robot.mapping.refinement.fixed_pixels import FixedPixels
from ptam_robot.mapping.refinement.floor_distances import FloorDistances
from ptam_robot.mapping.refinement.floor_planes import FloorPlanes
from ptam_robot.mapping.refinement.global_adjustment import GlobalAdjustment
from ptam_robot.mapping.refinement.imu_fusion import ImuFusion
from ptam_robot.mapping.refinement.knocks import Knock, find_knock
from ptam_robot.mapping.refinement.motions import KeyframeInput, MeasuredMotions
from ptam_robot.mapping.refinement.mount_check import MountCheck, with_heading
from ptam_robot.mapping.refinement.priors import CalibrationPriors
from ptam_robot.mapping.refinement.rig_findings import knock_message, report_rig
from ptam_robot.mapping.refinement.ruler_check import RulerCheck
from ptam_robot.mapping.refinement.scale_check import ScaleCheck
from ptam_robot.mapping.refinement.shake_check import ShakeCheck
from ptam_robot.mapping.uncertainty import RULER_SIGMA_SHARE, map_drift, whole_marginals
from ptam_robot.measure.frame import Frame
from ptam_robot.vision.pyramid import Pyramid

# The last adjustment has no later one to finish its work, so it takes more steps.
_GLOBAL_ITERATIONS = 5
_FINAL_ITERATIONS = 7
# An adjustment that has moved the lens by more than this has left outliers and the floor's measurements behind. It is
# repeated, but only so often for one keyframe.
_SETTLED_STEP = 0.005
_MAX_ROUNDS = 3
# A stereo pair confirms the scale to this share at each keyframe.
_STEREO_SIGMA_SHARE = 0.005
# On a floor whose own texture is faint, many of its points are reflections, which spoil a length by this share.
_FAINT_FLOOR_SIGMA_SHARE = 0.06
# Until a turn has shown the focal length, the metres along a straight are as doubtful as most users' focal lengths.
_MAX_FOCAL_SIGMA_SHARE = 0.02

Images = Callable[[], Sequence[tuple[int, Pyramid]]]
"""Returns a keyframe and its nearest neighbours with their images, through the lenses that the map has for them."""


class Options(NamedTuple):
    """Which parts of the refinement are on."""

    lens: bool
    mount: bool
    floor_scale: bool
    headings: bool = False


class Refiner:
    """Adds the robot's knowledge to a draft, adjusts the whole of it when that is due, and notes what seems wrong."""

    def __init__(self, draft: Draft, solver: Solver, options: Options) -> None:
        self._draft = draft
        self._solver = solver
        self._options = options
        self._motions = MeasuredMotions(draft)
        self._scale = ScaleCheck(draft)
        self._imu = ImuFusion(draft)
        # A saved map keeps its world, so its mount cannot be turned over. If another camera made it, the lens is held.
        self._mount = MountCheck(draft) if options.mount and not draft.keyframes else None
        self._depth_mount = DepthMount(draft) if self._mount else None
        lens = options.lens and bool(draft.lenses.any(axis=1).all())
        self._priors = CalibrationPriors(draft.calibrated.given, lens, options.mount)
        rolling = self._priors.frees_lens and draft.calibrated.given.readout_s != 0
        self._shake = ShakeCheck(draft) if rolling else None
        self._distances = FloorDistances(draft, self._priors)
        self._planes = FloorPlanes(draft, solver, self._priors)
        self.global_adjustment = GlobalAdjustment(draft, solver, self._priors)
        self._fixed_pixels: FixedPixels | None = None
        self._rulers = RulerCheck(draft)
        self._headings = BuildingHeadings(draft, self._priors) if options.headings else None
        self._depth_scale: ScaleMeasurement | None = None  # at the latest keyframe
        self._lever_arm_m: float | None = None  # as the floor's image last had it
        self._previous: KeyframeInput | None = None
        self._latest: KeyframeInput | None = None

    @property
    def has_keyframes(self) -> bool:
        return self._latest is not None

    @cached_property
    def _marginals(self) -> Marginals:
        return whole_marginals(self._draft)

    def add_motion(self, keyframe: int, frame: Frame, dead_reckoned: bool = False) -> None:
        """Take a new keyframe, and add what the registered sources have measured since the previous one."""
        draft = self._draft
        self._previous, self._latest = self._latest, KeyframeInput(keyframe, frame)
        self._set_lever_arm(frame.dead_reckoning.lever_arm_m)
        self._planes.add_keyframe(keyframe)
        self._imu.add_keyframe(keyframe, frame)
        if self._headings and self._headings.add_keyframe(keyframe, frame):
            self.global_adjustment.request()
        if self._previous is None or draft.segment[self._previous.keyframe] != draft.segment[keyframe]:
            self._previous = None
            return
        if not dead_reckoned:
            self._cull_moving_points()
        self._scale.add_keyframe(keyframe, self._previous.keyframe)
        matches = draft.keyframes[keyframe].matches
        if len(matches.point) and draft.points.anchor[matches.point].min() < keyframe - 1:
            self._check_shake(matches, draft.T_keyframe_world[keyframe], draft.lenses[keyframe])
        self._motions.add(self._previous, self._latest, dead_reckoned)
        self.global_adjustment.add_step(self._previous.keyframe, keyframe)
        if dead_reckoned:
            self._previous = None

    def observe_depths(self) -> None:
        """Add what a depth camera has measured of the latest keyframe's points. Call this once it has them all."""
        assert self._latest is not None
        draft, (keyframe, frame) = self._draft, self._latest
        self._depth_scale, was_metric = None, draft.is_metric(keyframe)
        if self._depth_mount and (floor := self._depth_mount.better_floor(keyframe, frame)):
            self._remount(floor)
        if frame.depth:
            self._depth_scale = observe_depths(draft, keyframe, frame.depth, draft.lenses[keyframe])
        if self._depth_scale and not was_metric:
            self._begin_metres(keyframe, self._depth_scale.sigma)

    def adjust_locally(self, window: Array, iterations: int) -> None:
        """Adjust the keyframes around the latest, and once more if something that moves has dragged that one along."""
        self.observe_depths()
        graph = adjust_keyframes(self._draft, window, self._solver, iterations)
        if self._cull_moving_points():
            graph = adjust_keyframes(self._draft, window, self._solver, iterations)
        if graph:
            self._marginals.take(graph, whole=False)

    def check_start(self, first: int, views: InitialViews) -> None:
        """Look for shake in the frames between a start's two keyframes. Call this once those are adjusted."""
        draft, lens = self._draft, self._draft.lenses[first]
        first_id = int(np.argmax(draft.points.anchor == first))
        for matches in views.between:
            in_map = matches._replace(point=matches.point + first_id).converted(views.frames[0].pyramid.lens, lens)
            self._check_shake(in_map, draft.T_keyframe_world[first + 1], lens)

    def check_keyframe(self, images: Images, rho: float, has_stereo: bool) -> None:
        """Check the mount and the scale at the latest keyframe, and rest it on the floor.

        Call this once it is adjusted. `rho` is the inverse depth of its near scene.
        """
        assert self._latest is not None
        draft, keyframe = self._draft, self._latest.keyframe
        if len(images()) > 1:
            if self._previous:
                self._check_mount(self._previous, self._latest, images, rho)
            own, nearest = images()[:2]
            self._fixed_pixels = self._fixed_pixels or FixedPixels(draft, own[1])
            self._fixed_pixels.compare(own, nearest, rho)
        was_metric = draft.is_metric(keyframe)
        direct = ScaleMeasurement(1.0, _STEREO_SIGMA_SHARE) if has_stereo else self._depth_scale
        measurements = [direct] if direct else self._measure_floor(images, rho)
        measurements += self._measure_imu(rho)
        if measurements and not was_metric:
            self._begin_metres(keyframe, measurements[0].sigma)
        elif was_metric and self._previous:
            self._check_scale(self._previous, self._latest, measurements)
        self._planes.rest(keyframe)
        if self._options.mount and (knock := find_knock(draft)):
            self._follow_knock(knock)

    def adjust_globally(self, interrupted: Interrupt = never_interrupt, final: bool = False) -> None:
        """Adjust the whole map with the calibration, until that has settled."""
        draft, iterations = self._draft, _FINAL_ITERATIONS if final else _GLOBAL_ITERATIONS
        for _ in range(_MAX_ROUNDS):
            before = draft.calibrated.offsets
            priors_changed = self.global_adjustment.run(iterations, interrupted, final)
            refitted = self._distances.refit()
            moved = (
                np.abs(np.delete(draft.calibrated.offsets - before, [READOUT_TIME, WHEEL_SCALE])).max() > _SETTLED_STEP
            )
            if moved:
                self._planes.choose_again()
            if interrupted() or not (priors_changed or moved or (final and refitted)):
                break
        if (graph := self.global_adjustment.take_finished()) and not final:
            self._marginals.take(graph, whole=True)
        self._planes.level(final)
        if final:
            self._imu.finish()
        report_rig(draft, self._priors)

    def update_drift(self) -> None:
        """Work out each keyframe's covariance in its world. Call this before a commit."""
        calibration, evidence = self._draft.calibrated, self._priors.evidence
        focal = np.clip(evidence.sigmas[FOCAL] - RULER_SIGMA_SHARE, 0, _MAX_FOCAL_SIGMA_SHARE) * bool(calibration.floor)
        # If two rulers disagree by more than either is known to, the map is wrong by its distance from the right one.
        ruler = max(RULER_SIGMA_SHARE, math.hypot(calibration.offsets[WHEEL_SCALE], self._rulers.error / 2))
        self._draft.drift = map_drift(self._draft, self._marginals, ruler, focal)

    def _begin_metres(self, keyframe: int, sigma: float) -> None:
        self._scale.confirm(keyframe, sigma, afresh=True)
        self._motions.catch_up()
        self.global_adjustment.request()

    def _cull_moving_points(self) -> bool:
        return bool(self._previous and self._latest and self._motions.cull_moving_points(self._previous, self._latest))

    def _check_shake(self, matches: Matches, T_camera_world: Array, lens: Array) -> None:
        if self._shake and self._shake.add(matches, T_camera_world, lens):
            self.global_adjustment.request()
            self.global_adjustment.run(_GLOBAL_ITERATIONS)

    def _measure_floor(self, images: Images, rho: float) -> list[ScaleMeasurement]:
        if not self._options.floor_scale or self._draft.calibrated.floor is None:
            return []
        (keyframe, pyramid), *neighbours = images()
        totals = self._latest.frame.dead_reckoning.floor if self._latest else None
        doubt = (
            _FAINT_FLOOR_SIGMA_SHARE * totals.doubtful_m / totals.distance_m if totals and totals.distance_m else 0.0
        )
        measurement = self._distances.add(keyframe, pyramid, neighbours, rho, self._scale.trusts(keyframe), doubt)
        return [measurement] if measurement else []

    def _measure_imu(self, rho: float) -> list[ScaleMeasurement]:
        was_aligned, measurement = self._draft.inertial is not None, self._imu.check_keyframe(rho)
        if self._draft.inertial and not was_aligned:
            self.global_adjustment.request()
        return [measurement] if measurement else []

    def _check_scale(self, previous: KeyframeInput, latest: KeyframeInput, floor: list[ScaleMeasurement]) -> None:
        sensed = self._motions.scale_of(previous, latest)
        if self._motions.wheels_agree(previous, latest):
            # Also in a turn on the spot, which shows no scale, the wheels keep the poses in metres.
            self._draft.scale_sigma[latest.keyframe] = min(self._draft.scale_sigma[latest.keyframe], BRIDGED_SIGMA)
        if floor and sensed and not latest.frame.dead_reckoning.since(previous.frame.dead_reckoning).by_floor:
            self._rulers.compare(sensed[0], floor[0])
        if self._scale.measured(previous.keyframe, latest.keyframe, floor + sensed):
            self.global_adjustment.request()

    def _check_mount(self, previous: KeyframeInput, latest: KeyframeInput, images: Images, rho: float) -> None:
        """If the mount is far off, replace it, and drop all that was measured on what it took for the floor."""
        draft = self._draft
        if self._mount is None or (floor := draft.calibrated.floor) is None:
            return
        motion = latest.frame.dead_reckoning.odometry_since(previous.frame.dead_reckoning)
        self._mount.add_step(previous.keyframe, latest.keyframe, motion, rho)
        better, (own, nearest) = self._mount.better_floor(floor), images()[:2]
        if self._depth_mount and self._depth_mount.has_seen_floor:
            better = with_heading(floor, better) if better else None
        else:
            better = self._mount.floor_overhead(better or floor, *own, nearest, rho) or better
        if better:
            self._remount(better, revoke=self._options.floor_scale)

    def _follow_knock(self, knock: Knock) -> None:
        """Begin a new mount. What was measured through the old one no longer follows the rig, or is void."""
        draft = self._draft
        freeze_mount_before(draft, knock.keyframe)
        self._distances.forget()
        draft.recalibrate(draft.calibrated.remounted(knock.floor))
        self._planes.begin_at(knock.settled, knock.plane)
        self._priors.widen_mount()
        self.global_adjustment.request()
        draft.report("mount", knock_message(draft.calibrated))

    def _set_lever_arm(self, lever_arm_m: float | None) -> None:
        draft, floor = self._draft, self._draft.calibrated.floor
        if floor and lever_arm_m is not None and lever_arm_m != self._lever_arm_m:
            self._lever_arm_m = lever_arm_m
            self._priors.hold_lever_arm()
            self._planes.move_axle(lever_arm_m - floor.lever_arm_m)
            draft.recalibrate(draft.calibrated.with_lever_arm(lever_arm_m))

    def _remount(self, floor: Floor, revoke: bool = False) -> None:
        """Replace the mount. With `revoke`, drop what was measured on the floor of the old one."""
        draft = self._draft
        draft.recalibrate(draft.calibrated.remounted(floor))
        if revoke:
            self._distances.revoke()
        self._planes.reset()
        self._priors.widen_mount()
        self.global_adjustment.request()
        report_rig(draft, self._priors)
