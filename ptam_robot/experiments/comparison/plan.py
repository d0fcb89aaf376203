"""What to compare: the command's arguments and the YAML plan, checked before anything runs."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ConfigDict, Field, NonNegativeInt

from ptam_robot.io.pipeline.config import RunConfig, layered_config, located
from ptam_robot.io.yaml_file import read_yaml
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import Section, validated


class External(Section):
    """Another system's trajectories. `{sequence}` in the path stands for each recording's name."""

    trajectory: str
    metric: bool = True


class _PlanFile(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    sources: tuple[str, ...] = ()
    scenes: tuple[str, ...] = ()
    modes: tuple[str, ...] = ("keyframe", "filter")
    seeds: tuple[NonNegativeInt, ...] = Field(default=(0,), min_length=1)
    variants: dict[str, dict[str, Any] | None] = Field(default={})
    external: dict[str, External | str] = Field(default={})


class Source(NamedTuple):
    name: str
    path: Path | None  # None for a scene of the simulator, which is rendered anew for each seed


class Plan(NamedTuple):
    sources: list[Source]
    variants: dict[str, RunConfig]
    seeds: list[int]
    external: dict[str, External]


def make_plan(paths: Sequence[Path], file: Path | None, modes: str | None, flags: Mapping[str, Any]) -> Plan:
    """`flags` are options for every variant that does not set its own."""
    home = file.parent if file else Path()
    stored = validated(_PlanFile, read_yaml(file) if file else {}, str(file))
    sources = _named([*paths, *(home / path for path in stored.sources)], stored.scenes)
    shared = ("options", {name: value for name, value in flags.items() if value is not None})
    chosen = stored.modes if modes is None else [mode.strip() for mode in modes.split(",") if mode.strip()]
    variants = {mode: layered_config([shared, ("--modes", {"mode": mode})]) for mode in chosen}
    for name, values in stored.variants.items():  # one that is named after a mode takes its place
        origin, mode = f"{file}, variant {name}", {"mode": name} if name in variants else {}
        variants[name] = layered_config([shared, (origin, mode | located(values or {}, home))])
    external = {}
    for name, given in stored.external.items():
        if name in variants:
            raise InputError(f"{file}: {name} names both a variant and an external system; rename one")
        system = External(trajectory=given) if isinstance(given, str) else given
        external[name] = system.model_copy(update={"trajectory": str(home / system.trajectory)})
    if not variants and not external:
        raise InputError(f"{file or '--modes'}: there is nothing to compare; name a mode or a variant")
    return Plan(sources, variants, list(dict.fromkeys(stored.seeds)), external)


def slug(name: str) -> str:
    """A file name that is safe everywhere, and differs for names that differ, if only in case."""
    plain = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    return (
        name
        if plain == name and name
        else f"{plain}.{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}".lstrip(".")
    )


def _named(paths: Sequence[Path], scenes: Sequence[str]) -> list[Source]:
    """Each by its own name, with as many of its parents' as it takes to tell it from the others."""
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such recording; check the path")
    if not paths and not scenes:
        raise InputError("there is nothing to compare on; give a recording, or a plan with sources or scenes")
    depth = dict.fromkeys(
        (Path(path).absolute() if path.name not in ("", "..") else path.resolve() for path in paths), 1
    )
    while True:
        names = {path: "/".join(path.parts[-count:]) for path, count in depth.items()}
        counts = Counter([*names.values(), *set(scenes)])
        if not (clashing := [path for path, name in names.items() if counts[name] > 1]):
            return [
                *(Source(name, path) for path, name in names.items()),
                *(Source(s, None) for s in dict.fromkeys(scenes)),
            ]
        depth |= {path: depth[path] + 1 for path in clashing}
