"""The docs say what the code does."""

import inspect
import re
from pathlib import Path

import pytest
import typer
import yaml

import ptam_robot
from filter_frontend import stages as filter_stages
from ptam_robot.cli import app
from ptam_robot.keyframe import stages as keyframe_stages
from ptam_robot.support.validation import nested
from ptam_robot.system.frontend import settings_for

ROOT = Path(__file__).parent.parent
ESTIMATOR = ("keyframe", "system", "mapping", "places", "measure", "sensors")


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
def test_every_setting_is_listed_with_its_default(mode):
    section = (ROOT / "docs/settings.md").read_text().partition(f"## {mode.title()} mode")[2].partition("\n## ")[0]
    listed = {key: yaml.safe_load(value) for key, value in re.findall(r"^\| `(\S+)` \| `(\S+)` \|", section, re.M)}
    defaults = settings_for(mode, {}).model_dump()
    assert nested(listed) == {
        name: values for name, values in defaults.items() if mode == "keyframe" or name != "start"
    }


@pytest.mark.parametrize(("mode", "stages"), [("Keyframe", keyframe_stages), ("Filter", filter_stages)])
def test_the_diagram_shows_every_transition_and_no_other(mode, stages):
    section = (ROOT / "docs/architecture.md").read_text().partition(f"### {mode} mode's stages")[2].partition("\n#")[0]
    assert set(re.findall(r"(\w+) --> (\w+): (.*)", section)) == {
        (before.name, after.name, event.name.lower().replace("_", " "))
        for (before, event), after in stages.TRANSITIONS.items()
    }


def test_every_kind_of_warning_is_listed_and_no_other():
    folders = [*(f"ptam_robot/{name}" for name in ESTIMATOR), "filter_frontend"]
    source = "".join(file.read_text() for folder in folders for file in (ROOT / folder).rglob("*.py"))
    raised = set(re.findall(r'(?:(?:findings|draft)\.report\(|yield \(?)\s*"(\w+)",', source)) | {"gyro"}
    assert set(re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/warnings.md").read_text())) == raised


def test_the_example_rig_loads_and_every_public_name_is_described(tmp_path):
    reference = (ROOT / "docs/python.md").read_text()
    inputs = (ROOT / "docs/inputs.md").read_text()
    (tmp_path / "rig.yaml").write_text(re.search(r"```yaml\n(.*?)```", inputs, re.S)[1].replace("mask: mask.png", ""))
    assert ptam_robot.load_rig(tmp_path / "rig.yaml").mount.position[2] == 0.335
    assert ptam_robot.load_rig(ROOT / "datasets/tum_freiburg1.yaml").camera.size == (640, 480)
    assert [name for name in ptam_robot.__all__ if f"`{name}" not in reference] == []


@pytest.mark.parametrize(
    "name", ["Slam", "Rig", "Camera", "Mount", "Stereo", "Depth", "Imu", "Target", "Pioneer", "load_rig", "track_live"]
)
def test_the_reference_gives_each_signature_as_it_is(name):
    def described(function):
        return {key: (value.kind, value.default) for key, value in inspect.signature(function).parameters.items()}

    parameters = re.search(rf"`{name}\((.*?)\)`", (ROOT / "docs/python.md").read_text())[1]
    assert described(eval(f"lambda {parameters}: None")) == described(getattr(ptam_robot, name))


def test_every_command_in_the_docs_takes_its_options_and_every_link_leads_somewhere():
    for page in (*ROOT.glob("*.md"), ROOT / "datasets/README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text()
        for line in re.findall(r"(?m)(?:^|`)ptam-robot ([a-z][^`#\n]*)", text):
            command, words = typer.main.get_command(app), line.split()
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            assert set(re.findall(r"--[a-z-]+", line)) <= {name for option in command.params for name in option.opts}, (
                line
            )
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            target = page.parent / file if file else page
            assert target.exists(), file
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                anchor
            )
