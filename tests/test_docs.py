"""The docs say what the code does."""

import re
from pathlib import Path

import pytest
import yaml

import ptam_robot
from ptam_robot.frontend import settings_for
from ptam_robot.validation import nested

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
def test_every_setting_is_listed_with_its_default(mode):
    section = (ROOT / "docs/settings.md").read_text().partition(f"## {mode.title()} mode")[2].partition("\n## ")[0]
    listed = {key: yaml.safe_load(value) for key, value in re.findall(r"^\| `(\S+)` \| `(\S+)` \|", section, re.M)}
    defaults = settings_for(mode, {}).model_dump()
    assert nested(listed) == {
        name: values for name, values in defaults.items() if mode == "keyframe" or name != "start"
    }


def test_the_example_rig_loads_and_every_public_name_is_described(tmp_path):
    usage = (ROOT / "docs/usage.md").read_text()
    (tmp_path / "rig.yaml").write_text(re.search(r"```yaml\n(.*?)```", usage, re.S)[1].replace("mask: mask.png", ""))
    assert ptam_robot.load_rig(tmp_path / "rig.yaml").mount.position[2] == 0.335
    assert ptam_robot.load_rig(ROOT / "datasets/tum_freiburg1.yaml").camera.size == (640, 480)
    assert [name for name in ptam_robot.__all__ if f"`{name}" not in usage] == []
