"""A trajectory's errors against a reference. docs/compare.md defines each figure."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import invert, make_pose, scaled
from ptam_robot.geometry.two_view import nearest_rotation
from ptam_robot.io.timeline import nearest_times
from ptam_robot.kernels.arrays import Array

# An estimate is compared with a reference pose only if their times are this close, so that little motion lies between.
MAX_PAIR_GAP_S = 0.005
# Coverage asks only whether there was an estimate at about that time, so it allows a wider gap.
_MAX_COVERAGE_GAP_S = 0.02
# Fewer positions than this cannot fix an alignment, so such a trajectory is not scored.
MIN_SCORED_POSES = 3
# The relative pose error is taken over this interval, so that it reads as an error per second.
_RPE_INTERVAL_S = 1.0
# Drift is measured over sub-paths of these shares of the reference's length, which suits a room as well as a road.
_DRIFT_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5)
# Poses are discrete, so a pair of them may miss the wanted interval or length by this share.
_MAX_INTERVAL_ERROR_SHARE = 0.1
# A covariance with an eigenvalue below this counts as singular, as that of a pose which defines the world is.
_MIN_VARIANCE = 1e-11


class Score(NamedTuple):
    """The absolute errors of a trajectory. ATE is the absolute trajectory error, the RMS error of the positions."""

    coverage: float  # the share of reference poses that have an estimate
    ate_se3: float  # metres, after the best rigid alignment
    ate_sim3: float  # metres, with the scale fitted too
    scale: float  # the fitted scale, as a factor on the estimate
    rot_deg: float  # the RMS orientation error, after fitting one rotation
    path_m: float  # the length of the reference


class Pairs(NamedTuple):
    """The reference's poses that have an estimate, and those estimates."""

    timestamps: Array
    truth: Array  # (N, 4, 4) T_world_camera of the reference
    ours: Array  # (N, 4, 4) T_world_camera of the estimate, in its own world


class Alignment(NamedTuple):
    """A similarity from the estimate's world to the reference's: first the scale, and then a rigid motion."""

    T_truth_ours: Array
    scale: float

    def apply(self, poses: Array) -> Array:
        """Return (N, 4, 4) poses in the reference's world."""
        return self.T_truth_ours @ scaled(poses, self.scale)

    def move(self, points: Array) -> Array:
        """Return (N, 3) points in the reference's world."""
        return self.scale * points @ self.T_truth_ours[:3, :3].T + self.T_truth_ours[:3, 3]


def pair_up(reference: Trajectory, estimate: Trajectory) -> Pairs:
    """Pair each reference pose with the estimate that is nearest in time, if that is near enough."""
    nearest, gap_s = nearest_times(estimate.timestamps, reference.timestamps)
    paired = gap_s <= MAX_PAIR_GAP_S
    ours = estimate.T_world_camera[nearest[paired]]
    return Pairs(reference.timestamps[paired], reference.T_world_camera[paired], ours)


def align(pairs: Pairs, with_scale: bool) -> Alignment:
    """Fit the estimated positions to the reference's by least squares (Umeyama 1991)."""
    target, source = pairs.truth[:, :3, 3], pairs.ours[:, :3, 3]
    target_mean, source_mean = target.mean(axis=0), source.mean(axis=0)
    target, source = target - target_mean, source - source_mean
    R = nearest_rotation(target.T @ source)
    scale = float((source @ R.T * target).sum() / max((source**2).sum(), 1e-30)) if with_scale else 1.0
    return Alignment(make_pose(R, target_mean - scale * R @ source_mean), scale)


def position_errors(pairs: Pairs, alignment: Alignment) -> Array:
    """Return the (N, 3) aligned positions of the estimate minus those of the reference."""
    return alignment.move(pairs.ours[:, :3, 3]) - pairs.truth[:, :3, 3]


def rotation_between_worlds(pairs: Pairs) -> Rotation:
    """Return the rotation from the estimate's world to the reference's that fits the orientations best.

    The rotation of `align` cannot serve, because positions along a line leave the rotation about that line open.
    """
    return Rotation.from_matrix(pairs.truth[:, :3, :3] @ pairs.ours[:, :3, :3].transpose(0, 2, 1)).mean()


def path_lengths(poses: Array) -> Array:
    """Return the length of the path from the first pose to each pose."""
    return np.append(0, np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).cumsum())


def score(reference: Trajectory, estimate: Trajectory) -> Score:
    """Return the estimate's coverage and absolute errors. The errors are NaN if fewer than three poses pair up."""
    pairs = pair_up(reference, estimate)
    path_m = float(path_lengths(reference.T_world_camera)[-1])
    if len(pairs.timestamps) < MIN_SCORED_POSES:
        return Score(0.0, np.nan, np.nan, np.nan, np.nan, path_m)
    rigid, similar = align(pairs, with_scale=False), align(pairs, with_scale=True)
    ours = rotation_between_worlds(pairs) * Rotation.from_matrix(pairs.ours[:, :3, :3])
    rot_deg = rms((Rotation.from_matrix(pairs.truth[:, :3, :3]) * ours.inv()).as_rotvec(degrees=True))
    coverage = float((nearest_times(estimate.timestamps, reference.timestamps)[1] <= _MAX_COVERAGE_GAP_S).mean())
    ate_se3, ate_sim3 = (rms(position_errors(pairs, alignment)) for alignment in (rigid, similar))
    return Score(coverage, ate_se3, ate_sim3, similar.scale, rot_deg, path_m)


def relative_errors(pairs: Pairs, first: Array, second: Array) -> tuple[Array, Array]:
    """Return the errors, in metres and in degrees, of the motions from the poses at `first` to those at `second`."""
    error = invert(invert(pairs.truth[first]) @ pairs.truth[second]) @ invert(pairs.ours[first]) @ pairs.ours[second]
    angles = Rotation.from_matrix(error[:, :3, :3]).magnitude() if len(error) else np.zeros(0)
    return np.linalg.norm(error[:, :3, 3], axis=1), np.degrees(angles)


def rpe(pairs: Pairs) -> tuple[float, float]:
    """Return the RMS relative pose error, in metres and in degrees, over all pairs of poses a second apart."""
    second, gap_s = nearest_times(pairs.timestamps, pairs.timestamps + _RPE_INTERVAL_S)
    first = np.flatnonzero(gap_s <= _MAX_INTERVAL_ERROR_SHARE * _RPE_INTERVAL_S)
    metres, degrees = relative_errors(pairs, first, second[first])
    return rms(metres), rms(degrees)


def drift_percent(pairs: Pairs, lengths_m: Array) -> float:
    """Return the mean error at the end of all sub-paths of these lengths, in percent of the length, as KITTI does."""
    distance = path_lengths(pairs.truth)
    shares = [np.zeros(0)]
    for length_m in lengths_m[lengths_m > 0]:
        second, gap_m = nearest_times(distance, distance + length_m)
        first = np.flatnonzero(gap_m <= _MAX_INTERVAL_ERROR_SHARE * length_m)
        shares.append(relative_errors(pairs, first, second[first])[0] / length_m)
    all_shares = np.concatenate(shares)
    return 100 * float(all_shares.mean()) if len(all_shares) else np.nan


def nees(pairs: Pairs, covariances: Array) -> Array:
    """Return each pose's normalised estimation error squared, eᵀ P⁻¹ e, or NaN where its covariance P is singular.

    The covariances are laid out as `Estimate.covariance`. Both sides of the pairs must be in the same world.
    """
    rotations = Rotation.from_matrix(pairs.truth[:, :3, :3] @ pairs.ours[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    errors = np.hstack([pairs.truth[:, :3, 3] - pairs.ours[:, :3, 3], rotations])
    variances, axes = np.linalg.eigh(covariances)
    along = np.einsum("nij,ni->nj", axes, errors)
    return (along**2 / np.where(variances > _MIN_VARIANCE, variances, np.nan)).sum(axis=1)


def figures(reference: Trajectory, estimate: Trajectory, metric: bool) -> dict[str, float]:
    """Return every error by its column's name. Relative errors are taken at the fitted scale, unless `metric`."""
    result = score(reference, estimate)
    pairs = pair_up(reference, estimate)
    scale = 1.0 if metric or np.isnan(result.scale) else result.scale
    pairs = pairs._replace(ours=scaled(pairs.ours, scale))
    rpe_m, rpe_deg = rpe(pairs)
    return result._asdict() | {
        "scale_error_pct": 100 * (1 / result.scale - 1) if metric and result.scale else np.nan,
        "rpe_m": rpe_m,
        "rpe_deg": rpe_deg,
        "drift_pct": drift_percent(pairs, result.path_m * np.array(_DRIFT_SHARES)),
    }


def rms(errors: Array) -> float:
    """Return the root mean square of N numbers, or of the lengths of N vectors. It is NaN if there are none."""
    return float(np.sqrt((errors**2).sum() / len(errors))) if len(errors) else np.nan
