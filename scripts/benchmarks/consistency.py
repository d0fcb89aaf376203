"""The NEES of the live pose, over simulated drives whose rigs are as wrong as the estimator's priors say."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot import Rig, Slam
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import READOUT_TIME, Calibration
from ptam_robot.mapping.refinement.priors import WHEEL_SIGMA_SHARE, CalibrationPriors
from ptam_robot.mapping.uncertainty import RULER_SIGMA_SHARE
from ptam_robot.simulation.simulator import Simulator
from scripts.tables import Table

_SCENES = ("room", "square", "corridor", "office")
_CASES = [("keyframe", False), ("keyframe", True), ("filter", False)]  # the mode, and whether it has wheels


def drawn_rig(true: Rig, seed: int) -> Rig:
    """Return a rig that is drawn from the narrow priors, and from those of the camera's height and of the wheels."""
    rng = np.random.default_rng(seed)
    sigmas = CalibrationPriors(true, lens=True, mount=True).narrow
    sigmas[READOUT_TIME] = 0
    rig = Calibration.of(true).moved(rng.normal(0, sigmas)).rig
    assert rig.mount is not None
    height, wheels = np.exp(rng.normal(0, [RULER_SIGMA_SHARE, WHEEL_SIGMA_SHARE]))
    ahead_m, left_m, height_m = rig.mount.position
    return replace(rig, mount=replace(rig.mount, position=(ahead_m, left_m, height_m * height)), odometry_scale=wheels)


def pose_nees(simulator: Simulator, images: list[Array], rig: Rig, mode: str, wheels: bool) -> Array:
    """Return the NEES of the pose, the position and the rotation, for each frame that has a pose in the first world."""
    rows = []
    with Slam(rig, mode) as slam:
        for sample in simulator.odometry() if wheels else ():
            slam.add_odometry(*sample)
        for frame, image in enumerate(images):
            estimate, truth = slam.track(image, simulator.timestamps[frame]), simulator.T_world_camera(frame)
            if (pose := estimate.T_world_camera) is None or (P := estimate.covariance) is None or estimate.segment:
                continue
            turn = Rotation.from_matrix(truth[:3, :3] @ pose[:3, :3].T).as_rotvec()
            e = np.concatenate([truth[:3, 3] - pose[:3, 3], turn])
            rows.append([e[s] @ np.linalg.solve(P[s, s], e[s]) for s in (slice(6), slice(3), slice(3, 6))])
    return np.array(rows)


def _drive(seed: int) -> Array:
    simulator = Simulator(_SCENES[seed % len(_SCENES)], seed)
    images, rig = list(map(simulator.image, range(len(simulator.timestamps)))), drawn_rig(simulator.rig, seed)
    return np.array([pose_nees(simulator, images, rig, *case).mean(axis=0) for case in _CASES])


def consistency(drives: int = 20) -> Table:
    with ProcessPoolExecutor() as pool:
        nees = np.array(list(pool.map(_drive, range(drives))))
    rows = [
        [mode, "camera, wheels" if wheels else "camera", *(f"{value:.1f}" for value in [*own.mean(0), own[:, 0].max()])]
        for (mode, wheels), own in zip(_CASES, nees.transpose(1, 0, 2), strict=True)
    ]
    return Table(["Mode", "Sensors", "Pose", "Position", "Rotation", "Pose, in the worst drive"], rows)
