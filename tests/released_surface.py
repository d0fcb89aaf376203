"""List everything that users' programs and files may name. Only what the user docs show is released.

`python -m tests.released_surface` adds what is new to tests/data/released_surface.txt. It never removes a line.
"""

import inspect
from enum import Enum
from importlib.metadata import entry_points
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer

import ptam_robot
from ptam_robot.cli import app
from ptam_robot.comparison.plan import _PlanFile
from ptam_robot.io.pipeline.config import Options
from ptam_robot.io.pipeline.run_folder import RUN_FILES
from ptam_robot.io.rigs.rig_file import _RigFile

RELEASED = Path(__file__).parent / "data" / "released_surface.txt"
ROOT = Path(__file__).parent.parent
USER_DOCS = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
PROTOCOL_METHODS = ("__enter__", "__exit__")


def parameters(owner, function):
    """A parameter keeps its name, its place and its default. A required one is listed so that none can be added."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_") and parameter.name != "self":
            where = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {place}"
            default = "required" if parameter.default is parameter.empty else f"default {parameter.default!r}"
            yield f"python {owner}({parameter.name}) {where}, {default}"


def python_names():
    for name in ptam_robot.__all__:
        thing = getattr(ptam_robot, name)
        yield f"python {name}"
        if not inspect.isclass(thing):
            yield from parameters(name, thing)
        elif issubclass(thing, Enum):
            yield from (f"python {name}.{member.name} = {member.value}" for member in thing)
        elif issubclass(thing, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in thing.__mro__[1:-1])
        else:
            if thing is not ptam_robot.SavedMap:  # Only `load_map` makes one.
                yield from parameters(name, thing)
            fields = inspect.get_annotations(thing)
            inherited = dir(tuple) if issubclass(thing, tuple) else []
            for member in {*dir(thing), *fields} - set(inherited):
                if member in PROTOCOL_METHODS or (not member.startswith("_") and member in USER_DOCS):
                    yield f"python {name}.{member}"
                    if inspect.isfunction(method := getattr(thing, member, None)) and member not in PROTOCOL_METHODS:
                        yield from parameters(f"{name}.{member}", method)


def commands(command, path):
    yield f"command {path}"
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        names = [f"argument {arguments.index(parameter)}"] if parameter in arguments else parameter.opts
        names = [name for name in names if parameter in arguments or name in USER_DOCS]
        kind = "switch" if getattr(parameter, "is_flag", False) else "value"
        repeats = " repeats" if parameter.multiple or parameter.nargs < 0 else ""
        default = "required" if parameter.required else f"default {parameter.default}"
        yield from (
            f"command {path} {name}: {kind}{repeats}, {default}" for name in [*names, *parameter.secondary_opts]
        )
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{path} {name}")


def settings(model, path):
    """Keys and their choices. A default may be tuned, so it is not listed."""
    for name, field in model.model_fields.items():
        if sections := [
            kind for kind in (field.annotation, *get_args(field.annotation)) if hasattr(kind, "model_fields")
        ]:
            yield from settings(sections[0], f"{path}{name}.")
        else:
            yield f"{path}{name}"
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            yield from (f"{path}{name} = {choice}" for choice in choices)


def modes():
    for entry in entry_points(group="ptam_robot.frontends"):
        if entry.dist.name == "ptam-robot":
            yield f"mode {entry.name}"
            yield from (f"mode {entry.name} sensor {sensor}" for sensor in entry.load().sensors)
            yield from settings(entry.load().settings_model, f"mode {entry.name} setting ")


def surface():
    return {
        *python_names(),
        *commands(typer.main.get_command(app), "ptam-robot"),
        *settings(Options, "config "),
        *settings(_RigFile, "rig file "),
        *settings(_PlanFile, "plan "),
        *modes(),
        *(f"run file {name}" for name in RUN_FILES),
    }


def released():
    return set(RELEASED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | surface())), encoding="utf-8")
