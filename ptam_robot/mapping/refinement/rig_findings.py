"""The warnings for a rig that the motion has shown to be further off than a careful user would leave it."""

from collections.abc import Iterator

import numpy as np

from ptam_robot.findings import wheel_scale_message
from ptam_robot.geometry.poses import invert, log
from ptam_robot.map.calibration import ASPECT, CENTRE, FOCAL, LEVER_ARM, RADIAL, ROTATION, WHEEL_SCALE, Calibration
from ptam_robot.map.draft import Draft
from ptam_robot.mapping.refinement.priors import CalibrationPriors
from ptam_robot.rig import Mount

# Good calibrations and mounts are off by less than these, and the adjustment corrects that without a word.
_FOCAL_TOLERANCE_SHARE = 0.025
_CENTRE_TOLERANCE = 0.04
_BEND_TOLERANCE_SHARE = 0.03
_MOUNT_TOLERANCE_RAD = np.radians(3)
_LEVER_ARM_TOLERANCE_HEIGHTS = 0.18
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


def knock_message(calibration: Calibration) -> str:
    """Return the warning for a mount that has changed in mid-run."""
    assert calibration.rig.mount is not None
    return (
        f"the camera has tilted on the robot: the motion now gives rpy_deg [{_angles(calibration.rig.mount)}], so "
        "either it was knocked, or the robot leans; the run follows it, but fix the camera and calibrate its mount"
    )


def _angles(mount: Mount) -> str:
    return ", ".join(f"{round(angle, 1) + 0:.1f}" for angle in mount.rpy_deg)


def _rig_faults(calibration: Calibration, priors: CalibrationPriors) -> Iterator[tuple[str, str]]:
    evidence = priors.evidence
    if faults := list(_lens_faults(calibration, priors)):
        yield "lens", f"the lens is not as the rig says: {', and '.join(faults)}; {_REMEDY}, or calibrate the camera"
    given, refined = calibration.given.mount, calibration.rig.mount
    if given is None or refined is None:
        return
    error = np.abs(log(invert(given.T_robot_camera) @ refined.T_robot_camera)[3:])
    if (error > np.maximum(_MOUNT_TOLERANCE_RAD, _SURE_SIGMAS * evidence.sigmas[ROTATION])).any():
        yield (
            "mount",
            f"the camera is not mounted as the rig says: the motion gives rpy_deg [{_angles(refined)}], and the rig "
            f"has [{_angles(given)}]; {_REMEDY}",
        )
    tolerance_m = np.maximum(
        _LEVER_ARM_TOLERANCE_HEIGHTS * given.position[2], _SURE_SIGMAS * evidence.sigmas[LEVER_ARM]
    )
    if (np.abs(calibration.offsets[LEVER_ARM]) > tolerance_m).any():
        (ahead, left, _), stated = refined.position, given.position
        yield (
            "mount",
            f"the camera is not where the rig says: its turns put it about {ahead:.2f} m ahead of the axle and "
            f"{left:.2f} m to the left, and the rig has {stated[0]:.2f} and {stated[1]:.2f}; {_REMEDY}",
        )
    # On a straight, a wrong focal length looks just like this, so its doubt counts too.
    share = 1 - calibration.height_share
    ratio, sigma = -share * calibration.offsets[WHEEL_SCALE], share * evidence.sigmas[WHEEL_SCALE]
    focal_doubt = _SURE_SIGMAS * evidence.sigmas[FOCAL] + abs(evidence.offsets[FOCAL])
    # So does an image of the wrong height, if there is any sign of that.
    aspect_doubt = abs(evidence.offsets[ASPECT]) * (abs(evidence.offsets[ASPECT]) > evidence.sigmas[ASPECT])
    if abs(ratio) > max(_WHEEL_TOLERANCE_SHARE, np.hypot(_SURE_SIGMAS * sigma, focal_doubt + aspect_doubt)):
        yield "wheels", wheel_scale_message(float(np.exp(ratio)), calibration.given)


def _lens_faults(calibration: Calibration, priors: CalibrationPriors) -> Iterator[str]:
    given, refined = calibration.given.camera, calibration.rig.camera
    evidence = priors.evidence
    offsets, sigmas = calibration.offsets, evidence.sigmas
    # A building's corners can be sure that the focal length is wrong while they are still unsure by how much.
    is_sure = abs(offsets[FOCAL]) > _SURE_SIGMAS * sigmas[FOCAL] or priors.focal_significance > _SURE_SIGMAS
    if is_sure and abs(offsets[FOCAL]) > _FOCAL_TOLERANCE_SHARE:
        yield f"its focal length is {refined.intrinsics[0]:.0f} pixels, not {given.intrinsics[0]:.0f}"
    # On a straight, wheels of the wrong size look like an image of the wrong height.
    alone = priors.evidence_without_wheels
    if min(abs(offsets[ASPECT]), abs(alone.offsets[ASPECT])) > _SURE_SIGMAS * alone.sigmas[ASPECT] > 0:
        yield f"its image is {np.exp(offsets[ASPECT]):.2f} times as high, as if it had been resized and not cropped"
    if (np.abs(offsets[CENTRE]) > np.maximum(_CENTRE_TOLERANCE, _SURE_SIGMAS * sigmas[CENTRE])).any():
        yield "its centre is at ({:.0f}, {:.0f}), not ({:.0f}, {:.0f})".format(
            *refined.intrinsics[2:], *given.intrinsics[2:]
        )
    radius2 = (_BEND_RADIUS_SHARE * np.hypot(*given.size) / 2 / given.intrinsics[0]) ** 2
    by_radial = np.array([radius2, radius2**2])
    bend, sigma = by_radial @ offsets[RADIAL], np.sqrt(by_radial @ evidence.covariance[RADIAL, RADIAL] @ by_radial)
    if abs(bend) > max(_BEND_TOLERANCE_SHARE, _SURE_SIGMAS * sigma):
        yield f"it bends the image's edge {abs(bend):.0%} further {'out' if bend > 0 else 'in'}"
