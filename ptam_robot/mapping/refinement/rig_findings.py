"""The warnings for a rig that the motion has shown to be further off than a careful user would leave it."""

from collections.abc import Iterator

import numpy as np

from ptam_robot.findings import wheel_scale_message
from ptam_robot.geometry.poses import invert, log
from ptam_robot.map.calibration import CENTRE, FOCAL, RADIAL, ROTATION, WHEEL_SCALE, Calibration
from ptam_robot.map.draft import Draft
from ptam_robot.mapping.refinement.priors import CalibrationPriors

# Good calibrations and mounts are off by less than these, and the adjustment corrects that without a word.
_FOCAL_TOLERANCE_SHARE = 0.025
_CENTRE_TOLERANCE = 0.04
_BEND_TOLERANCE_SHARE = 0.03
_MOUNT_TOLERANCE_RAD = np.radians(3)
_WHEEL_TOLERANCE_SHARE = 0.08
# An error must also be this many of its own deviations.
_SURE_SIGMAS = 2.5
# The distortion is judged at this share of the way from the image's centre to its corner.
_BEND_RADIUS_SHARE = 0.8
_REMEDY = "the run corrects it, so use its rig_refined.yaml"


def report_rig(draft: Draft, priors: CalibrationPriors) -> None:
    """Add to a map the warnings that its calibration calls for."""
    for kind, message in _rig_faults(draft.calibrated, priors):
        draft.report(kind, message)


def _rig_faults(calibration: Calibration, priors: CalibrationPriors) -> Iterator[tuple[str, str]]:
    evidence = priors.evidence
    if faults := list(_lens_faults(calibration, priors)):
        yield "lens", f"the lens is not as the rig says: {', and '.join(faults)}; {_REMEDY}, or calibrate the camera"
    given, refined = calibration.given.mount, calibration.rig.mount
    if given is None or refined is None:
        return
    error = np.abs(log(invert(given.T_robot_camera) @ refined.T_robot_camera)[3:])
    if (error > np.maximum(_MOUNT_TOLERANCE_RAD, _SURE_SIGMAS * evidence.sigmas[ROTATION])).any():
        angles = [", ".join(f"{round(angle, 1) + 0:.1f}" for angle in mount.rpy_deg) for mount in (refined, given)]
        yield (
            "mount",
            f"the camera is not mounted as the rig says: the motion gives rpy_deg [{angles[0]}], and the rig has "
            f"[{angles[1]}]; {_REMEDY}",
        )
    # On a straight, a wrong focal length looks just like this, so its doubt counts too.
    share = 1 - calibration.height_share
    ratio, sigma = -share * calibration.offsets[WHEEL_SCALE], share * evidence.sigmas[WHEEL_SCALE]
    focal_doubt = _SURE_SIGMAS * evidence.sigmas[FOCAL] + abs(evidence.offsets[FOCAL])
    if abs(ratio) > max(_WHEEL_TOLERANCE_SHARE, np.hypot(_SURE_SIGMAS * sigma, focal_doubt)):
        yield "wheels", wheel_scale_message(float(np.exp(ratio)), calibration.given)


def _lens_faults(calibration: Calibration, priors: CalibrationPriors) -> Iterator[str]:
    given, refined = calibration.given.camera, calibration.rig.camera
    evidence = priors.evidence
    offsets, sigmas = calibration.offsets, evidence.sigmas
    # A building's corners can be sure that the focal length is wrong while they are still unsure by how much.
    is_sure = abs(offsets[FOCAL]) > _SURE_SIGMAS * sigmas[FOCAL] or priors.focal_significance > _SURE_SIGMAS
    if is_sure and abs(offsets[FOCAL]) > _FOCAL_TOLERANCE_SHARE:
        yield f"its focal length is {refined.intrinsics[0]:.0f} pixels, not {given.intrinsics[0]:.0f}"
    if (np.abs(offsets[CENTRE]) > np.maximum(_CENTRE_TOLERANCE, _SURE_SIGMAS * sigmas[CENTRE])).any():
        yield "its centre is at ({:.0f}, {:.0f}), not ({:.0f}, {:.0f})".format(
            *refined.intrinsics[2:], *given.intrinsics[2:]
        )
    radius2 = (_BEND_RADIUS_SHARE * np.hypot(*given.size) / 2 / given.intrinsics[0]) ** 2
    by_radial = np.array([radius2, radius2**2])
    bend, sigma = by_radial @ offsets[RADIAL], np.sqrt(by_radial @ evidence.covariance[RADIAL, RADIAL] @ by_radial)
    if abs(bend) > max(_BEND_TOLERANCE_SHARE, _SURE_SIGMAS * sigma):
        yield f"it bends the image's edge {abs(bend):.0%} further {'out' if bend > 0 else 'in'}"
