from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import InputError, Mount, Rig, load_rig
from ptam_robot.io.rigs.rig_file import save_rig
from tests.support import SMALL

CAMERA = "camera: {model: pinhole, size: [320, 240], intrinsics: [250, 250, 160, 120]%s}\n"


def test_a_refined_rig_is_read_back_whole(tmp_path):
    mask = np.full((240, 320), 255, np.uint8)
    mask[200:] = 0
    rig = Rig(replace(SMALL, mask=mask), Mount((0.1, 0, 0.4), (1, 8, -2)), readout_s=0.021, odometry_scale=0.93)
    save_rig(rig, tmp_path / "rig_refined.yaml")
    read = load_rig(tmp_path / "rig_refined.yaml")
    assert (read.readout_s, read.odometry_scale, read.mount) == (0.021, 0.93, rig.mount)
    assert np.array_equal(read.camera.mask > 0, mask > 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CAMERA % ", readout_s: 30", "readout"),
        (CAMERA % ", readout_s: .nan", "readout"),
        (CAMERA % "" + "odometry: {scale: 0}", "scale"),
        (CAMERA % "" + "odometry: {scale: .inf}", "scale"),
    ],
)
def test_an_impossible_readout_time_or_wheel_scale_is_refused(tmp_path, text, words):
    (tmp_path / "rig.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_rig(tmp_path / "rig.yaml")
