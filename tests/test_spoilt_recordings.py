"""The real recordings with users' mistakes in them, and what the robot is told while it drives them."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from ptam_robot import Mount, Trajectory, load_rig
from ptam_robot.evaluation.metrics import score
from ptam_robot.io.images import read_grey
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.trajectory_file import read_trajectory
from tests.support import command, run_slam, summary_of, wrong_seconds


def played(folder, spoil_rig=lambda rig: rig, spoil_image=lambda image, time: image, **options):
    recording, truth = open_recording(folder), read_trajectory(folder / "reference.txt")
    footage = zip(recording.footage.files, recording.footage.timestamps, strict=True)
    frames = ((spoil_image(read_grey(file), time), time) for file, time in footage)
    result = run_slam(spoil_rig(replace(recording.rig, stereo=None)), frames, **options)
    posed = [estimate for estimate in result.estimates if estimate.T_world_camera is not None]
    live = Trajectory(*(np.array([getattr(e, name) for e in posed]) for name in ("timestamp", "T_world_camera")))
    result.final, result.live, result.truth = score(truth, result.trajectory), score(truth, live), truth
    result.kinds = {finding.kind for finding in result.slam.warnings}
    return result


def longer(factor):
    return lambda rig: replace(
        rig, camera=replace(rig.camera, intrinsics=np.multiply(rig.camera.intrinsics, [factor, factor, 1, 1]))
    )


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
@pytest.mark.parametrize(
    ("spoil", "kind", "limit_s"),
    [(longer(1.08), "lens", 2), (lambda rig: replace(rig, mount=Mount(rig.mount.position, (0, 7, 1))), "mount", 1)],
)
def test_the_turtlebot_with_a_wrong_rig(data, mode, spoil, kind, limit_s):
    result = played(data / "turtlebot_square", spoil, mode=mode)
    assert kind in result.kinds and wrong_seconds(result.truth, result.estimates, 0.01) <= limit_s
    assert mode != "keyframe" or (result.final.coverage > 0.95 and result.final.ate_se3 < 0.03 > result.live.ate_se3)


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_the_turtlebot_as_it_is_gives_no_warning(data, mode):
    result = played(data / "turtlebot_square", mode=mode)
    assert result.kinds == set() and wrong_seconds(result.truth, result.estimates, 0.01) <= 1


def test_a_rolling_shutter_that_shakes(data):
    v, u = np.mgrid[:480, :640].astype(np.float32)

    def shaken(image, time):
        phase = 2 * np.pi * (time + 0.025 * v / 480)
        return cv2.remap(
            image,
            np.float32(u + 2 * np.sin(14 * phase)),
            np.float32(v + 4 * np.sin(26 * phase)),
            cv2.INTER_LINEAR,
            None,
            cv2.BORDER_REPLICATE,
        )

    result = played(data / "turtlebot_square", spoil_image=shaken)
    assert result.final.coverage > 0.95 and result.final.ate_se3 < 0.04 and result.world.calibration.shake_sigma > 0


def test_a_real_rolling_shutters_readout_is_found(data):
    assert 0.015 < played(data / "tum_fr1_rpy").slam.refined_rig().readout_s < 0.04


def test_a_car_that_starts_in_a_turn_is_right_while_it_drives(data):
    result = played(data / "kitti_07")
    assert result.kinds == set() and result.live.ate_se3 < 1.0 and result.final.ate_sim3 < 0.1


def test_the_floor_gives_way_on_a_hill(data):
    result = played(data / "kitti_09")
    true, found = (path.T_world_camera[:, :3, 3] for path in (result.truth, result.trajectory))
    # The reference's y axis points down, and the road climbs against the plane that the car began on.
    assert np.ptp(found[:, 2]) == pytest.approx(
        np.ptp((true - true[0]) @ result.truth.T_world_camera[0, :3, 1]), rel=0.3
    )
    assert result.kinds == set() and len(set(result.world.plane)) > 5


def test_a_toy_car_stays_on_its_floor_and_its_run_says_what_was_wrong(data, tmp_path):
    done = command("run", data / "donkey_office", "--out", tmp_path)
    assert np.ptp(read_trajectory(tmp_path / "trajectory.txt").T_world_camera[:, 2, 3]) < 0.1
    lens = next(warning for warning in summary_of(tmp_path)["warnings"] if warning["kind"] == "lens")
    assert set(lens) == {"kind", "timestamp", "message"} and done.stderr.count("warning: the lens is not") == 1
    assert "Warned  " in done.stdout and load_rig(tmp_path / "rig_refined.yaml").camera.intrinsics[3] < 56
