"""Absolute trajectory error against a reference."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.arrays import Array
from ptam_robot.estimate import Trajectory
from ptam_robot.timeline import nearest_times

_COVERED_S, _PAIRED_S = 0.02, 0.005


class Score(NamedTuple):
    coverage: float  # the share of reference poses that have an estimate
    ate_se3: float  # RMS metres, after the best rigid alignment
    ate_sim3: float  # the same with the best scale
    scale: float  # that scale, as a factor on the estimate
    rot_deg: float
    path_m: float


def score(reference: Trajectory, estimate: Trajectory) -> Score:
    """Errors are NaN if fewer than three poses pair up."""
    truth = reference.T_world_camera
    path_m = float(np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).sum())
    nearest, gap_s = nearest_times(estimate.timestamps, reference.timestamps)
    paired = gap_s <= _PAIRED_S
    if paired.sum() < 3:
        return Score(0.0, np.nan, np.nan, np.nan, np.nan, path_m)
    truth, ours = truth[paired], estimate.T_world_camera[nearest[paired]]
    target, source = (T[:, :3, 3] - T[:, :3, 3].mean(axis=0) for T in (truth, ours))
    u, _, vt = np.linalg.svd(target.T @ source)
    aligned = source @ (u * [1, 1, np.linalg.det(u @ vt)] @ vt).T
    scale = float((aligned * target).sum() / max((aligned**2).sum(), 1e-30))
    offsets = Rotation.from_matrix(truth[:, :3, :3] @ ours[:, :3, :3].transpose(0, 2, 1))
    rot_deg = _rms((offsets.mean().inv() * offsets).as_rotvec(degrees=True))
    coverage = float((gap_s <= _COVERED_S).mean())
    return Score(coverage, _rms(aligned - target), _rms(scale * aligned - target), scale, rot_deg, path_m)


def _rms(errors: Array) -> float:
    return float(np.sqrt((errors**2).sum() / len(errors)))
