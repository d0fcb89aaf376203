"""Notice a rolling shutter that shakes, so that each frame's shake is estimated from then on."""

from collections import deque
from dataclasses import replace

import numpy as np

from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches, rows
from ptam_robot.measure.matching.shake import try_shake

# A trial fit allows for this much shake, which is more than tracking could bear.
_TRIAL_SIGMA_RAD = 0.01
# A sample of this many matches shows it, and saves time.
_MAX_MATCHES = 200
# The camera shakes if the fit shrinks the residuals to this share in most of these last frames, and if the frames'
# shakes differ by this much. What they have in common is an error of the map.
_FRAMES = 4
_MAX_SPREAD_RATIO = 0.75
_MIN_SHAKE_PX = 0.2
# The frames that were tried are those that tracked, and so the calmer ones.
_PRIOR_RATIO = 2


class ShakeCheck:
    """Tries a shake on some frames of one map, until it has found that the camera shakes."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._shakes: deque[Array] = deque(maxlen=_FRAMES)
        self._ratios: deque[float] = deque(maxlen=_FRAMES)

    def add(self, matches: Matches, T_camera_world: Array, lens: Array) -> bool:
        """Try one frame, and return whether that has turned the shake on."""
        draft = self._draft
        if draft.calibrated.shake_sigma:
            return False
        matches = rows(matches, np.arange(0, len(matches.point), len(matches.point) // _MAX_MATCHES + 1))
        pose = solve_pose(draft, matches, T_camera_world).T_camera_world
        shake, spread_ratio = try_shake(draft, matches, pose, lens, _TRIAL_SIGMA_RAD)
        self._shakes.append(shake)
        self._ratios.append(spread_ratio)
        sigma = float(np.sqrt(np.var(self._shakes, axis=0).mean()))
        if (
            len(self._ratios) < _FRAMES
            or np.median(self._ratios) > _MAX_SPREAD_RATIO
            or sigma * lens[1] < _MIN_SHAKE_PX
        ):
            return False
        draft.calibration = replace(draft.calibrated, shake_sigma=_PRIOR_RATIO * sigma)
        return True
