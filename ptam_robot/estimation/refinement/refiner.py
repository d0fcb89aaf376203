"""The steps that keep one map true to the robot, which every new keyframe goes through."""

from collections.abc import Callable, Sequence
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptam_robot.estimate import Finding
from ptam_robot.estimation.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.estimation.bundle.problem import Interrupt, never_interrupt
from ptam_robot.estimation.findings import wheel_scale_message, with_finding
from ptam_robot.estimation.frame import Frame
from ptam_robot.geometry.poses import scaled
from ptam_robot.estimation.refinement.fixed_pixels import FixedPixels
from ptam_robot.estimation.refinement.floor_distances import FloorDistances
from ptam_robot.estimation.refinement.floor_planes import FloorPlanes
from ptam_robot.estimation.refinement.global_adjustment import GlobalAdjustment
from ptam_robot.estimation.refinement.motions import KeyframeInput, MeasuredMotions
from ptam_robot.estimation.refinement.mount_check import MountCheck
from ptam_robot.estimation.refinement.priors import CalibrationPriors
from ptam_robot.estimation.refinement.rig_findings import rig_findings
from ptam_robot.estimation.refinement.scale_check import ScaleCheck
from ptam_robot.estimation.refinement.shake_check import ShakeCheck
from ptam_robot.estimation.initialization.initializer import InitialViews
from ptam_robot.kernels.arrays import Array
from ptam_robot.estimation.scale import ScaleMeasurement
from ptam_robot.estimation.uncertainty import RULER_SIGMA_SHARE, map_drift
from ptam_robot.geometry.floor import Floor
from ptam_robot.map.calibration import FOCAL, READOUT_TIME, ROTATION, WHEEL_SCALE
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import BY_HEIGHT, MAX_METRIC_SIGMA, Matches
from ptam_robot.rig import mount_at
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
# Until a turn has shown the focal length, the metres along a straight are as doubtful as most users' focal lengths.
_MAX_FOCAL_SIGMA_SHARE = 0.02
# Two rulers disagree if they differ by more than this share in each of so many steps.
_MAX_RULER_ERROR_SHARE = 0.18
_COMPARED_STEPS = 5

Images = Callable[[], Sequence[tuple[int, Pyramid]]]
"""Returns a keyframe and its nearest neighbours with their images, through the lenses that the map has for them."""


class Options(NamedTuple):
    """Which parts of the refinement are on."""

    lens: bool
    mount: bool
    floor_scale: bool


class Refiner:
    """Adds the robot's knowledge to a draft, adjusts the whole of it when that is due, and notes what seems wrong."""

    def __init__(self, draft: Draft, solver: Solver, options: Options) -> None:
        self._draft = draft
        self._options = options
        self._motions = MeasuredMotions(draft)
        self._distances = FloorDistances(draft)
        self._scale = ScaleCheck(draft)
        # A saved map keeps its world, so its mount cannot be turned over. If another camera made it, the lens is held.
        self._mount = MountCheck(draft) if options.mount and not draft.keyframes else None
        lens = options.lens and bool(draft.lenses.any(axis=1).all())
        self._priors = CalibrationPriors(draft.calibrated.given, lens, options.mount)
        rolling = self._priors.frees_lens and draft.calibrated.given.readout_s != 0
        self._shake = ShakeCheck(draft) if rolling else None
        self._planes = FloorPlanes(draft, solver, self._priors)
        self.global_adjustment = GlobalAdjustment(draft, solver, self._priors)
        self._fixed_pixels: FixedPixels | None = None
        self._ruler_ratios: deque[float] = deque(maxlen=_COMPARED_STEPS)
        self._previous: KeyframeInput | None = None
        self._latest: KeyframeInput | None = None

    @property
    def has_keyframes(self) -> bool:
        return self._latest is not None

    def add_motion(self, keyframe: int, frame: Frame, dead_reckoned: bool = False) -> None:
        """Take a new keyframe, and add what the registered constraints have measured since the previous one."""
        draft = self._draft
        self._previous, self._latest = self._latest, KeyframeInput(keyframe, frame)
        self._planes.add_keyframe(keyframe)
        if self._previous is None or draft.segment[self._previous.keyframe] != draft.segment[keyframe]:
            self._previous = None
            return
        self._scale.add_keyframe(keyframe, self._previous.keyframe)
        matches = draft.keyframes[keyframe].matches
        if len(matches.point) and draft.points.anchor[matches.point].min() < keyframe - 1:
            self._check_shake(matches, draft.T_keyframe_world[keyframe], draft.lenses[keyframe])
        self._motions.add(self._previous, self._latest, dead_reckoned)
        self.global_adjustment.add_step(self._previous.keyframe, keyframe)
        if dead_reckoned:
            self._previous = None

    def check_start(self, first: int, views: InitialViews) -> None:
        """Look for shake in the frames between a start's two keyframes. Call this once those are adjusted."""
        draft, lens = self._draft, self._draft.lenses[first]
        first_id = int(np.argmax(draft.points.anchor == first))
        for matches in views.between:
            in_map = matches._replace(point=matches.point + first_id).converted(views.frames[0].pyramid.lens, lens)
            self._check_shake(in_map, draft.T_keyframe_world[first + 1], lens)

    def check_keyframe(self, images: Images, rho: float, has_stereo: bool) -> None:
        """Check the mount and the scale at the latest keyframe, and rest it on the floor. Call this once it is adjusted.

        `rho` is the inverse depth of its near scene.
        """
        assert self._latest is not None
        draft, keyframe = self._draft, self._latest.keyframe
        if self._mount and self._previous and draft.calibrated.floor and len(images()) > 1:
            self._check_mount(self._mount, self._previous, self._latest, images, rho)
        if len(images()) > 1:
            self._check_fixed_pixels(images, rho)
        was_metric = draft.is_metric(keyframe)
        measurements = [ScaleMeasurement(1.0, _STEREO_SIGMA_SHARE)] if has_stereo else self._measure_floor(images, rho)
        if measurements and not was_metric:
            self._scale.confirm(keyframe, measurements[0].sigma, afresh=True)
            self._motions.catch_up()
            self.global_adjustment.request()
        elif was_metric and self._previous:
            self._check_scale(self._previous, self._latest, measurements)
        self._planes.rest(keyframe)

    def adjust_globally(self, interrupted: Interrupt = never_interrupt, final: bool = False) -> None:
        """Adjust the whole map with the calibration, until that has settled."""
        draft = self._draft
        for _ in range(_MAX_ROUNDS):
            before = draft.calibrated.offsets
            priors_changed = self.global_adjustment.run(_FINAL_ITERATIONS if final else _GLOBAL_ITERATIONS, interrupted)
            refitted = self._distances.refit()
            if moved := np.abs(np.delete(draft.calibrated.offsets - before, [READOUT_TIME, WHEEL_SCALE])).max() > _SETTLED_STEP:
                self._planes.choose_again()
            if interrupted() or not (priors_changed or moved or (final and refitted)):
                break
        self._planes.level(final)
        self._report_rig()
        if __import__("os").environ.get("DBG"):
            np.set_printoptions(precision=4, suppress=True, linewidth=250)
            print(len(draft.keyframes), round(draft.keyframes[-1].timestamp, 1), draft.calibrated.offsets[:10], self._priors.evidence.offsets[:6], self._priors.evidence.sigmas[:10], np.flatnonzero(self._priors.widened), np.bincount(draft.plane+1)[:20], flush=True)

    def update_drift(self) -> None:
        """Work out each keyframe's covariance in its world. Call this before a commit."""
        calibration, evidence = self._draft.calibrated, self._priors.evidence
        focal = np.clip(evidence.sigmas[FOCAL] - RULER_SIGMA_SHARE, 0, _MAX_FOCAL_SIGMA_SHARE) if calibration.floor else 0.0
        # If two rulers disagree, the map is wrong by its distance from whichever of them is right.
        sigma = float(np.linalg.norm([RULER_SIGMA_SHARE, focal, calibration.offsets[WHEEL_SCALE], self._ruler_error / 2]))
        self._draft.drift = map_drift(self._draft, sigma)

    def report(self, kind: str, message: str) -> None:
        """Add a warning to the map, at the time of its latest keyframe."""
        finding = Finding(kind=kind, timestamp=self._draft.keyframes[-1].timestamp, message=message)
        self._draft.findings = with_finding(self._draft.findings, finding)

    def _check_shake(self, matches: Matches, T_camera_world: Array, lens: Array) -> None:
        if self._shake and self._shake.add(matches, T_camera_world, lens):
            self.global_adjustment.request()
            self.global_adjustment.run(_GLOBAL_ITERATIONS)

    def _check_fixed_pixels(self, images: Images, rho: float) -> None:
        draft, ((keyframe, own), (other, image)) = self._draft, images()[:2]
        calibration, floor = draft.calibrated, draft.calibrated.floor
        if floor and not draft.is_metric(keyframe):
            floor = Floor(scaled(floor.T_robot_camera, 1 / (rho * floor.height_m)))  # No floor is further than the scene.
        fixed = self._fixed_pixels = self._fixed_pixels or FixedPixels(own)
        if fixed.compare(own, image, draft.relative_pose(other, keyframe), floor, calibration.given.camera.mask):
            camera = replace(calibration.rig.camera, mask=fixed.mask(calibration.given.camera.mask))
            draft.calibration = replace(calibration, rig=replace(calibration.rig, camera=camera))
            if camera.mask is not None:
                draft.cull_masked(camera.mask)
        if fixed.confirmed_share:
            self.report(
                "fixed_pixels",
                f"part of the image moves with the robot: {fixed.confirmed_share:.0%} of it shows the robot's body, "
                "dirt or an overlay; the run masks it, so use its rig_refined.yaml, or move the camera",
            )

    def _measure_floor(self, images: Images, rho: float) -> list[ScaleMeasurement]:
        if not self._options.floor_scale or self._draft.calibrated.floor is None:
            return []
        (keyframe, pyramid), *neighbours = images()
        measurement = self._distances.add(keyframe, pyramid, neighbours, rho, self._scale.trusts(keyframe))
        if __import__("os").environ.get("DBG"):
            draft = self._draft
            print("F", keyframe, round(draft.keyframes[keyframe].timestamp, 1), measurement and np.round(measurement, 3), round(rho, 2), len(draft.keyframes[keyframe].matches.point), draft.relative_pose(keyframe - 1, keyframe)[:3, 3].round(3), draft.plane[keyframe - 1], draft.scale_sigma[keyframe].round(3))
        return [measurement] if measurement else []

    def _check_scale(self, previous: KeyframeInput, latest: KeyframeInput, floor: list[ScaleMeasurement]) -> None:
        sensed = self._motions.scale_of(previous, latest)
        if floor and sensed:
            self._compare_rulers(float(np.log(sensed[0].metres_per_unit / floor[0].metres_per_unit)))
        if factor := self._scale.measured(previous.keyframe, latest.keyframe, floor + sensed):
            self.global_adjustment.request()
            self.report(
                "scale",
                f"the map's scale was lost and has been repaired: it was {1 / factor:.2f} times the true one, so "
                "the poses just before are wrong; avoid turning on the spot in front of a blank wall, or add wheels",
            )
        elif self._draft.scale_sigma[latest.keyframe] > MAX_METRIC_SIGMA:
            self.report(
                "scale",
                "nothing confirms the map's scale: poses are not in metres until something does; let the camera see "
                "the floor ahead, or add wheels or a second camera",
            )

    def _compare_rulers(self, log_ratio: float) -> None:
        """Take the ratio of the wheels' distance to the camera's. The adjustment rejects those that are far from one."""
        self._ruler_ratios.append(log_ratio)
        if self._mount and abs(log_ratio) < _MAX_RULER_ERROR_SHARE:
            self._mount.floor_is_seen = True
        if error := self._ruler_error:
            calibration = self._draft.calibrated
            error -= (1 - calibration.height_share) * calibration.offsets[WHEEL_SCALE]
            self.report("wheels", wheel_scale_message(float(np.exp(error)), calibration.given))

    @property
    def _ruler_error(self) -> float:
        """The logarithm of the ratio by which the wheels and the camera have lately kept disagreeing, or else zero."""
        ratios = np.array(self._ruler_ratios)
        lasting = len(ratios) == _COMPARED_STEPS and np.abs(ratios).min() > max(_MAX_RULER_ERROR_SHARE, np.ptp(ratios))
        return float(np.median(ratios)) if lasting else 0.0

    def _check_mount(
        self, check: MountCheck, previous: KeyframeInput, latest: KeyframeInput, images: Images, rho: float
    ) -> None:
        draft, keyframe = self._draft, latest.keyframe
        check.add_step(previous.keyframe, keyframe, latest.frame.dead_reckoning.since(previous.frame.dead_reckoning), rho)
        assert draft.calibrated.floor
        better = check.better_floor(draft.calibrated.floor)
        own, nearest = images()[:2]
        if better := check.floor_overhead(better or draft.calibrated.floor, *own, nearest, rho) or better:
            self._replace_mount(better)

    def _replace_mount(self, floor: Floor) -> None:
        """Take up another mount, and drop all that was measured on what the old one took for the floor."""
        draft, calibration = self._draft, self._draft.calibrated
        offsets = calibration.offsets.copy()
        offsets[ROTATION] = 0
        draft.recalibrate(replace(calibration, rig=replace(calibration.rig, mount=mount_at(floor.T_robot_camera)), offsets=offsets))
        constraints = draft.constraints
        draft.constraints = constraints._replace(weight=constraints.weight * (constraints.ruler != BY_HEIGHT)[:, None, None])
        if self._options.floor_scale:
            draft.scale_sources = [None if source == "floor" else source for source in draft.scale_sources]
        self._distances.forget()
        self._planes.reset()
        self._priors.widen_mount()
        self.global_adjustment.request()
        self._report_rig()

    def _report_rig(self) -> None:
        for kind, message in rig_findings(self._draft.calibrated, self._priors.evidence):
            self.report(kind, message)
