"""A trajectory's errors against a reference. docs/compare.md defines each figure."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import invert, make_pose, scaled
from ptam_robot.geometry.two_view import rotation_of
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.timeline import nearest_times

_COVERED_S, _PAIRED_S = 0.02, 0.005
_RPE_S = 1.0
_DRIFT_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5)  # of the reference's path


class Score(NamedTuple):
    coverage: float  # the share of reference poses that have an estimate
    ate_se3: float  # RMS metres, after the best rigid alignment
    ate_sim3: float  # the same with the best scale
    scale: float  # that scale, as a factor on the estimate
    rot_deg: float
    path_m: float


class Pairs(NamedTuple):
    """The reference's poses that have an estimate, and those estimates."""

    timestamps: Array
    truth: Array
    ours: Array


class Alignment(NamedTuple):
    T_truth_ours: Array
    scale: float

    def apply(self, poses: Array) -> Array:
        return self.T_truth_ours @ scaled(poses, self.scale)

    def move(self, points: Array) -> Array:
        return self.scale * points @ self.T_truth_ours[:3, :3].T + self.T_truth_ours[:3, 3]


def pair_up(reference: Trajectory, estimate: Trajectory) -> Pairs:
    nearest, gap_s = nearest_times(estimate.timestamps, reference.timestamps)
    paired = gap_s <= _PAIRED_S
    ours = estimate.T_world_camera[nearest[paired]]
    return Pairs(reference.timestamps[paired], reference.T_world_camera[paired], ours)


def align(pairs: Pairs, with_scale: bool) -> Alignment:
    """The least-squares fit of the positions (Umeyama 1991)."""
    target, source = pairs.truth[:, :3, 3], pairs.ours[:, :3, 3]
    target_mean, source_mean = target.mean(axis=0), source.mean(axis=0)
    target, source = target - target_mean, source - source_mean
    R = rotation_of(target.T @ source)
    scale = float((source @ R.T * target).sum() / max((source**2).sum(), 1e-30)) if with_scale else 1.0
    return Alignment(make_pose(R, target_mean - scale * R @ source_mean), scale)


def position_errors(pairs: Pairs, alignment: Alignment) -> Array:
    return alignment.move(pairs.ours[:, :3, 3]) - pairs.truth[:, :3, 3]


def turn_between_worlds(pairs: Pairs) -> Rotation:
    """The world rotation that fits the orientations best. Positions along a line would leave it open."""
    return Rotation.from_matrix(pairs.truth[:, :3, :3] @ pairs.ours[:, :3, :3].transpose(0, 2, 1)).mean()


def travelled(poses: Array) -> Array:
    return np.append(0, np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).cumsum())


def score(reference: Trajectory, estimate: Trajectory) -> Score:
    """Errors are NaN if fewer than three poses pair up."""
    pairs, path_m = pair_up(reference, estimate), float(travelled(reference.T_world_camera)[-1])
    if len(pairs.timestamps) < 3:
        return Score(0.0, np.nan, np.nan, np.nan, np.nan, path_m)
    rigid, similar = align(pairs, False), align(pairs, True)
    ours = turn_between_worlds(pairs) * Rotation.from_matrix(pairs.ours[:, :3, :3])
    rot_deg = rms((Rotation.from_matrix(pairs.truth[:, :3, :3]) * ours.inv()).as_rotvec(degrees=True))
    coverage = float((nearest_times(estimate.timestamps, reference.timestamps)[1] <= _COVERED_S).mean())
    ate_se3, ate_sim3 = (rms(position_errors(pairs, alignment)) for alignment in (rigid, similar))
    return Score(coverage, ate_se3, ate_sim3, similar.scale, rot_deg, path_m)


def relative_errors(pairs: Pairs, first: Array, second: Array) -> tuple[Array, Array]:
    """The error of the motion from each `first` pose to its `second`, in metres and in degrees."""
    error = invert(invert(pairs.truth[first]) @ pairs.truth[second]) @ invert(pairs.ours[first]) @ pairs.ours[second]
    angles = Rotation.from_matrix(error[:, :3, :3]).magnitude() if len(error) else np.zeros(0)
    return np.linalg.norm(error[:, :3, 3], axis=1), np.degrees(angles)


def rpe(pairs: Pairs) -> tuple[float, float]:
    """RMS metres and degrees, over all pairs of poses that are a second apart."""
    second, gap_s = nearest_times(pairs.timestamps, pairs.timestamps + _RPE_S)
    first = np.flatnonzero(gap_s <= 0.1 * _RPE_S)
    metres, degrees = relative_errors(pairs, first, second[first])
    return rms(metres), rms(degrees)


def drift_percent(pairs: Pairs, lengths_m: Array) -> float:
    """The mean error at the end of all stretches of these lengths, as a share of the length (KITTI's measure)."""
    distance, shares = travelled(pairs.truth), [np.zeros(0)]
    for length_m in lengths_m[lengths_m > 0]:
        second, gap_m = nearest_times(distance, distance + length_m)
        first = np.flatnonzero(gap_m <= 0.1 * length_m)
        shares.append(relative_errors(pairs, first, second[first])[0] / length_m)
    every = np.concatenate(shares)
    return 100 * float(every.mean()) if len(every) else np.nan


def nees(pairs: Pairs, covariances: Array) -> Array:
    """Of each pose, whose covariance is as `Estimate`'s. Both sides must be in one world. NaN where it is singular."""
    turn = Rotation.from_matrix(pairs.truth[:, :3, :3] @ pairs.ours[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    errors = np.hstack([pairs.truth[:, :3, 3] - pairs.ours[:, :3, 3], turn])
    variances, axes = np.linalg.eigh(covariances)
    along = np.einsum("nij,ni->nj", axes, errors)
    return (along**2 / np.where(variances > 1e-11, variances, np.nan)).sum(axis=1)


def figures(reference: Trajectory, estimate: Trajectory, metric: bool) -> dict[str, float]:
    """All the errors. Those of motions are taken at the fitted scale, unless the estimate is `metric`."""
    result, pairs = score(reference, estimate), pair_up(reference, estimate)
    pairs = pairs._replace(ours=scaled(pairs.ours, 1.0 if metric or np.isnan(result.scale) else result.scale))
    rpe_m, rpe_deg = rpe(pairs)
    return result._asdict() | {
        "scale_error_pct": 100 * (1 / result.scale - 1) if metric and result.scale else np.nan,
        "rpe_m": rpe_m,
        "rpe_deg": rpe_deg,
        "drift_pct": drift_percent(pairs, result.path_m * np.array(_DRIFT_SHARES)),
    }


def rms(errors: Array) -> float:
    return float(np.sqrt((errors**2).sum() / len(errors))) if len(errors) else np.nan
